// Package gateway is the binary's public side: a reverse proxy, and a check for
// other proxies, in front of an app in any language.
//
// It has no rule of its own. Both modes make a [visit] of a request, and then take the same steps:
//
//	package policy     says what its route asks for
//	enter.go           finds its credential, and has package admission say who is there
//	pass.go            does so for a pass, and holds the visit to its bounds
//	judge.go           sees whether that is enough for the route, and words each refusal
//	proxy.go, check.go pass it on, or tell the front proxy to
//	errorpage.go       gives a front proxy the page for a request that failed
//	stream.go          asks again for as long as its answer stays open
package gateway

import (
	"cmp"
	"context"
	"net/http"
	"net/http/httputil"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/mcp"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/policy"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/serve/logqueue"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/servicetoken"
	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/admission"
	"github.com/coatcheck/coatcheck/internal/connection"
	"github.com/coatcheck/coatcheck/internal/middleware"
	"github.com/coatcheck/coatcheck/internal/signin"
	"github.com/coatcheck/coatcheck/internal/web/clientaddr"
	"github.com/coatcheck/coatcheck/internal/web/cors"
	"github.com/coatcheck/coatcheck/internal/web/pages"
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
	mcp      *mcp.Server // nil unless a route is an MCP server's
	services *servicetoken.Source
	// cookieName is the session cookie's usual one, which starts the names of our others.
	cookieName string
	// resources are those of the MCP routes.
	resources map[*policy.Route]*mcp.Resource
	// latest has the rules of today. All the gateways of a server share it, so that an old one keeps no other alive.
	latest *atomic.Pointer[Gateway]
}

// Parts are what a gateway works with.
type Parts struct {
	Sessions  *middleware.Manager
	Gate      *admission.Gate
	Flows     *signin.Flows
	Vault     *connection.Vault
	Transport http.RoundTripper
	// Draining ends when the server begins to stop. Streams are then closed.
	Draining context.Context
	// AuditLog, while it is stalled, keeps connections' tokens from being handed out. It may be nil.
	AuditLog *logqueue.Queue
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
	onlyForClients := func(r config.Route) bool { return r.MCP && !r.AppPasses }
	if len(s.SignIns()) == 0 && slices.ContainsFunc(s.Routes, onlyForClients) {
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

// Compile returns the policy of s, with its files of addresses opened.
func Compile(s *config.Settings, events event.Handler) (*policy.Policy, error) {
	return policy.Compile(s, addressFiles{}.opener(events))
}

// Allow is for [admission.Config]. It logs why it refuses.
func (g *Gateway) Allow(a *admission.Account, isBearer bool) bool {
	who := g.policy.Person(a.Provider, &a.Identity, isBearer)
	if g.policy.Admits(&who) {
		return true
	}
	why := g.policy.WhyRefused(&who, &a.Identity)
	g.events.Emit(context.Background(), event.Event{Kind: event.Warning, Reason: "not_allowed", Provider: a.Provider, User: a.User(), Err: why})
	return false
}

// Handler returns the handler of the public listener.
func (g *Gateway) Handler(parts Parts) http.Handler {
	g.Parts, g.proxy = parts, g.newProxy()
	cookie, _ := g.Sessions.Cookie() // package signin has checked it
	g.cookieName = cookie.Name
	g.services = &servicetoken.Source{Vault: g.Vault, AuditLog: g.AuditLog, Transport: g.Transport}
	g.startMCP()
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w = pages.OfSite(w, g.settings.SiteName)
		v := &visit{method: r.Method, check: g.questionOf(r)}
		r = r.WithContext(context.WithValue(r.Context(), visitKey{}, v))
		if g.Observe != nil {
			recording := &recorder{ResponseWriter: w, began: time.Now()}
			defer g.report(r, v, recording)
			w = recording
		}
		g.serve(w, r, v)
	})
}

func (g *Gateway) serve(w http.ResponseWriter, r *http.Request, v *visit) {
	if g.mcp != nil && g.mcp.Serves(r) {
		v.check, v.own = nil, g.settings.Prefix+"/mcp"
		g.mcp.ServeHTTP(w, r)
		return
	}
	g.shareWithOrigin(w, r, v)
	switch {
	case v.check != nil:
		g.serveCheck(w, r, v)
	case g.hasOddHost(r):
		pages.Status(http.StatusBadRequest).Refuse(w, r, http.StatusBadRequest)
	case r.Method == http.MethodOptions && g.isForScripts(r.URL.Path):
		cors.AnswerPreflight(w, r)
	case g.compat && g.serveCompat(w, r, v):
	case g.Flows.Serves(r.URL.Path):
		g.Flows.ServeHTTP(w, r)
	default:
		g.serveProxy(w, r, v)
	}
}

// startMCP gives each MCP route its resource, if there is any.
func (g *Gateway) startMCP() {
	var resources []*mcp.Resource
	g.resources = map[*policy.Route]*mcp.Resource{}
	for _, r := range g.policy.Routes {
		if !r.MCP {
			continue
		}
		address := g.onOurOrigin(url.URL{Host: cmp.Or(r.Host, g.public.Host), Path: r.Path})
		d := g.policy.AtMCPRoute(r, g.public.Host)
		g.resources[r] = mcp.NewResource(*address, r, func(a *admission.Account) bool {
			return d.Admits(new(g.policy.Person(a.Provider, &a.Identity, false)))
		})
		resources = append(resources, g.resources[r])
	}
	if resources != nil {
		g.mcp = mcp.New(mcp.Config{
			Public: g.public, Prefix: g.settings.Prefix, Settings: g.settings.MCP, Resources: resources,
			Sessions: g.Sessions, Gate: g.Gate, Flows: g.Flows, Services: g.services, Host: g.host, Draining: g.Draining,
		})
	}
}

// HandOver makes next's rules the ones that open streams must meet, and gives it what g has learnt. Call it before next serves.
func (g *Gateway) HandOver(next *Gateway) {
	if g.mcp != nil && next.mcp != nil {
		g.mcp.HandOver(next.mcp)
	}
	next.latest = g.latest
	g.latest.Store(next)
}

// onOurOrigin gives u the scheme and port that browsers use. A front proxy may
// itself be behind the one that has TLS, and may not know them.
func (g *Gateway) onOurOrigin(u url.URL) *url.URL {
	u.Scheme = g.public.Scheme
	if u.Port() == "" && g.public.Port() != "" {
		u.Host = strings.TrimSuffix(u.Host, ":") + ":" + g.public.Port()
	}
	return &u
}

func (g *Gateway) ownURL(route string) string {
	return g.public.Scheme + "://" + g.public.Host + g.settings.Prefix + route
}

func (g *Gateway) isUnderPrefix(path string) bool {
	return strings.HasPrefix(path, g.settings.Prefix+"/") || path == g.settings.Prefix
}

func (g *Gateway) warn(ctx context.Context, reason string, err error) {
	g.events.Emit(ctx, event.Event{Kind: event.Warning, Reason: reason, Err: err})
}
