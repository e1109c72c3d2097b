// Package privateapi tests the private API through its handler, and holds every
// exchange to docs/openapi.yaml.
package privateapi

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"log/slog"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/api"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/admission"
	"github.com/coatcheck/coatcheck/internal/connection"
	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/middleware"
	"github.com/coatcheck/coatcheck/internal/pass"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/signin"
	"github.com/coatcheck/coatcheck/internal/testing/faultstore"
	"github.com/coatcheck/coatcheck/keyring"
	"github.com/coatcheck/coatcheck/metrics"
	"github.com/coatcheck/coatcheck/provider"
	"github.com/coatcheck/coatcheck/provider/providertest"
	"github.com/coatcheck/coatcheck/store"
	"github.com/coatcheck/coatcheck/store/memstore"
	"github.com/coatcheck/coatcheck/vault"
)

const (
	publicURL = "https://app.example"
	adaAcme   = "/v1/users/ada/tokens/acme"
	unknownID = "AAAAAAAAAAAAAAAAAAAAAA"

	rootToken, acmeToken, sessionsToken, passesToken = "root-token", "acme-token", "sessions-token", "passes-token"
)

// A site is two replicas with no sign-in provider, in fake time. Every exchange
// with them is held to the OpenAPI file, and at the end everything that they
// said, but for the tokens that were asked for, is searched for secrets.
type site struct {
	*testing.T
	*api.API
	replicas [2]http.Handler
	idp      *providertest.Server
	store    *faultstore.Store
	keys     *keyring.Keyring

	mu        sync.Mutex
	turn      int
	log, said bytes.Buffer
	secrets   []string
}

func onSite(t *testing.T, test func(*site)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		s := &site{T: t, idp: providertest.New(providertest.Options{InMemory: true}), store: faultstore.Wrap(memstore.New())}
		t.Cleanup(s.idp.Close)
		s.idp.Intercept(s.noteTokens)
		s.secrets = []string{rootToken, acmeToken, sessionsToken, passesToken, "hunter2", s.idp.Config("").ClientSecret.Reveal()}
		keys, err := keyring.Parse(keyring.Generate().Reveal())
		s.must(err)
		s.keys = keys
		for i := range s.replicas {
			s.API = s.newAPI(keys)
			s.replicas[i] = s.Handler()
		}
		test(s)

		synctest.Wait()
		s.do("GET /metrics", "")
		s.do("GET /metrics", "")
		for _, text := range s.secrets {
			if strings.Contains(s.log.String()+s.said.String(), text) {
				t.Errorf("the secret %q got out", text)
			}
		}
		if n := s.idp.Reuses(); n != 0 {
			t.Errorf("a refresh token was used again %d times", n)
		}
	})
}

func (s *site) newAPI(keys *keyring.Keyring) *api.API {
	registry := prometheus.NewRegistry()
	count, err := metrics.New(registry)
	s.must(err)
	logger := slog.New(slog.NewJSONHandler(s, &slog.HandlerOptions{Level: slog.LevelDebug}))
	events := event.Multi(api.Attribute(event.Log(logger)), count)

	plain := s.idp.Config("plain") // it does not say whose a token is
	plain.Issuer, plain.AuthURL, plain.TokenURL, plain.Scopes = "", s.idp.URL+"/authorize", s.idp.URL+"/token", []string{"read"}
	var providers []*provider.Provider
	for _, c := range []provider.Config{s.idp.Config("acme"), plain} {
		c.Events = events
		p, err := provider.New(c)
		s.must(err)
		providers = append(providers, p)
	}
	sessions, err := coatcheck.New[struct{}](coatcheck.Config{Store: s.store, Keys: keys, Events: events})
	s.must(err)
	v, err := vault.New(vault.Config{Store: s.store, Keys: keys, Providers: providers, Events: events})
	s.must(err)
	manager := (*middleware.Manager)(sessions.Manager)
	grants, err := grant.NewKeeper(manager.Engine(), nil, 1, (*connection.Vault)(v).Providers()...)
	s.must(err)
	gate := admission.New(admission.Config{Engine: manager.Engine(), Grants: grants, Grace: time.Hour})
	flows, err := signin.New(signin.Config{Sessions: manager, Gate: gate, PublicURL: publicURL, Vault: (*connection.Vault)(v)})
	s.must(err)
	s.Cleanup(func() {
		s.must(grants.Close(context.Background()))
		s.must(v.Close(context.Background()))
	})
	return &api.API{
		Sessions: manager, Vault: (*connection.Vault)(v), Flows: flows,
		Gate:   gate,
		Events: events, Metrics: promhttp.HandlerFor(registry, promhttp.HandlerOpts{}),
		Tokens: []config.AdminToken{
			{Name: "root", Token: rootToken, Providers: []string{"*"}, Sessions: true, AppSessions: true, Passes: []string{"*"}},
			{Name: "bot", Token: acmeToken, Providers: []string{"acme"}},
			{Name: "helpdesk", Token: sessionsToken, Sessions: true},
			{Name: "scheduler", Token: passesToken, Passes: []string{"/api/"}},
		},
		PassRoutes: []pass.Route{
			{Name: "/api/", Services: []string{"acme"}, ForApps: true},
			{Name: "/mcp", Services: []string{"plain"}, IsMCP: true, ForApps: true},
			{Name: "/staff/", Services: []string{"acme"}},
		},
		Ready: func(ctx context.Context) error {
			if _, err := s.store.Get(ctx, store.Key{Group: "g", Name: "n"}); errors.Is(err, faultstore.ErrDown) {
				return record.Unavailable(err)
			}
			return nil
		},
	}
}

