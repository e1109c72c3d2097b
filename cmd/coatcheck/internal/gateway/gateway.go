// Package gateway is the binary's public side: a reverse proxy, and a check for
// other proxies, in front of an app in any language.
//
// It adds no session or token logic of its own. It asks package policy
// about each request, lets packages coatcheck and login do their work, and tells
// the app who is there.
package gateway

import (
	"cmp"
	"context"
	"net/http"
	"net/http/httputil"
	"net/url"
	"sync/atomic"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/mcp"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/policy"
	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/bridge"
	"github.com/coatcheck/coatcheck/internal/web/clientaddr"
	"github.com/coatcheck/coatcheck/internal/web/origin"
	"github.com/coatcheck/coatcheck/internal/web/pages"
	"github.com/coatcheck/coatcheck/login"
	"github.com/coatcheck/coatcheck/provider"
	"github.com/coatcheck/coatcheck/vault"
)

// A Gateway serves the public listener. The sessions and flows that it uses
// need its policy, so it is made in two steps: [New], and then [Gateway.Handler].
type Gateway struct {
	settings *config.Settings
	public   *url.URL
	events   event.Handler
	policy   *policy.Policy
	proxies  clientaddr.Proxies
	compat   bool
	// checkPath is the forward-auth route.
	checkPath string
	// checksOnly is whether we proxy nothing. Only then is there a front proxy
	// that keeps browsers from the check, so only then may it answer with secrets.
	checksOnly bool
	// needsSecrets is whether the app is to get tokens or configured headers.
	needsSecrets bool

	Parts
	proxy    *httputil.ReverseProxy
	verifier *verifier
	mcp      *mcp.Server // nil unless a route is an MCP server's
	// resources are those of the MCP routes.
	resources map[*policy.Route]*mcp.Resource
	// latest has the rules of today. All the gateways of a server share it, so that an old one keeps no other alive.
	latest *atomic.Pointer[Gateway]
}

// Parts are what a gateway works with.
type Parts struct {
	Sessions  *coatcheck.Manager
	Flows     *login.Flows
	Vault     *vault.Vault
	Providers map[string]*provider.Provider
	Transport http.RoundTripper
	// CookieName is the session cookie's full name.
	CookieName string
	// Draining ends when the server begins to stop. Streams are then closed.
	Draining context.Context
	// Observe, if not nil, is told of each request.
	Observe func(Served)
}

// New checks the settings that are the gateway's own.
func New(s *config.Settings, events event.Handler) (g *Gateway, err error) {
	g = &Gateway{settings: s, events: events, compat: s.Compat == config.OAuth2Proxy, checkPath: s.Prefix + "/check"}
	if g.compat {
		g.checkPath = s.Prefix + "/auth"
	}
	g.public, err = url.Parse(s.PublicURL)
	if err != nil {
		return nil, s.Errorf("public-url", "%w", err)
	}
	g.policy, err = Compile(s, events)
	if err != nil {
		return nil, err
	}
	if s.HasMCP() && len(s.SignIns()) == 0 {
		return nil, s.Errorf("routes", "an mcp route needs a provider for its users to sign in with: set --issuer, or sign_in on one under providers")
	}
	g.checksOnly = !g.policy.Proxies()
	secret := g.secretInCheck()
	g.needsSecrets = secret != ""
	if g.checksOnly && g.needsSecrets && len(s.TrustedProxies) == 0 {
		return nil, s.Errorf("trusted-proxy", "is needed, since the check answers with %s only to your front proxy: "+
			"give that proxy's address, as in --trusted-proxy 127.0.0.1 (trusted_proxy: [127.0.0.1])", secret)
	}
	g.latest = new(atomic.Pointer[Gateway])
	g.latest.Store(g)
	g.proxies, err = s.Proxies()
	return g, err
}

// Allow is for [login.Config].
func (g *Gateway) Allow(a login.Account) bool {
	p := g.person(a, "")
	if !g.policy.Admits(&p.Person) {
		g.logRefusal(p)
		return false
	}
	return true
}

func (g *Gateway) logRefusal(p *person) {
	why := g.policy.WhyRefused(&p.Person, &p.claimed)
	g.events.Emit(context.Background(), event.Event{Kind: event.Warning, Reason: "not_allowed", Provider: p.Provider, User: p.ID(), Err: why})
}

// Route is for [coatcheck.Config].
func (g *Gateway) Route(r *http.Request) coatcheck.Route {
	d := decisionOf(r)
	if d == nil { // one of our own endpoints has asked for the session
		return coatcheck.Route{}
	}
	route := d.session()
	// Apps behind oauth2-proxy have their own CSRF defence, and may rely on having no other.
	if g.compat && d.Door.Token == "" {
		route.AllowCrossOrigin = true
	}
	return route
}

// ErrorPage is for [coatcheck.Config].
func (g *Gateway) ErrorPage(w http.ResponseWriter, r *http.Request, status int, _ error) {
	limited := status == http.StatusTooManyRequests
	switch {
	case r.URL.Path == g.checkPath && (limited || status == http.StatusUnauthorized):
		g.refuseCheck(w, r)
	case limited && pages.IsPageLoad(r), status == http.StatusUnauthorized:
		// Someone else's forgeries must not keep a person from signing in.
		g.demandSignIn(w, r)
	case status == http.StatusServiceUnavailable && g.hasTicket(r):
		m := pages.Status(status)
		m.Text += " You have not been signed out."
		m.Refuse(w, r, status)
	default:
		pages.Status(status).Refuse(w, r, status)
	}
}

