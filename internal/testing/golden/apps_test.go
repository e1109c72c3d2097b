package golden

import (
	"bytes"
	"context"
	"errors"
	"net/http"
	"os"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/internal/testing/testbrowser"
	"github.com/coatcheck/coatcheck/keyring"
	"github.com/coatcheck/coatcheck/login"
	"github.com/coatcheck/coatcheck/provider"
	"github.com/coatcheck/coatcheck/provider/providertest"
	"github.com/coatcheck/coatcheck/store"
	"github.com/coatcheck/coatcheck/vault"
)

type note struct{ Text string }

// apps are the programs that made the samples, each under its cookie's name.
type apps struct {
	t        *testing.T
	sessions map[string]*coatcheck.Sessions[note]
	idp      *providertest.Server
	flows    *login.Flows
	vault    *vault.Vault
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// dataKeys wraps a key by putting the record's name after it.
type dataKeys struct{}

func (dataKeys) NewDataKey(_ context.Context, record string) (key, wrapped []byte, err error) {
	key = bytes.Repeat([]byte{7}, 32)
	return key, append(bytes.Clone(key), record...), nil
}

func (dataKeys) UnwrapDataKey(_ context.Context, record string, wrapped []byte) ([]byte, error) {
	if key, ok := bytes.CutSuffix(bytes.Clone(wrapped), []byte(record)); ok {
		return key, nil
	}
	return nil, errors.New("the key is another record's")
}

func adoptOld(r *http.Request) (*coatcheck.Adopted[note], error) {
	if len(r.CookiesNamed("old")) == 0 {
		return nil, nil
	}
	return &coatcheck.Adopted[note]{ID: "golden " + r.CookiesNamed("old")[0].Value, User: "ann"}, nil
}

func newApps(t *testing.T, s store.Store) *apps {
	t.Helper()
	const salt = "golden salt"
	keys := must(keyring.Parse(string(must(os.ReadFile("testdata/v1/keys")))))
	a := &apps{t: t, sessions: map[string]*coatcheck.Sessions[note]{}}
	add := func(name string, c coatcheck.Config, options ...coatcheck.Option[note]) {
		c.Store, c.IDSalt, c.Cookie.Name = s, salt, name
		a.sessions[name] = must(coatcheck.New(c, options...))
	}
	add("stored", coatcheck.Config{Keys: keys}, coatcheck.WithAdopter(adoptOld))
	add("backed", coatcheck.Config{Keys: keys}, coatcheck.WithBackup(coatcheck.Backup[note]{Keep: func(n note) note { return n }}))
	add("sealed", coatcheck.Config{Keys: keys, InCookie: true})
	add("member", coatcheck.Config{Keys: keys, SignOn: a.sessions["sealed"].Manager})
	add("strict", coatcheck.Config{Keys: keys.Strict(dataKeys{})})
	add("text", coatcheck.Config{Keys: must(keyring.New(must(keyring.KeyFromText("a made-up text secret, 32 or more"))))})
	add("session", coatcheck.Config{Keys: keys})

	a.idp = providertest.New(providertest.Options{InMemory: true, TokenLifetime: 5 * time.Minute})
	providers := []*provider.Provider{must(provider.New(a.idp.Config("idp")))}
	a.vault = must(vault.New(vault.Config{Store: s, Keys: keys, IDSalt: salt, Providers: providers}))
	a.flows = must(login.New(login.Config{Sessions: a.sessions["session"].Manager, PublicURL: "https://app.test", Providers: providers, Allow: login.Everyone, Vault: a.vault}))
	t.Cleanup(func() {
		ctx := context.WithoutCancel(t.Context())
		_, _ = a.flows.Close(ctx), a.vault.Close(ctx)
		a.idp.Close()
	})
	return a
}

// in runs do in a request of b's to the app.
func (a *apps) in(app string, b *testbrowser.Browser, do func(*http.Request, *coatcheck.Sessions[note]) error) {
	a.t.Helper()
	err, s := errors.New("the handler was not called"), a.sessions[app]
	wrap := s.Handler
	if app == "session" {
		wrap = a.flows.Handler
	}
	b.Send(wrap(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { err = do(r, s) })), b.Request(a.t.Context(), http.MethodGet, "/"))
	if err != nil {
		a.t.Fatalf("in %s: %v", app, err)
	}
}
