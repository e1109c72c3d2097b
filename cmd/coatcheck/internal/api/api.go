// Package api is the binary's private side: health, metrics, and the API
// through which backends manage sessions and get users' tokens.
//
// docs/openapi.yaml describes the API, and a test holds it to these routes.
package api

import (
	"cmp"
	"context"
	"io"
	"maps"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/operate"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/serve/logqueue"
	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/admission"
	"github.com/coatcheck/coatcheck/internal/connection"
	"github.com/coatcheck/coatcheck/internal/middleware"
	"github.com/coatcheck/coatcheck/internal/pass"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/signin"
)

// An API serves the private listener.
type API struct {
	Sessions *middleware.Manager
	Vault    *connection.Vault
	Flows    *signin.Flows
	Gate     *admission.Gate
	// NoPages says that no browser can reach this server, so it makes no consent links.
	NoPages bool
	Tokens  []config.AdminToken
	// Ready returns why requests would fail now, or nil.
	Ready   func(context.Context) error
	Metrics http.Handler
	Events  event.Handler
	// AuditLog, while it is stalled, keeps connections' tokens from being handed out. It may be nil.
	AuditLog *logqueue.Queue
	// Adopters find the sessions that each app had before it used the session API.
	Adopters map[string]middleware.Adopters
	// PassRoutes are the gateway's routes at which a pass can count.
	PassRoutes []pass.Route
	// SignIns and Names are as in [operate.Operator].
	SignIns []string
	Names   operate.Names

	engine   *session.Engine
	operator *operate.Operator
}

// An operation answers a request from a caller who has shown a token.
type operation func(w http.ResponseWriter, r *http.Request, c *caller) error

func (a *API) operations() map[string]operation {
	return map[string]operation{
		"POST /v1/session":                                    a.forApp(a.createSession),
		"GET /v1/session":                                     a.forApp(a.readSession),
		"PATCH /v1/session":                                   a.forApp(a.patchSession),
		"DELETE /v1/session":                                  a.forApp(a.deleteSession),
		"POST /v1/session/open":                               a.openSessions,
		"POST /v1/session/save":                               a.saveSession,
		"POST /v1/session/token":                              a.sessionToken,
		"POST /v1/session/renew":                              a.forApp(a.renewSession),
		"PATCH /v1/users/{user}/sessions/{id}":                a.patchSessionByID,
		"GET /v1/users/{user}/sessions":                       a.listSessions,
		"DELETE /v1/users/{user}/sessions":                    a.revokeSessions,
		"GET /v1/users/{user}/sessions/{id}":                  a.getSession,
		"DELETE /v1/users/{user}/sessions/{id}":               a.revokeSession,
		"POST /v1/users/{user}/sessions/{id}/passes":          a.createPass,
		"GET /v1/users/{user}/sessions/{id}/passes":           a.listPasses,
		"DELETE /v1/users/{user}/sessions/{id}/passes/{pass}": a.revokePass,
		"GET /v1/users/{user}/tokens":                         a.listConnections,
		"GET /v1/users/{user}/tokens/{provider}":              a.getToken,
		"PUT /v1/users/{user}/tokens/{provider}":              a.putToken,
		"PATCH /v1/users/{user}/tokens/{provider}":            a.patchToken,
		"DELETE /v1/users/{user}/tokens/{provider}":           a.deleteToken,
		"POST /v1/users/{user}/tokens/{provider}/refresh":     a.refreshToken,
		"GET /v1/users":                                       a.listUsers,
		"DELETE /v1/users/{user}":                             a.eraseUser,
		"DELETE /v1/sessions":                                 a.revokeMany,
		"GET /v1/connections":                                 a.listAllConnections,
		"POST /v1/connect":                                    a.connect,
		"POST /v1/connect/confirm":                            a.confirm,
	}
}

func (a *API) probes() map[string]http.Handler {
	return map[string]http.Handler{
		"GET /healthz": http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "ok\n") }),
		"GET /readyz": http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if err := a.Ready(r.Context()); err != nil {
				a.fail(w, r, err)
				return
			}
			_, _ = io.WriteString(w, "ok\n")
		}),
		"GET /metrics": a.Metrics,
	}
}

// Handler returns the handler of the private listener.
func (a *API) Handler() http.Handler {
	a.engine = a.Sessions.Engine()
	a.operator = &operate.Operator{Sessions: a.Sessions, Vault: a.Vault, SignIns: a.SignIns, Names: a.Names}
	callers := newCallers(a.Tokens)
	v1 := http.NewServeMux()
	for pattern, op := range a.operations() {
		v1.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
			for _, name := range [...]string{"user", "provider", "id", "pass"} {
				value, _ := url.PathUnescape(r.PathValue(name)) // the server has parsed the whole
				r.SetPathValue(name, value)
			}
			if err := op(w, r, callerOf(r.Context())); err != nil {
				a.fail(w, r, err)
			}
		})
	}
	a.refuseTheRest(v1)
	probes := http.NewServeMux()
	for pattern, h := range a.probes() {
		probes.Handle(pattern, h)
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !strings.HasPrefix(r.URL.Path, "/v1/") {
			probes.ServeHTTP(w, r)
			return
		}
		c := callers.find(r)
		if c == nil {
			a.Events.Emit(r.Context(), event.Event{Kind: event.InvalidCredentials, Reason: "admin_token", Address: address(r)})
			w.Header().Set("WWW-Authenticate", "Bearer")
			a.fail(w, r, &problem{http.StatusUnauthorized, "unauthorized", "", "send an admin token as Authorization: Bearer TOKEN"})
			return
		}
		r = r.WithContext(withCaller(r.Context(), c, address(r)))
		// Route by the path as it was sent. Left to decode it, the mux can take an id's %2F for a separator.
		r.URL = &url.URL{Path: cmp.Or(r.URL.RawPath, r.URL.EscapedPath()), RawQuery: r.URL.RawQuery}
		// The mux would redirect such a path to another, which may be another user's, or all of a user's sessions.
		if r.URL.Path != path.Clean(r.URL.Path) {
			a.fail(w, r, errNoRoute)
			return
		}
		v1.ServeHTTP(w, r)
	})
}

var (
	errNoRoute     = &problem{http.StatusNotFound, "no_such_route", "", "there is no such route: percent-encode a user's id in the path"}
	errWrongMethod = &problem{http.StatusMethodNotAllowed, "method_not_allowed", "", "the Allow header lists this route's methods"}
)

// refuseTheRest has mux answer a request that has no operation, and tell a wrong method from a wrong path.
func (a *API) refuseTheRest(mux *http.ServeMux) {
	methods := map[string][]string{}
	for _, pattern := range slices.Sorted(maps.Keys(a.operations())) {
		method, route, _ := strings.Cut(pattern, " ")
		methods[route] = append(methods[route], method)
	}
	for route, allowed := range methods {
		mux.HandleFunc(route, func(w http.ResponseWriter, r *http.Request) {
			w.Header()["Allow"] = allowed
			a.fail(w, r, errWrongMethod)
		})
	}
	mux.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) { a.fail(w, r, errNoRoute) })
}
