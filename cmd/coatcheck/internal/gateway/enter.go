package gateway

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/mcp"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/policy"
	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/admission"
	"github.com/coatcheck/coatcheck/internal/middleware"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/web/clientaddr"
	"github.com/coatcheck/coatcheck/internal/web/cookies"
	"github.com/coatcheck/coatcheck/internal/web/cors"
	"github.com/coatcheck/coatcheck/internal/web/header"
	"github.com/coatcheck/coatcheck/secret"
)

// A visit is one request, to the proxy or about which a front proxy asks, and what has come of it so far.
type visit struct {
	policy.Decision
	// method and host are those that the browser used, as far as we know.
	method, host string
	// check is nil unless a front proxy asks.
	check *question

	// who is nil for a guest.
	who *person
	// call is set on an MCP route.
	call *mcp.Call
	// preflight is whether it passes as a CORS preflight, whatever its route.
	preflight bool

	// byPass is whether the credential is a pass, good or not.
	byPass bool

	// user, pass and own are for the log: who came, admitted or not, by which pass, and to which of our own routes.
	user, own string
	pass      *session.Pass
}

type visitKey struct{}

func visitOf(ctx context.Context) *visit {
	return ctx.Value(visitKey{}).(*visit) // the gateway's handler gives each request one
}

// NoteUser is for [middleware.Config].
func NoteUser(ctx context.Context, user string) { visitOf(ctx).user = user }

// A person is an admitted user, as the rules and the app see them.
type person struct {
	policy.Person
	*admission.Principal
	// claimed is all that their provider says, believed or not.
	claimed admission.Account
}

// person returns nil for nil.
func (g *Gateway) person(p *admission.Principal) *person {
	if p == nil {
		return nil
	}
	if p.IsFromApp() {
		return &person{Principal: p, Person: policy.Person{Subject: p.User(), FromApp: true}}
	}
	who := &person{Principal: p, claimed: p.Account()}
	who.Person = g.policy.Person(who.claimed.Provider, &who.claimed.Identity, p.IsBearer())
	return who
}

// A passOn lets a visit through that has met all of the rules.
type passOn func(http.ResponseWriter, *http.Request, *visit)

// enter finds who is there, by the one kind of credential that counts for the visit, and judges it.
func (g *Gateway) enter(w http.ResponseWriter, r *http.Request, v *visit, next passOn) {
	switch {
	case g.passesAsPreflight(r, v):
		v.preflight, v.Public = true, true
		g.judge(w, r, v, nil, next)
	case v.Door.MCP:
		g.enterAsClient(w, r, v, next)
	case g.enterByPass(w, r, v, next):
	case !g.enterAsBearer(w, r, v, next):
		g.enterByCookie(w, r, v, next)
	}
}

var errToolsUnseen = errors.New("a front proxy has asked about a route with tools, whose calls we must see: have it send that path to coatcheck, with no check")

func (g *Gateway) enterAsClient(w http.ResponseWriter, r *http.Request, v *visit, next passOn) {
	if v.Refusal != nil {
		refuseAddress(w, r, v)
		return
	}
	if v.check != nil && v.Door.Tools != nil {
		g.warn(r.Context(), "tools", errToolsUnseen)
		g.forbid(w, r, v)
		return
	}
	v.call = &mcp.Call{Resource: g.resources[v.Door], Path: r.URL.Path, FromTrustedOrigin: g.fromTrustedOrigin(r)}
	if v.check != nil {
		v.call.Path = v.check.original.Path
	}
	if g.mcp.Begin(w, r, v.call) && !g.enterByPass(w, r, v, next) {
		v.call.Protect(w, r, func() { g.judge(w, r, v, v.call.Principal, next) })
	}
}

var errTwoAuthorizations = fmt.Errorf("%w: there is a second Authorization header, which the app could take for checked", admission.ErrInvalidToken)

// enterAsBearer reports whether it has answered. A token that we do not
// accept may be the app's own, beside a session or on a public route.
func (g *Gateway) enterAsBearer(w http.ResponseWriter, r *http.Request, v *visit, next passOn) (answered bool) {
	token := g.bearerToken(r)
	if token == "" {
		return false
	}
	var p *admission.Principal
	err := errTwoAuthorizations
	if len(r.Header["Authorization"]) == 1 {
		p, err = g.Gate.Bearer(r.Context(), token)
	}
	switch {
	case err == nil:
		g.judge(w, r, v, p, next)
	case v.Public, g.hasTicket(r) && !errors.Is(err, admission.ErrNotAllowed):
		return false
	case errors.Is(err, admission.ErrInvalidToken):
		g.events.Emit(r.Context(), event.Event{Kind: event.InvalidCredentials, Reason: "bearer_token", Address: clientaddr.Text(g.proxies.Client(r)), Err: err})
		g.unauthorized(w, r)
	default:
		g.refuse(w, r, v, err)
	}
	return true
}

func (g *Gateway) enterByCookie(w http.ResponseWriter, r *http.Request, v *visit, next passOn) {
	// Apps behind oauth2-proxy have their own CSRF defence, and may rely on having no other.
	spendsToken := v.Door.Tokens != nil && v.check == nil
	hasOwnDefence := g.compat && !spendsToken
	if !v.AllowCrossOrigin && !hasOwnDefence {
		if err := g.Sessions.CheckOrigin(r, v.method, v.host); err != nil {
			g.Sessions.Error(w, r, err)
			return
		}
	}
	route := middleware.Route{Passive: v.Route.Passive, Optional: v.Public, AllowCrossOrigin: true}
	g.Sessions.Serve(w, r, route, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if p, err := g.Flows.Admit(r.Context()); err != nil {
			g.refuse(w, r, v, err)
		} else {
			g.judge(w, r, v, p, next)
		}
	}))
}

// passesAsPreflight reports whether a request is a preflight that needs no sign-in. A browser sends those with no credential.
func (g *Gateway) passesAsPreflight(r *http.Request, v *visit) bool {
	if !v.IsOnly(http.MethodOptions) || !cors.IsPreflight(r) {
		return false
	}
	return v.Door.MCP || g.settings.PassPreflight || g.fromTrustedOrigin(r)
}

// bearerToken returns "" unless the request has one, and some provider's are accepted.
func (g *Gateway) bearerToken(r *http.Request) secret.String {
	if !g.Gate.AcceptsBearers() {
		return ""
	}
	token, _ := header.Bearer(r.Header)
	if isPass(token) {
		return ""
	}
	return secret.String(token)
}

func (g *Gateway) hasTicket(r *http.Request) bool {
	for name, value := range cookies.All(r.Header) {
		if g.Sessions.IsTicket(name, value) {
			return true
		}
	}
	return false
}
