//go:build unix

package main

import (
	"context"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/keyring"
)

const (
	oldAppSecret = "the app's first secret, long enough"
	newAppSecret = "the app's second secret, long enough"
)

// A child is "coatcheck embed", as a client starts it.
type child struct {
	embedAnswer
	t      *testing.T
	client *testserver.Client
	// leave closes its input, as the end of its parent would, and waits for it.
	leave func()
}

func startChild(t *testing.T, dir, request string, env ...string) child {
	cmd := exec.CommandContext(t.Context(), "coatcheck", "embed")
	cmd.Dir, cmd.Stderr = dir, t.Output()
	cmd.Env = append([]string{"HOME=" + dir, "GORACE=atexit_sleep_ms=0"}, env...)
	stdin, _ := cmd.StdinPipe() // these fail only after a start
	stdout, _ := cmd.StdoutPipe()
	if err := cmd.Start(); err != nil {
		t.Error(err)
	}
	c := child{t: t, client: testserver.NewClient(t), leave: sync.OnceFunc(func() { _, _ = stdin.Close(), cmd.Wait() })}
	t.Cleanup(c.leave)
	_, _ = io.WriteString(stdin, request+"\n") // the answer shows whether it arrived
	if err := json.NewDecoder(stdout).Decode(&c.embedAnswer); err != nil {
		t.Error(err)
	}
	c.client.HTTP.Transport = &http.Transport{DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", c.Socket)
	}}
	return c
}

func withSecrets(secrets ...string) string {
	return `{"secrets": ["` + strings.Join(secrets, `", "`) + `"]}`
}

func (c child) call(method, path, body string, headers ...string) testserver.Reply {
	c.t.Helper()
	if c.Error != "" {
		c.t.Fatal(c.Error)
	}
	return c.client.Do(method, "http://localhost"+path, body, append(headers, "Authorization: Bearer "+c.Token)...)
}

func (c child) signIn() string {
	made := c.call(http.MethodPost, "/v1/session", `{"user": "ada"}`).Want(http.StatusCreated)
	return "Session-Token: " + testserver.Decode[struct{ Token string }](made).Token
}

func (c child) wantRefusal(cause string) {
	c.t.Helper()
	if !strings.Contains(c.Error, cause) || strings.Contains(c.Error, "long enough") || c.Socket != "" {
		c.t.Errorf("got %+v, want %q", c.embedAnswer, cause)
	}
}

func TestWorkersShareANewStoreAndEndWithTheirParents(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	var workers [4]child
	var starts sync.WaitGroup
	for i := range workers {
		// These variables are the app's own business.
		starts.Go(func() {
			workers[i] = startChild(t, dir, withSecrets(oldAppSecret), "APP_KEY=short", "COATCHECK_ADMIN_TOKEN=x")
		})
	}
	starts.Wait()
	ada := workers[0].signIn()
	workers[0].call(http.MethodPost, "/v1/connect", `{"provider": "acme"}`).Want(http.StatusBadRequest)
	for _, w := range workers {
		w.call(http.MethodGet, "/v1/session", "", ada).Want(http.StatusOK)
		if info, err := os.Stat(filepath.Dir(w.Socket)); err != nil || info.Mode().Perm() != 0o700 {
			t.Errorf("the socket's folder: %v, %v", info, err)
		}
		w.leave()
		if _, err := os.Stat(filepath.Dir(w.Socket)); err == nil {
			t.Error("the socket's folder is left")
		}
	}
	if files, _ := filepath.Glob(filepath.Join(dir, "*", "*")); len(files) != 1 || filepath.Base(files[0]) != "coatcheck.db" {
		t.Errorf("it left %q", files)
	}
}

func TestAnEmbeddedStoresKeyCanChangeWithNothingLost(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	ada := startChild(t, dir, withSecrets(oldAppSecret)).signIn()
	startChild(t, dir, withSecrets(newAppSecret)).wantRefusal("another secret")
	startChild(t, dir, withSecrets(newAppSecret, oldAppSecret)).call(http.MethodGet, "/v1/session", "", ada).Want(http.StatusOK)
	ownKeys := "COATCHECK_KEYS=" + keyring.Generate().Reveal()
	startChild(t, dir, withSecrets("dev", oldAppSecret), ownKeys).call(http.MethodGet, "/v1/session", "", ada).Want(http.StatusOK)

	list := exec.CommandContext(t.Context(), "coatcheck", "users", "list")
	list.Dir, list.Env = dir, []string{"HOME=" + dir, "APP_KEY=" + oldAppSecret}
	if out, err := list.CombinedOutput(); err != nil || !strings.Contains(string(out), "ada") {
		t.Errorf("a command with the secret as APP_KEY: %v, %s", err, out)
	}
}

func TestAnEmbeddedServerLeavesNoFileUnlessItStores(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	startChild(t, dir, `{}`).wantRefusal("COATCHECK_KEYS")
	startChild(t, dir, withSecrets("keyboard cat", oldAppSecret)).wantRefusal("32 characters")
	startChild(t, dir, `{"secrets": "long enough"}`).wantRefusal("JSON object")
	startChild(t, dir, `{"memory": true}`, "COATCHECK_CONFIG=absent.yaml").wantRefusal("absent.yaml")
	startChild(t, dir, `{"memory": true}`, "COATCHECK_STORE=sqlite:real.db", "TMPDIR=/"+strings.Repeat("long/", 30)).signIn()
	if files, _ := os.ReadDir(dir); len(files) != 0 {
		t.Errorf("it left %v", files)
	}
}
