package gateway

import (
	"cmp"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/policy"
	"github.com/coatcheck/coatcheck/internal/web/pages"
	"github.com/coatcheck/coatcheck/provider"
)

// maxOriginals is how many URLs one check may name.
const maxOriginals = 3

// originals returns the URLs that a check is about, as far as we believe it. Each proxy sets one
// kind of header and lets the client's other kinds through, and we cannot tell
// which is which. So the request must satisfy the routes of all of them.
func (g *Gateway) originals(r *http.Request) (urls []*url.URL, err error) {
	if repeated := repeatOf(r); repeated != nil && repeated.url != nil {
		return []*url.URL{g.complete(r, *repeated.url)}, nil
	}
	var alternatives []*url.URL
	for _, name := range [...]string{"X-Original-Url", "X-Forwarded-Uri", "X-Original-Uri"} {
		for _, text := range r.Header[name] {
			if !g.proxies.Sent(r) {
				return nil, errUntrusted
			}
			u, err := url.ParseRequestURI(text)
			// A proxy builds this from the client's Host, where a ? would hide the path and an @ the host.
			if err != nil || !strings.HasPrefix(u.Path, "/") || u.User != nil || !policy.IsPlainHost(u.Host) || len(urls) == maxOriginals {
				return nil, errors.New("the proxy's " + name + " is not one valid address")
			}
			// A proxy that passes the browser's Host may let the client write X-Forwarded-Host.
			if u.Host == "" && r.Host != g.host(r) && g.isOurHost(r.Host) {
				alternatives = append(alternatives, &url.URL{Host: r.Host, Path: u.Path, RawPath: u.RawPath, RawQuery: u.RawQuery})
			}
			urls = append(urls, g.complete(r, *u))
		}
	}
	if urls == nil {
		return nil, errNoURL
	}
	return append(urls, alternatives...), nil
}

// complete gives u the scheme, host and port that the browser used.
func (g *Gateway) complete(r *http.Request, u url.URL) *url.URL {
	// The proxy may itself be behind the one that has TLS, and may not know the port.
	u.Scheme, u.Host = g.public.Scheme, cmp.Or(u.Host, g.host(r))
	if u.Port() == "" && g.public.Port() != "" {
		u.Host = strings.TrimSuffix(u.Host, ":") + ":" + g.public.Port()
	}
	return &u
}

// claimedMethods returns the methods that a check says it is about. As with URLs, some may be the client's word.
func claimedMethods(r *http.Request) []string {
	if repeated := repeatOf(r); repeated != nil && repeated.url != nil {
		return []string{repeated.method}
	}
	return slices.Compact(slices.Concat(r.Header["X-Forwarded-Method"], r.Header["X-Original-Method"]))
}

var (
	errUntrusted   = errors.New("a check names its URL, but does not come from a --trusted-proxy, so the routes' rules cannot be applied")
	errSecretsKept = errors.New("a check does not come from a --trusted-proxy, so its answer has no tokens and no configured headers")
	errOddHost     = errors.New("a check's host is not one name with at most a port, so the routes' rules cannot be applied")
	errNoURL       = errors.New("a check has neither X-Original-URL nor X-Forwarded-Uri, so the routes' rules cannot be applied")
)

// decideCheck returns how to treat the request that a check is about, and its URL if we know that.
// An error means that it may be under rules that we cannot apply.
func (g *Gateway) decideCheck(r *http.Request) (d *decision, original *url.URL, err error) {
	urls, err := g.originals(r)
	if err != nil {
		unnamed := errors.Is(err, errNoURL) || errors.Is(err, errUntrusted)
		if unnamed && !g.policy.HasGuards() {
			err = nil
		}
		return &decision{Decision: g.policy.DecideBlind(g.host(r))}, nil, err
	}
	request := policy.Request{Host: urls[0].Host, URL: urls[0], Methods: claimedMethods(r), Header: r.Header}
	d = &decision{Decision: g.policy.Decide(request)}
	for _, u := range urls[1:] {
		request.Host, request.URL = u.Host, u
		d.Merge(g.policy.Decide(request))
	}
	// oauth2-proxy reads only this header, so a proxy that was set up for it may let a client write the others.
	if g.compat && repeatOf(r) == nil && r.Header["X-Forwarded-Uri"] == nil {
		d.Public = false
	}
	return d, urls[0], nil
}