// Handler returns the handler of the public listener.
func (g *Gateway) Handler(parts Parts) http.Handler {
	g.Parts, g.proxy = parts, g.newProxy()
	g.verifier, g.mcp = g.newVerifier(), g.newMCP()
	forLogin := bridge.Gateway{ReturnAddress: g.returnAddress}
	if g.mcp != nil {
		forLogin.Clients = g.mcp
	}
	bridge.SetGateway(g.Flows, forLogin)
	rest := g.Flows.Handler(http.HandlerFunc(g.forward))
	rest = g.withDecision(rest)
	if g.compat {
		rest = g.withCompatRoutes(rest)
	}
	return g.observed(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if g.mcp != nil && g.mcp.Serves(r) {
			noteRoute(r.Context(), g.settings.Prefix+"/mcp")
			g.mcp.ServeHTTP(w, r)
			return
		}
		r = cmp.Or(g.asCheck(r), r)
		g.shareWithOrigin(w, r)
		// An odd spelling of the check could be one that the front proxy lets browsers reach.
		switch {
		case r.URL.Path == g.checkPath && r.URL.RawPath == "":
			g.check(w, r)
		case g.hasOddHost(r):
			pages.Status(http.StatusBadRequest).Refuse(w, r, http.StatusBadRequest)
		case r.Method == http.MethodOptions && g.isForScripts(r.URL.Path):
			g.answerPreflight(w, r)
		default:
			rest.ServeHTTP(w, r)
		}
	}))
}

// HandOver makes next's rules the ones that open streams must meet. Call it before next serves.
func (g *Gateway) HandOver(next *Gateway) {
	next.latest = g.latest
	g.latest.Store(next)
}

// withDecision decides a request to the proxy. It serves MCP clients and the app's preflights and bearers, and leaves the rest to next.
func (g *Gateway) withDecision(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		d := g.decide(r)
		noteRoute(r.Context(), d.Route.Name())
		r = r.WithContext(context.WithValue(r.Context(), decisionKey{}, d))
		switch {
		case g.isUnderPrefix(r.URL.Path):
			next.ServeHTTP(w, r)
		case d.Door.MCP:
			g.forwardMCP(w, r, d)
		case g.passesAsPreflight(r, d):
			g.forwardPreflight(w, r, d)
		case !g.serveBearer(w, r, d.Public, g.forward):
			next.ServeHTTP(w, r)
		}
	})
}

// signedIn returns the request's user, or nil for a guest.
func (g *Gateway) signedIn(ctx context.Context) *person {
	if p, ok := ctx.Value(bearerKey{}).(*person); ok {
		return p
	}
	if a, ok := g.Flows.Account(ctx); ok {
		p, requests := g.person(a, ""), bridge.Open(g.Sessions)
		current, _ := requests.Current(ctx)
		p.session = requests.Engine().ID(current.Key)
		return p
	}
	return nil
}

// here returns the address to bring the browser back to.
func (g *Gateway) here(r *http.Request) string {
	host := g.host(r)
	if host != g.public.Host && origin.Under(policy.Hostname(host), g.settings.CookieDomain) {
		return g.public.Scheme + "://" + host + r.URL.RequestURI()
	}
	return r.URL.RequestURI()
}

// returnAddress is here, or for a check the address that it is about.
func (g *Gateway) returnAddress(r *http.Request) string {
	if r.URL.Path != g.checkPath {
		return g.here(r)
	}
	if urls, _ := g.originals(r); len(urls) > 0 { // a check that names none has no way back
		return urls[0].String()
	}
	return ""
}

func (g *Gateway) demandSignIn(w http.ResponseWriter, r *http.Request) {
	if g.canRedirect(r) {
		w.Header().Del("Retry-After")
		pages.Redirect(w, http.StatusFound, g.Flows.LoginURL(g.here(r)))
		return
	}
	g.unauthorized(w, r)
}

func (g *Gateway) unauthorized(w http.ResponseWriter, r *http.Request) {
	g.challenge(w, r)
	m := pages.Status(http.StatusUnauthorized)
	m.Links = []pages.Link{{Text: "Sign in", URL: g.Flows.LoginURL("")}}
	m.Refuse(w, r, http.StatusUnauthorized)
}

func (g *Gateway) forbid(w http.ResponseWriter, r *http.Request) {
	account := "Your account"
	if p := g.signedIn(r.Context()); p != nil {
		account = "The account " + cmp.Or(p.claimed.Email, p.claimed.Username, p.Subject)
	}
	pages.Message{
		Title: "No access", Text: account + " is not allowed on this page. Ask whoever runs this site, or use another account.",
		Links: []pages.Link{pages.AnotherAccount(g.Flows.LoginURL(g.returnAddress(r))), {Text: "Sign out", URL: g.ownURL("/logout")}},
	}.Refuse(w, r, http.StatusForbidden)
}

func (g *Gateway) ownURL(route string) string {
	return g.public.Scheme + "://" + g.public.Host + g.settings.Prefix + route
}

func (g *Gateway) warn(ctx context.Context, reason string, err error) {
	g.events.Emit(ctx, event.Event{Kind: event.Warning, Reason: reason, Err: err})
}
