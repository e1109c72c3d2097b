package gateway

import (
	"context"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/policy"
)

// Some proxies do not name the request in headers. Envoy repeats it, with the
// check's path in front, or with nothing in front to an upstream like static://200.
// Traefik names it, but asks that upstream for /.

// A repeat is a check that came in one of those ways.
type repeat struct {
	// url is nil if headers name the request.
	url    *url.URL
	method string
}

type repeatKey struct{}

func repeatOf(r *http.Request) *repeat {
	repeated, _ := r.Context().Value(repeatKey{}).(*repeat)
	return repeated
}

// asCheck returns r as a request for the check if it is one of those, and otherwise nil.
func (g *Gateway) asCheck(r *http.Request) *http.Request {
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
	case g.static() && !g.isUnderPrefix(r.URL.Path) && !policy.MayBeUnder(r.URL.Path, g.settings.Prefix):
		target = policy.RawPath(r.URL) + "?" + r.URL.RawQuery
	default:
		return nil
	}
	u, err := url.ParseRequestURI(strings.TrimSuffix(target, "?"))
	if err != nil || !strings.HasPrefix(u.Path, "/") {
		return nil
	}
	repeated := &repeat{u, r.Method}
	if !appended && u.Path == "/" && r.Header.Get("X-Forwarded-Uri") != "" {
		repeated = new(repeat)
	}
	check := r.WithContext(context.WithValue(r.Context(), repeatKey{}, repeated))
	// The query is the client's, so it has no say. These proxies give our refusal to the browser as it is.
	check.URL = &url.URL{Path: g.checkPath, RawQuery: "redirect=1"}
	return check
}

// static reports whether every request that is not for our own routes is a check.
func (g *Gateway) static() bool { return g.checksOnly && g.policy.Default().To.Status != 0 }

func (g *Gateway) isUnderPrefix(path string) bool {
	return strings.HasPrefix(path, g.settings.Prefix+"/") || path == g.settings.Prefix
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
	case slices.ContainsFunc(g.policy.Routes, func(r *policy.Route) bool { return r.MCP && r.Token != "" }):
		return "the token of an mcp route"
	default:
		return ""
	}
}
