package e2e

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/internal/storeurl/storeopen"
	"github.com/coatcheck/coatcheck/internal/testing/testbrowser"
	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/keyring"
	"github.com/coatcheck/coatcheck/provider"
	"github.com/coatcheck/coatcheck/provider/providertest"
	"github.com/coatcheck/coatcheck/secret"
	"github.com/coatcheck/coatcheck/vault"
)

// BenchmarkStoreCopy moves records of about 1 KB from SQLite to Redis, and on to
// Postgres, where it tries every one. A fifth are connections, and a tenth are
// sessions that have ended. It reports the command's time and peak memory.
//
//	go test -C e2e -run '^$' -bench StoreCopy -benchtime 1x
func BenchmarkStoreCopy(b *testing.B) {
	for _, records := range []int{10_000, 100_000} {
		b.Run(fmt.Sprint(records), func(b *testing.B) {
			c := &crowd{B: b, keys: keyring.Generate(), browsers: make([]*testbrowser.Browser, records)}
			sqlite := "sqlite:" + filepath.Join(b.TempDir(), "store.db")
			c.each(sqlite, c.add)
			for b.Loop() {
				redis, postgres := testserver.Redis(b).URL, testserver.Postgres(b).URL
				measureCopy(b, "to-redis", sqlite, redis)
				measureCopy(b, "again", sqlite, redis)
				measureCopy(b, "to-postgres", redis, postgres)
				c.each(postgres, c.check)
			}
			b.ReportMetric(0, "ns/op")
		})
	}
}

// measureCopy reads the peak memory from /proc, since the one that wait4 gives counts the parent's too.
func measureCopy(b *testing.B, name, from, to string) {
	var output bytes.Buffer
	cmd := exec.CommandContext(b.Context(), binary(b), "store", "copy", "--store", from, "--to", to)
	cmd.Env, cmd.Stdout, cmd.Stderr = append(os.Environ(), "COATCHECK_KEYS="+keyring.Generate().Reveal()), &output, &output
	began := time.Now()
	must(b, cmd.Start())
	exited := make(chan error, 1)
	go func() { exited <- cmd.Wait() }()
	var peakKB float64
	for len(exited) == 0 {
		status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", cmd.Process.Pid)) // it may just have ended
		if _, rest, ok := strings.Cut(string(status), "VmHWM:"); ok {
			_, err := fmt.Sscan(rest, &peakKB)
			must(b, err)
		}
		time.Sleep(10 * time.Millisecond)
	}
	if err := <-exited; err != nil {
		b.Fatalf("%v: %s", err, &output)
	}
	b.ReportMetric(time.Since(began).Seconds(), name+"-s")
	b.ReportMetric((cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()).Seconds(), name+"-cpu-s")
	b.ReportMetric(peakKB/1000, name+"-MB")
}

// A crowd is a Go app's users, each with one record.
type crowd struct {
	*testing.B
	keys     secret.String
	browsers []*testbrowser.Browser
	sessions *coatcheck.Sessions[string]
	vault    *vault.Vault
}

// each opens the app on a store, and calls do for every user.
func (c *crowd) each(storeURL string, do func(i int) error) {
	s, err := storeopen.Open(c.Context(), storeURL)
	must(c, err)
	defer s.Close()
	keys, err := keyring.Parse(c.keys.Reveal())
	must(c, err)
	idp := providertest.New(providertest.Options{})
	defer idp.Close()
	p, err := provider.New(idp.Config("oidc"))
	must(c, err)
	c.sessions, err = coatcheck.New[string](coatcheck.Config{Store: s, Keys: keys, Rolling: coatcheck.Rolling{Off: true}})
	must(c, err)
	c.vault, err = vault.New(vault.Config{Store: s, Keys: keys, Providers: []*provider.Provider{p}})
	must(c, err)

	var users errgroup.Group
	users.SetLimit(16)
	for i := range c.browsers {
		users.Go(func() error { return do(i) })
	}
	must(c, errors.Join(users.Wait(), c.vault.Close(c.Context())))
}

func crowdMember(i int) (user, data string, connects, signsOut bool) {
	user = fmt.Sprint("user-", i)
	return user, user + strings.Repeat(".", 800), i%5 == 0, i%10 == 1
}

func (c *crowd) request(b *testbrowser.Browser, do func(context.Context) error) error {
	err := errors.New("the handler was not called")
	b.Send(c.sessions.Handler(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { err = do(r.Context()) })), b.Request(c.Context(), http.MethodGet, "/"))
	return err
}

func (c *crowd) add(i int) error {
	user, data, connects, signsOut := crowdMember(i)
	if connects {
		return c.vault.Put(c.Context(), user, "oidc", vault.Grant{Token: provider.Token{Access: secret.String(data), Expires: time.Now().Add(time.Hour)}})
	}
	c.browsers[i] = testbrowser.New()
	err := c.request(c.browsers[i], func(ctx context.Context) error {
		return errors.Join(c.sessions.SignIn(ctx, user), c.sessions.Update(ctx, func(s *string) error { *s = data; return nil }))
	})
	if err == nil && signsOut {
		err = c.request(c.browsers[i].Copy(), c.sessions.SignOut)
	}
	return err
}

func (c *crowd) check(i int) (err error) {
	user, want, connects, signsOut := crowdMember(i)
	var got string
	if signsOut {
		want = ""
	}
	if connects {
		var g vault.Grant
		g, err = c.vault.Token(c.Context(), user, "oidc")
		got = g.Token.Access.Reveal()
	} else {
		err = c.request(c.browsers[i].Copy(), func(ctx context.Context) (err error) {
			got, err = c.sessions.Get(ctx)
			return err
		})
	}
	if err == nil && got != want {
		err = fmt.Errorf("%s has %.20q, want %.20q", user, got, want)
	}
	return err
}
