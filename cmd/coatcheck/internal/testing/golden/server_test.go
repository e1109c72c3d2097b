// Package golden gives the server those samples in internal/testing/golden that
// only it can open. That package has the rules for them.
package golden

import (
	"context"
	"encoding/json"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/serve"
	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/store"
)

const (
	testdata   = "../../../../../internal/testing/golden/testdata/"
	adminToken = "an admin token that is long enough"
	// host is the header line of a request to the samples' public URL.
	host = "Host: app.test"
)

// A server is a client of one that runs.
type server struct {
	*testserver.Client
	url, adminURL string
}

// start serves records, with serveUpstream at ${APP}.
// In a synctest bubble the clock then stands still, since the listeners wait on real sockets.
func start(t *testing.T, settings string, records []store.Record) server {
	app := httptest.NewServer(http.HandlerFunc(serveUpstream))
	t.Cleanup(app.Close)
	file, listen := filepath.Join(t.TempDir(), "coatcheck.yaml"), testserver.FreeAddr(t)
	must(t, os.WriteFile(file, []byte(settings), 0o600))
	loaded, err := config.Load(&config.Settings{Config: file}, nil, []string{
		"APP=" + app.URL, "COATCHECK_LISTEN=" + listen, "COATCHECK_ADMIN_LISTEN=127.0.0.1:0", "COATCHECK_ADMIN_TOKEN=" + adminToken,
		"COATCHECK_STORE=memory:", "COATCHECK_KEYS_FILE=" + testdata + "v1/keys", "COATCHECK_ID_SALT=golden salt",
	})
	must(t, err)
	running, err := serve.Start(t.Context(), loaded, slog.New(slog.NewTextHandler(t.Output(), nil)), func(s store.Store) store.Store {
		for _, r := range records {
			must(t, s.Put(t.Context(), r, store.NoVersion))
		}
		return s
	})
	must(t, err)
	ctx, stop := context.WithCancel(context.WithoutCancel(t.Context()))
	stopped := make(chan error)
	go func() { stopped <- running.Run(ctx) }()
	t.Cleanup(func() {
		app.Close()
		// A shutdown polls a busy connection by a timer, and fake time stands still while a socket listens.
		for range 5 {
			<-realTicks
		}
		stop()
		must(t, <-stopped)
	})
	return server{testserver.NewClient(t).WithoutCookies(), "http://" + listen, running.AdminURL}
}

func (s server) admin(path string, headers ...string) testserver.Reply {
	return s.Get(s.adminURL+path, append(headers, "Authorization: Bearer "+adminToken)...).Want(http.StatusOK)
}

func cookieHeader(cookies map[string]string) string {
	var pairs []string
	for name, value := range cookies {
		pairs = append(pairs, name+"="+value)
	}
	return "Cookie: " + strings.Join(pairs, "; ")
}

func sample[T any](t *testing.T, name string) (value T) {
	text, err := os.ReadFile(testdata + name)
	must(t, err)
	must(t, json.Unmarshal(text, &value))
	return value
}

func want[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// realTicks is made outside any bubble.
var realTicks = time.Tick(200 * time.Millisecond)
