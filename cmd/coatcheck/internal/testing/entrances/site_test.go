package entrances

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
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/serve"
	"github.com/coatcheck/coatcheck/internal/testing/faultstore"
	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/provider/providertest"
	"github.com/coatcheck/coatcheck/store"
)

const (
	adminToken = "an admin token that is long enough"
	aliceID    = "idp:alice"
)

var alice = providertest.User{Subject: "alice", Groups: []string{"staff"}}

// Settings are what the tests vary. The zero value admits every visitor.
type settings struct {
	forwardAuth, noPublicRoute              bool
	provider, audience, siteRule, routeRule string
	tokenLifetime, idle, grace, maxAge      time.Duration
	claimsInterval, passLife                time.Duration
	noRefreshToken                          bool
	compat, tokenRoute                      bool
	adopt, adminTokens                      []object
}

type object = map[string]any

// A site is the server as the binary wires it, with a provider and an app.
type site struct {
	*testing.T
	url     string
	started settings
	server  *serve.Server
	idp     *providertest.Server
	app     *httptest.Server
	store   *faultstore.Store
	// client keeps no cookie.
	client *testserver.Client
}

func newSite(t *testing.T, start settings) *site {
	s := &site{
		T: t, started: start, client: testserver.NewClient(t).WithoutCookies(),
		idp: providertest.New(providertest.Options{TokenLifetime: start.tokenLifetime, NoRefreshToken: start.noRefreshToken}), app: httptest.NewServer(appHandler()),
	}
	t.Cleanup(s.idp.Close)
	t.Cleanup(s.app.Close)
	s.idp.SetUser(alice)
	logger := slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelError}))
	server, err := serve.Start(t.Context(), s.load(start), logger, func(inner store.Store) store.Store {
		s.store = faultstore.Wrap(inner)
		return s.store
	})
	must(t, err)
	s.server, s.url = server, server.URL

	ctx, stop := context.WithCancel(context.WithoutCancel(t.Context()))
	stopped := make(chan error)
	go func() { stopped <- server.Run(ctx) }()
	t.Cleanup(func() {
		s.store.Set(nil)
		s.client.HTTP.CloseIdleConnections()
		stop()
		must(t, <-stopped)
	})
	return s
}

// load writes the settings file, as JSON, and reads it as the binary would.
func (s *site) load(with settings) *config.Settings {
	app, mcp := object{"path": "/app/"}, object{"path": "/mcp", "mcp": true}
	api := object{"path": "/api/", "upstream": s.app.URL, "token": "service", "app_passes": true}
	if with.routeRule != "" {
		rules := strings.Fields(with.routeRule)
		app["allow"], mcp["allow"], api["allow"] = rules, rules, rules
	}
	if with.maxAge > 0 {
		app["max_age"], api["max_age"] = with.maxAge.String(), with.maxAge.String()
	}
	routes := []object{app, mcp, {"path": "/public/", "public": !with.noPublicRoute}}
	client, idle := s.idp.Config("idp"), cmp.Or(with.idle, time.Hour).String()
	file := object{
		"listen": "127.0.0.1:0", "admin_listen": "127.0.0.1:0", "store": "memory:", "trusted_proxy": []string{"127.0.0.1"},
		"idle_timeout": idle, "mcp": object{"idle_timeout": idle}, "refresh_grace": cmp.Or(with.grace, time.Hour).String(),
		"allow":  []string{cmp.Or(with.siteRule, "group:staff")},
		"routes": routes,
		"providers": object{cmp.Or(with.provider, "idp"): object{
			"issuer": client.Issuer, "client_id": client.ClientID, "client_secret": client.ClientSecret.Reveal(),
			"sign_in": true, "bearer_audiences": []string{cmp.Or(with.audience, "api")},
		}},
	}
	if !s.started.forwardAuth {
		file["upstream"], mcp["upstream"] = s.app.URL, s.app.URL
	}
	if s.started.tokenRoute {
		file["providers"].(object)["service"] = object{"kind": "key"}
		file["routes"], file["passes"] = append(routes, api), object{"routes": []string{"/api/"}, "max_lifetime": "1d"}
	}
	if with.claimsInterval > 0 {
		file["claims_interval"] = with.claimsInterval.String()
	}
	if s.started.compat {
		file["compat"] = "oauth2-proxy"
	}
	if with.adopt != nil {
		file["adopt"] = with.adopt
	}
	if with.adminTokens != nil {
		file["admin_tokens"] = with.adminTokens
	}
	text, err := json.Marshal(file)
	must(s, err)
	path := filepath.Join(s.TempDir(), "coatcheck.yaml")
	must(s, os.WriteFile(path, text, 0o600))
	loaded, err := config.Load(&config.Settings{Config: path}, nil, []string{"COATCHECK_ADMIN_TOKEN=" + adminToken})
	must(s, err)
	return loaded
}

func (s *site) reload(next settings) { must(s, s.server.Reload(s.Context(), s.load(next))) }

func (s *site) admin(method, path, body string, headers ...string) testserver.Reply {
	return s.client.Do(method, s.server.AdminURL+path, body, append([]string{"Authorization: Bearer " + adminToken}, headers...)...)
}

// signIn returns the Cookie line of a browser in which u has signed in.
func (s *site) signIn(u providertest.User) string {
	s.idp.SetUser(u)
	browser := testserver.NewClient(s)
	browser.Visit(s.url + "/auth/login?rd=/auth/user").Want(http.StatusOK)
	return browser.Cookies(s.url)
}

// newAppSession returns the Session-Token line of a new session.
func (s *site) newAppSession(user string) string {
	made := s.admin(http.MethodPost, "/v1/session", `{"user": "`+user+`"}`).Want(http.StatusCreated)
	return "Session-Token: " + testserver.Decode[struct{ Token string }](made).Token
}

// jwt returns an access token of u's for the audience "api".
func (s *site) jwt(u providertest.User) string {
	return s.idp.LogoutToken(u.Subject, "", func(claims map[string]any) {
		delete(claims, "events")
		claims["aud"], claims["groups"], claims["exp"] = "api", u.Groups, time.Now().Add(time.Hour).Unix()
	})
}

func appHandler() http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case strings.HasSuffix(r.URL.Path, "/socket"):
			serveSocket(w, r)
		case strings.HasSuffix(r.URL.Path, "/events"):
			serveEvents(w, r)
		default:
			user, hasKey := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer "+keyPrefix)
			if !hasKey {
				user = r.Header.Get("X-Forwarded-User")
			}
			_ = json.NewEncoder(w).Encode(user)
		}
	})
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