// Write takes the log.
func (s *site) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.log.Write(p)
}

// noteTokens adds the tokens that the provider hands out to the secrets.
func (s *site) noteTokens(w http.ResponseWriter, r *http.Request, next http.Handler) {
	reply := httptest.NewRecorder()
	next.ServeHTTP(reply, r)
	var body struct {
		Access  string `json:"access_token"`
		Refresh string `json:"refresh_token"`
		ID      string `json:"id_token"`
	}
	if json.Unmarshal(reply.Body.Bytes(), &body) == nil && body.Access != "" {
		s.keepSecret(body.Access, body.Refresh, body.ID)
	}
	maps.Copy(w.Header(), reply.Header())
	w.WriteHeader(reply.Code)
	_, _ = reply.Body.WriteTo(w)
}

func (s *site) keepSecret(texts ...string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.secrets = append(s.secrets, strings.Fields(strings.Join(texts, " "))...)
}

func (s *site) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

type reply struct {
	s *site
	*httptest.ResponseRecorder
}

// do sends a request like "GET /path" with the root token, to each replica in turn.
func (s *site) do(request, body string) reply { return s.doAs("Bearer "+rootToken, request, body) }

func (s *site) doAs(authorization, request, body string, headers ...string) reply {
	s.Helper()
	method, target, _ := strings.Cut(request, " ")
	// A reader of unknown length, so that the limit on reading is what counts.
	r := httptest.NewRequestWithContext(s.Context(), method, target, io.MultiReader(strings.NewReader(body)))
	r.Header.Set("Authorization", authorization)
	for _, line := range headers {
		name, value, _ := strings.Cut(line, ": ")
		r.Header.Add(name, value)
	}
	s.mu.Lock()
	s.turn++
	replica := s.replicas[s.turn%2]
	s.mu.Unlock()
	w := httptest.NewRecorder()
	replica.ServeHTTP(w, r)
	checkExchange(s.T, r, body, w)

	s.mu.Lock()
	defer s.mu.Unlock()
	s.said.WriteString(askedFor.ReplaceAllString(w.Body.String(), ""))
	return reply{s, w}
}

func (r reply) want(status int) reply {
	r.s.Helper()
	if r.Code != status {
		r.s.Fatalf("got %d %s, want %d", r.Code, r.Body, status)
	}
	return r
}

func (r reply) wantProblem(status int, code, field string) {
	r.s.Helper()
	if p := decode[problem](r); r.Code != status || p.Code != code || p.Field != field || p.Message == "" {
		r.s.Errorf("got %d %s, want %d %s on %q", r.Code, r.Body, status, code, field)
	}
}

func decode[T any](r reply) (value T) {
	r.s.Helper()
	if err := json.Unmarshal(r.Body.Bytes(), &value); err != nil {
		r.s.Errorf("%d %q: %v", r.Code, r.Body, err)
	}
	return value
}

// wantAudit checks that so many lines of the log have all of the given parts.
func (s *site) wantAudit(want int, parts ...string) {
	s.Helper()
	s.mu.Lock()
	defer s.mu.Unlock()
	got := 0
lines:
	for line := range strings.Lines(s.log.String()) {
		for _, part := range parts {
			if !strings.Contains(line, part) {
				continue lines
			}
		}
		got++
	}
	if got != want {
		s.Errorf("%d lines have %q, want %d", got, parts, want)
	}
}

func userPath(user string) string {
	return "/v1/users/" + strings.ReplaceAll(url.PathEscape(user), ".", "%2E")
}

// eachOperation calls do with a well-formed request for each operation.
func (s *site) eachOperation(providerName string, do func(request, body string)) {
	bodies := map[string]string{
		"POST /v1/users/{user}/tokens/{provider}/refresh": `{"rejected":"hunter2"}`,
		"POST /v1/connect":                           `{"provider":"` + providerName + `"}`,
		"POST /v1/connect/confirm":                   `{"code":"hunter2"}`,
		"POST /v1/users/{user}/sessions/{id}/passes": `{"routes":["/api/"]}`,
	}
	for _, pattern := range guarded(s.T) {
		body := bodies[pattern]
		if strings.HasPrefix(pattern, "PUT") || strings.HasPrefix(pattern, "PATCH") {
			body = `{"access_token":"hunter2"}`
		}
		if pattern == "POST /v1/session" || strings.HasPrefix(pattern, "PATCH") && strings.Contains(pattern, "/session") {
			body = "{}"
		}
		if pattern == "DELETE /v1/sessions" {
			pattern += "?all=true"
		}
		do(strings.NewReplacer("{user}", "ada", "{provider}", providerName, "{id}", unknownID, "{pass}", unknownID).Replace(pattern), body)
	}
}

