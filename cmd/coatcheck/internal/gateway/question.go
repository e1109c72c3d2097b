package gateway

import (
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/policy"
	"github.com/coatcheck/coatcheck/internal/middleware"
)

// A question is what a front proxy asks the check.
//
// Most name the request in headers. Envoy repeats it, with the check's path in front, or with nothing
// in front to an upstream like static://200. Traefik can name it, and ask that upstream for /.
type question struct {
	// elsewhere is whether it came to another path than the check's own, and repeated is the request that came there, if any.
	elsewhere bool
	repeated  *url.URL
	// query has the proxy's options. It is "" where it would be the client's.
	query string
	// redirects is whether the proxy gives our refusal to the browser as it is.
	redirects bool
	// wantsErrorPage is whether the request has failed already, and the proxy only asks what to show.
	wantsErrorPage bool

	// original is the address that it is about, if we know that.
	original *url.URL
	// methods are those that it is said to have. As with addresses, some may be the client's word.
	methods []string
	// rules are those in the query.
	rules []*policy.Rules
}

// questionOf returns nil unless r is a check.
func (g *Gateway) questionOf(r *http.Request) *question {
	// An odd spelling of the check could be one that the front proxy lets browsers reach.
	if r.URL.Path == g.checkPath && r.URL.RawPath == "" {
		redirects := r.URL.RawQuery != "" && r.URL.Query().Get("redirect") == "1"
		return &question{query: r.URL.RawQuery, redirects: redirects, methods: namedMethods(r)}
	}
	if r.URL.Path == g.settings.Prefix+errorRoute {
		return &question{query: r.URL.RawQuery, redirects: true, wantsErrorPage: true, methods: namedMethods(r)}
	}
	if !g.checksOnly {
		return nil
	}
	target, appended := strings.CutPrefix(r.RequestURI, g.checkPath+"/")
	switch {
	case appended:
		target = "/" + target
	case g.compat && r.URL.Path == "/ping":
		return nil
	// A front proxy that sends us /auth/* may read /AUTH/x or /x/../auth/x as that too, and a browser must get no token.
	case g.static() && !policy.MayBeUnder(r.URL.Path, g.settings.Prefix):
		target = policy.RawPath(r.URL) + "?" + r.URL.RawQuery
	default:
		return nil
	}
	u, err := url.ParseRequestURI(strings.TrimSuffix(target, "?"))
	switch {
	case err != nil || !strings.HasPrefix(u.Path, "/"):
		return nil
	case !appended && u.Path == "/" && r.Header.Get("X-Forwarded-Uri") != "":
		return &question{elsewhere: true, redirects: true, methods: namedMethods(r)}
	default:
		return &question{elsewhere: true, redirects: true, repeated: u, methods: []string{r.Method}}
	}
}

func namedMethods(r *http.Request) []string {
	return slices.Compact(slices.Concat(r.Header["X-Forwarded-Method"], r.Header["X-Original-Method"]))
}

// static reports whether every request that is not for our own routes is a check.
func (g *Gateway) static() bool { return g.checksOnly && g.policy.Default().To.Status != 0 }

var (
	errUntrusted = errors.New("a check names its URL, but does not come from a --trusted-proxy, so the routes' rules cannot be applied")
	errNoURL     = errors.New("a check has neither X-Original-URL nor X-Forwarded-Uri, so the routes' rules cannot be applied")
)

// maxOriginals is how many URLs one check may name.
const maxOriginals = 3

// originals returns the URLs that a check is about, as far as we believe it. Each proxy sets one
// kind of header and lets the client's other kinds through, and we cannot tell
// which is which. So the request must satisfy the routes of all of them.
func (g *Gateway) originals(r *http.Request, q *question) (urls []*url.URL, err error) {
	complete := func(u url.URL) *url.URL {
		if u.Host == "" {
			u.Host = g.host(r)
		}
		return g.onOurOrigin(u)
	}
	if q.repeated != nil {
		return []*url.URL{complete(*q.repeated)}, nil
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
			urls = append(urls, complete(*u))
		}
	}
	if urls == nil {
		return nil, errNoURL
	}
	return append(urls, alternatives...), nil
}

// decideCheck sets how to treat the request that a check is about. An error means that it may be under rules that we cannot apply.
func (g *Gateway) decideCheck(r *http.Request, v *visit) error {
	q := v.check
	v.host = r.Host
	// A method is believed from anyone, trusted proxy or not, since it can only get a request refused.
	for _, method := range q.methods {
		if method != "" && !g.compat && middleware.IsSafe(v.method) {
			v.method = method
		}
	}
	urls, err := g.originals(r, q)
	if err != nil {
		v.Decision = g.policy.DecideBlind(g.host(r))
		unnamed := errors.Is(err, errNoURL) || errors.Is(err, errUntrusted)
		if unnamed && !g.policy.HasGuards() {
			return nil
		}
		return err
	}
	q.original, v.host = urls[0], urls[0].Host
	request := policy.Request{Host: urls[0].Host, URL: urls[0], Methods: q.methods, Header: r.Header}
	v.Decision = g.policy.Decide(request)
	for _, u := range urls[1:] {
		request.Host, request.URL = u.Host, u
		v.Merge(g.policy.Decide(request))
	}
	// oauth2-proxy reads only this header, so a proxy that was set up for it may let a client write the others.
	if g.compat && !q.elsewhere && r.Header["X-Forwarded-Uri"] == nil {
		v.Public = false
	}
	return nil
}
