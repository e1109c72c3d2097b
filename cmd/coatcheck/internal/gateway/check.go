package gateway

import (
	"cmp"
	"errors"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/policy"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/servicetoken"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/web/cors"
)

var (
	errOddHost      = errors.New("a check's host is not one name with at most a port, so the routes' rules cannot be applied")
	errSecretsKept  = errors.New("a check does not come from a --trusted-proxy, so its answer has no tokens and no configured headers")
	errTokenInCheck = errors.New("an mcp route with a token needs a check that browsers cannot reach: " +
		"proxy nothing, and have a --trusted-proxy ask the check's exact path")
)

// serveCheck answers a front proxy that asks whether to let a request through.
func (g *Gateway) serveCheck(w http.ResponseWriter, r *http.Request, v *visit) {
	if v.check.wantsErrorPage {
		g.serveErrorPage(w, r, v)
		return
	}
	g.judgeCheck(w, r, v, g.passCheck)
}

func (g *Gateway) judgeCheck(w http.ResponseWriter, r *http.Request, v *visit, next passOn) {
	refuse := func(w http.ResponseWriter, r *http.Request, why error) {
		g.warn(r.Context(), "check", why)
		g.forbid(w, r, v)
	}
	undecided := g.decideCheck(r, v)
	var malformed error
	v.check.rules, malformed = g.policy.QueryRules(v.check.query)
	malformed = cmp.Or(malformed, g.findForged(r.Header))
	switch {
	case malformed != nil:
		refuse(w, r, malformed)
	case g.hasOddHost(r):
		refuse(w, r, errOddHost)
	case v.Refusal != nil:
		refuseAddress(w, r, v)
	case v.Door.MCP && v.Door.Tokens != nil && !g.mayGiveSecrets(r):
		refuse(w, r, errTokenInCheck)
	case undecided != nil: // a guest is still sent to sign in
		g.enter(w, r, v, func(w http.ResponseWriter, r *http.Request, _ *visit) { refuse(w, r, undecided) })
	default:
		g.enter(w, r, v, next)
	}
}

var noStore = []string{"no-store"}

func (g *Gateway) passCheck(w http.ResponseWriter, r *http.Request, v *visit) {
	var tokens oauth.Token
	var services *servicetoken.Set
	withSecrets := g.mayGiveSecrets(r)
	if withSecrets {
		var err error
		tokens, err = g.tokens(r.Context(), v)
		if err == nil && v.call != nil {
			services, err = g.services.Borrow(r.Context(), v.who.Principal, v.Door)
		}
		if err != nil {
			g.refuse(w, r, v, err)
			return
		}
	} else if g.browsersCannotAsk(r) && g.needsSecrets {
		g.warn(r.Context(), "check", errSecretsKept)
	}
	h := w.Header()
	cors.Unshare(h)
	// Each configured header is there, if only empty, so that the front proxy overwrites a client's own.
	for name := range g.policy.HeaderNames() {
		h[name] = []string{""}
	}
	if g.mcp != nil {
		h[checkNames.client] = []string{""}
	}
	if v.Door.MCP || v.Route.Headers.SetAuthorization() {
		h["Authorization"] = []string{""}
	} else if g.returnsAuthorization(r, v.check) {
		h["Authorization"] = r.Header["Authorization"]
	}
	g.identify(h, &checkNames, v, &tokens, withSecrets)
	if services != nil {
		services.Put(h)
	}
	h["Cache-Control"] = noStore
	// Unless the route is public, the front proxy is to keep its pages out of caches.
	h["X-Auth-Request-Public"] = []string{strconv.FormatBool(v.Public)}
	switch {
	case v.check.elsewhere: // Envoy takes only 200 for a yes
		w.WriteHeader(cmp.Or(v.Door.To.Status, http.StatusOK))
	case g.compat:
		w.WriteHeader(http.StatusAccepted)
	}
}

// returnsAuthorization reports whether the answer is to repeat the client's own Authorization.
// A proxy asks for that so that it can always overwrite the header, whatever our settings are.
func (g *Gateway) returnsAuthorization(r *http.Request, q *question) bool {
	asked := r.Header["Authorization"] != nil && !q.elsewhere && r.URL.Query().Get("keep_authorization") == "1"
	return asked && !g.settings.PassIDToken && g.browsersCannotAsk(r)
}

// browsersCannotAsk reports whether a front proxy keeps browsers from this check.
// One that hides only the check's exact path lets browsers append to it.
func (g *Gateway) browsersCannotAsk(r *http.Request) bool {
	return g.checksOnly && !strings.HasPrefix(r.RequestURI, g.checkPath+"/")
}

// mayGiveSecrets reports whether the answer to a check may hold tokens, and the values under "headers".
func (g *Gateway) mayGiveSecrets(r *http.Request) bool {
	return g.browsersCannotAsk(r) && g.proxies.Sent(r)
}

// secretInCheck names a setting by which the answer to a check is to hold such a value, or is "".
func (g *Gateway) secretInCheck() string {
	switch {
	case g.settings.PassAccessToken:
		return "the token of pass_access_token"
	case g.settings.PassIDToken:
		return "the token of pass_id_token"
	case slices.ContainsFunc(g.policy.Routes, func(r *policy.Route) bool { return len(r.Headers) > 0 }):
		return "the values under headers"
	case slices.ContainsFunc(g.policy.Routes, func(r *policy.Route) bool { return r.MCP && r.Tokens != nil }):
		return "the token of an mcp route"
	default:
		return ""
	}
}