func TestEveryOperationNeedsAToken(t *testing.T) {
	onSite(t, func(s *site) {
		for _, authorization := range []string{"", "Bearer ", "Bearer hunter2", "Bearer " + rootToken + "x", "Bearer root", "Basic " + rootToken, rootToken} {
			s.eachOperation("acme", func(request, body string) {
				r := s.doAs(authorization, request, body)
				if r.wantProblem(401, "unauthorized", ""); r.Header().Get("WWW-Authenticate") != "Bearer" {
					s.Error("no challenge")
				}
			})
			time.Sleep(time.Minute) // or the log would count the refusals instead of listing them
		}
		if n := s.store.Calls(faultstore.Get) + s.store.Calls(faultstore.Put) + s.store.Calls(faultstore.List); n != 0 {
			s.Errorf("%d calls reached the store", n)
		}
		s.wantAudit(7*len(guarded(t)), `"invalid_credentials"`, `"reason":"admin_token"`, `"address":"192.0.2.1"`)
		s.doAs("bearer  "+rootToken, "GET /v1/users/ada/tokens", "").want(200)

		s.Tokens = nil
		s.replicas = [2]http.Handler{s.Handler(), s.Handler()}
		s.doAs("Bearer ", "GET /v1/users/ada/tokens", "").want(401)
	})
}

func TestLimitedTokens(t *testing.T) {
	onSite(t, func(s *site) {
		for _, c := range []struct {
			token, provider string
			may             func(request string) bool
		}{
			{acmeToken, "acme", func(r string) bool { return strings.Contains(r, "/tokens") || strings.Contains(r, "/connect") }},
			{acmeToken, "plain", func(r string) bool {
				return strings.HasSuffix(r, "tokens") || strings.HasSuffix(r, "confirm") || r == "GET /v1/connections"
			}},
			{sessionsToken, "acme", func(r string) bool {
				readsOrEnds := strings.HasPrefix(r, "GET") || strings.HasPrefix(r, "DELETE")
				managesSessions := readsOrEnds && strings.Contains(r, "sessions")
				return managesSessions || r == "GET /v1/users"
			}},
			{passesToken, "acme", func(r string) bool { return strings.Contains(r, "/passes") }},
		} {
			s.eachOperation(c.provider, func(request, body string) {
				if r := s.doAs("Bearer "+c.token, request, body); (r.Code != 403) != c.may(request) {
					s.Errorf("%s, %s: got %d", c.token, request, r.Code)
				}
			})
			time.Sleep(time.Minute) // or the log would count the refusals instead of listing them
		}
		s.wantAudit(20, `"invalid_credentials"`, `"reason":"forbidden"`, `"actor":"helpdesk"`)

		s.do("PUT "+adaAcme, `{"access_token":"a"}`).want(204)
		s.do("PUT /v1/users/ada/tokens/plain", `{"access_token":"a"}`).want(204)
		if list := s.connections(acmeToken, "ada"); len(list) != 1 || list[0].Provider != "acme" {
			s.Errorf("got %+v", list)
		}
	})
}

func TestStoreOutage(t *testing.T) {
	onSite(t, func(s *site) {
		s.doAs("", "GET /readyz", "").want(200)
		s.store.Set(faultstore.Down)
		s.eachOperation("acme", func(request, body string) {
			// Without a Session-Token there is nothing to look up, and only a new session needs the store.
			if request == "POST /v1/session" || strings.Contains(request, "/sessions") || !strings.Contains(request, " /v1/session") {
				s.do(request, body).wantProblem(503, "unavailable", "")
			}
		})
		s.doAs("", "GET /readyz", "").want(503)
		s.doAs("", "GET /healthz", "").want(200)
		s.doAs("", "GET /metrics", "").want(200)
	})
}

func TestWrongRoutes(t *testing.T) {
	onSite(t, func(s *site) {
		for _, path := range []string{
			"/v1/", "/v1/users/a/b/sessions", "/v1/users//sessions", "/v1/users/ada/sessions/", "/v1/users/ada/sessions/.", "/v1/users/x/../ada/sessions",
		} {
			s.do("DELETE "+path, "").wantProblem(404, "no_such_route", "")
		}
		r := s.do("POST "+adaAcme, "")
		if r.wantProblem(405, "method_not_allowed", ""); strings.Join(r.Header().Values("Allow"), " ") != "DELETE GET PATCH PUT" {
			s.Errorf("Allow: %q", r.Header().Values("Allow"))
		}
	})
}
