package gateway_test

import (
	"cmp"
	"context"
	"encoding/json"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/serve"
	"github.com/coatcheck/coatcheck/internal/testing/faultstore"
	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/provider/providertest"
	"github.com/coatcheck/coatcheck/store"
)

const adminToken = "an admin token that is long enough"

// A site is the gateway as the binary wires it, with a provider and an app.
type site struct {
	*testing.T
	URL, adminURL, prefix string
	idp                   *providertest.Server
	app                   *httptest.Server
	store                 *faultstore.Store
	// guest keeps no cookie.
	guest  *testserver.Client
	log    string // a file
	stop   func()
	reload func(settings string) error
}

// newSite starts a gateway whose YAML settings can use ${APP} and ${IDP}.
// They allow everyone, unless they say otherwise.
func newSite(t *testing.T, settings string) *site { return newSiteWith(t, time.Hour, settings) }

func newSiteWith(t *testing.T, tokenLifetime time.Duration, settings string) *site {
	t.Helper()
	return newSiteLogging(t, tokenLifetime, settings, nil)
}

// newSiteLogging logs to a file if logger is nil.
func newSiteLogging(t *testing.T, tokenLifetime time.Duration, settings string, logger *slog.Logger) *site {
	t.Helper()
	s := &site{
		T: t, idp: providertest.New(providertest.Options{TokenLifetime: tokenLifetime}), app: httptest.NewServer(appHandler()),
		guest: testserver.NewClient(t).WithoutCookies(), log: filepath.Join(t.TempDir(), "log"),
	}
	t.Cleanup(s.idp.Close)
	t.Cleanup(s.app.Close)
	if !strings.Contains("\n"+settings, "\nallow:") {
		settings += "\nallow: ['*']"
	}
	listen := testserver.FreeAddr(t)
	file, client := filepath.Join(t.TempDir(), "coatcheck.yaml"), s.idp.Config("oidc")
	environ := []string{
		"APP=" + s.app.URL, "IDP=" + s.idp.URL, "COATCHECK_LISTEN=" + listen, "COATCHECK_STORE=memory:",
		"COATCHECK_ISSUER=" + s.idp.URL, "COATCHECK_CLIENT_ID=" + client.ClientID, "COATCHECK_CLIENT_SECRET=" + client.ClientSecret.Reveal(),
		"COATCHECK_ADMIN_LISTEN=127.0.0.1:0", "COATCHECK_ADMIN_TOKEN=" + adminToken,
	}
	load := func(settings string) *config.Settings {
		must(t, os.WriteFile(file, []byte(settings), 0o600))
		loaded, err := config.Load(&config.Settings{Config: file}, nil, environ)
		must(t, err)
		return loaded
	}
	loaded := load(settings)
	log, err := os.Create(s.log)
	must(t, err)
	server, err := serve.Start(t.Context(), loaded, cmp.Or(logger, slog.New(slog.NewJSONHandler(log, nil))), func(inner store.Store) store.Store {
		s.store = faultstore.Wrap(inner)
		return s.store
	})
	must(t, err)
	s.URL, s.adminURL, s.prefix = "http://"+listen, server.AdminURL, loaded.Prefix
	s.reload = func(settings string) error { return server.Reload(t.Context(), load(settings)) }

	ctx, cancel := context.WithCancel(context.WithoutCancel(t.Context()))
	stopped := make(chan error)
	go func() { stopped <- server.Run(ctx) }()
	s.stop = sync.OnceFunc(func() {
		cancel()
		must(t, <-stopped)
		must(t, log.Close())
	})
	t.Cleanup(s.stop)
	return s
}

var alice = providertest.User{Subject: "alice", Email: "alice@example.com", EmailVerified: true, Username: "al", Groups: []string{"staff", "ops"}}

// signIn returns the client of a user who has tried to sign in.
func (s *site) signIn(u providertest.User, headers ...string) *testserver.Client {
	s.Helper()
	s.idp.SetUser(u)
	c := testserver.NewClient(s)
	c.Visit(s.URL+s.prefix+"/login?rd="+s.prefix+"/user", headers...)
	return c
}

func (s *site) admin(method, path, body string) testserver.Reply {
	return s.guest.Do(method, s.adminURL+path, body, "Authorization: Bearer "+adminToken)
}

func (s *site) logged() string {
	text, err := os.ReadFile(s.log)
	must(s, err)
	return string(text)
}

// An echo is a request as the app saw it.
type echo struct {
	Method, Host, URI string
	Header            http.Header
}

// appHandler echoes a request. Its query can name headers to answer with.
func appHandler() http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case strings.HasSuffix(r.URL.Path, "/socket"):
			echoSocket(w, r)
		case strings.HasSuffix(r.URL.Path, "/events"):
			sendEvents(w, r)
		case r.URL.Path == "/untyped":
			w.Header()["Content-Type"] = nil
			_, _ = w.Write([]byte("<html>"))
		default:
			for _, name := range r.URL.Query()["answer"] {
				w.Header().Set(name, "from=app")
			}
			_ = json.NewEncoder(w).Encode(echo{r.Method, r.Host, r.RequestURI, r.Header})
		}
	})
}

// seen returns what the app got, or ends the test if it got nothing.
func seen(t *testing.T, r testserver.Reply) echo {
	t.Helper()
	return testserver.Decode[echo](r.Want(http.StatusOK))
}

// wantHeaders checks that each line like "Name: value" is that header's only value.
func wantHeaders(t *testing.T, h http.Header, lines ...string) {
	t.Helper()
	for _, line := range lines {
		name, want, _ := strings.Cut(line, ": ")
		if got := h.Values(name); len(got) != 1 || got[0] != want {
			t.Errorf("%s is %q, want %q", name, got, want)
		}
	}
}

func wantNoHeaders(t *testing.T, h http.Header, names ...string) {
	t.Helper()
	for _, name := range names {
		if got := h.Values(name); got != nil {
			t.Errorf("%s is %q, want none", name, got)
		}
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