// check answers a front proxy that asks whether to let a request through.
func (g *Gateway) check(w http.ResponseWriter, r *http.Request) {
	d, original, undecided := g.decideCheck(r)
	g.noteCheck(r, d, original)
	extra, malformed := g.policy.QueryRules(r.URL.RawQuery)
	malformed = cmp.Or(malformed, g.findForged(r.Header))
	if g.hasOddHost(r) {
		malformed = errOddHost
	}
	answer := func(w http.ResponseWriter, r *http.Request) { g.answerCheck(w, r, d, extra, undecided) }
	switch {
	case malformed != nil:
		g.warn(r.Context(), "check", malformed)
		g.forbid(w, r)
	case d.Refusal != nil:
		refuseAddress(w, r, d.Refusal, true)
	case d.Door.MCP:
		g.checkMCP(w, r, d, original, answer)
	case g.passesAsPreflight(r, d):
		d.Public = true
		g.passCheck(w, r, nil, d)
	default:
		route := d.session()
		if g.compat {
			route.AllowCrossOrigin = true
		} else {
			r = asOriginal(r, original)
		}
		if !g.serveBearer(w, r, d.Public, answer) {
			g.Sessions.RouteHandler(route, g.Flows.Handler(http.HandlerFunc(answer))).ServeHTTP(w, r)
		}
	}
}

// asOriginal gives a check the method and host that the CSRF defence must go by.
// A method is believed from anyone, trusted proxy or not, since it can only get a request refused.
func asOriginal(r *http.Request, original *url.URL) *http.Request {
	r = r.WithContext(r.Context())
	for _, method := range claimedMethods(r) {
		if method != "" && slices.Contains([]string{http.MethodGet, http.MethodHead, http.MethodOptions}, r.Method) {
			r.Method = method
		}
	}
	if original != nil {
		r.Host = original.Host
	}
	return r
}

// answerCheck applies the rules, once it is known who is there. Extra are those in the check's query.
func (g *Gateway) answerCheck(w http.ResponseWriter, r *http.Request, d *decision, extra []*policy.Rules, undecided error) {
	p := g.signedIn(r.Context())
	takesGuests := d.Public && extra == nil
	refuses := func(rules *policy.Rules) bool { return !rules.Admit(&p.Person) }
	switch {
	case p == nil && !takesGuests:
		g.refuseCheck(w, r)
	case undecided != nil:
		g.warn(r.Context(), "check", undecided)
		g.forbid(w, r)
	case p != nil && !d.Admits(&p.Person), slices.ContainsFunc(extra, refuses):
		g.forbid(w, r)
	case g.isTooOld(r.Context(), d):
		g.demandFreshSignIn(w, r, d)
	default:
		g.passCheck(w, r, p, d)
	}
}

var noStore = []string{"no-store"}

func (g *Gateway) passCheck(w http.ResponseWriter, r *http.Request, p *person, d *decision) {
	var t *provider.Token
	withSecrets := g.mayGiveSecrets(r)
	if withSecrets {
		var err error
		t, err = g.tokens(r.Context(), p, d)
		if err != nil {
			g.fail(w, r, d, err)
			return
		}
	} else if g.browsersCannotAsk(r) && g.needsSecrets {
		g.warn(r.Context(), "check", errSecretsKept)
	}
	h := w.Header()
	unshare(h)
	// Each configured header is there, if only empty, so that the front proxy overwrites a client's own.
	for name := range g.policy.HeaderNames() {
		h[name] = []string{""}
	}
	if g.mcp != nil {
		h[checkNames.client] = []string{""}
	}
	setsAuthorization := d.Door.MCP || d.Route.Headers.SetAuthorization()
	if setsAuthorization {
		h["Authorization"] = []string{""}
	}
	g.identify(h, &checkNames, p, t)
	if p != nil && withSecrets {
		g.fill(r.Context(), h, d.Route.Headers, p, t)
	}
	if d.call != nil {
		identifyClient(h, &checkNames, d.call)
	}
	if !setsAuthorization && g.returnsAuthorization(r) {
		h["Authorization"] = r.Header["Authorization"]
	}
	h["Cache-Control"] = noStore
	// Unless the route is public, the front proxy is to keep its pages out of caches.
	h["X-Auth-Request-Public"] = []string{strconv.FormatBool(d.Public)}
	switch {
	case repeatOf(r) != nil: // Envoy takes only 200 for a yes
		w.WriteHeader(cmp.Or(d.Door.To.Status, http.StatusOK))
	case g.compat:
		w.WriteHeader(http.StatusAccepted)
	}
}

// returnsAuthorization reports whether the answer is to repeat the client's own Authorization.
// A proxy asks for that so that it can always overwrite the header, whatever our settings are.
func (g *Gateway) returnsAuthorization(r *http.Request) bool {
	asked := r.Header["Authorization"] != nil && r.URL.Query().Get("keep_authorization") == "1"
	return asked && !g.settings.PassIDToken && g.browsersCannotAsk(r)
}

// refuseCheck says that nobody is signed in. For a page load, Location says
// where to send the browser. A proxy that can only pass our answer on asks,
// with redirect=1, for that to be a redirect.
func (g *Gateway) refuseCheck(w http.ResponseWriter, r *http.Request) {
	w.Header().Del("Retry-After")
	if g.canRedirect(r) {
		returnTo := g.returnAddress(r)
		if r.URL.Query().Get("redirect") == "1" {
			pages.Redirect(w, http.StatusFound, g.Flows.LoginURL(returnTo))
			return
		}
		w.Header().Set("Location", g.Flows.LoginURL(returnTo))
	}
	g.unauthorized(w, r)
}
