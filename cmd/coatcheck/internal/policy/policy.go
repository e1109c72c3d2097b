// Package policy decides who may send a request through the gateway, and where it goes.
// It does no I/O. [Compile] turns the settings into a [Policy], and refuses what it
// cannot make safe. [Policy.Decide] then gives each request one [Decision].
//
// It keeps one promise: adding a route never opens anything, unless that route says so
// with allow, max_age, public, mcp or allow_cross_origin. So the two questions are kept apart:
//
//   - Where a request goes is said by the first route that matches it.
//   - Who may send it is said by every route that matches it. Each allow, max_age and mcp
//     is a [Guard], which holds until a more specific route lifts it in so many words.
//
// A decision is made in these steps, each in the file of its name:
//
//	index     find the routes that the path could be on, however it is spelt
//	methods   find the methods that the app could take the request for
//	guard     work out which guards hold
//	doubt     refuse a path whose spelling leaves that in doubt
//	app       add the guards of the path that the app is to get
//
// On an MCP route, tools.go then says who may call each tool, and pass.go holds an agent to its pass.
package policy

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
)

// A Policy is the compiled routes and rules. It is safe for concurrent use.
type Policy struct {
	// Allow and Require are the site's own rules. Require is nil if there are none.
	Allow, Require *Rules
	// Routes are as configured, and end with the default one.
	Routes []*Route

	providers map[string]config.Provider
	ownPasses config.Passes
	parser    ruleParser
	index     index
	// apps has the guards of each upstream, by the path that it gets.
	apps map[string]*tree[appGuard]
	// methods are all that some route names.
	methods        []string
	methodOverride bool
	// headers are the configured ones of all routes, by their plain names.
	headers map[string]string

	hasGuards, hasHosts, allPublic bool
}

// Compile checks the routes and rules of s, whose single entries have been checked.
func Compile(s *config.Settings, open OpenList) (p *Policy, err error) {
	p = &Policy{
		providers: s.Providers, ownPasses: s.Passes, parser: ruleParser{s.Providers, s.SignIns(), open}, methodOverride: s.MethodOverride,
		index: index{}, apps: map[string]*tree[appGuard]{}, headers: map[string]string{},
	}
	p.Allow, err = p.parser.parse(s.Allow)
	if err != nil {
		return nil, s.Errorf("allow", "%w", err)
	}
	p.Require, err = p.parser.parse(s.Require)
	if err != nil {
		return nil, s.Errorf("require", "%w", err)
	}
	everywhere, err := parseHeaders(s.Headers)
	if err == nil && slices.ContainsFunc(everywhere, func(h Header) bool { return h.services() != nil }) {
		err = errors.New("a service's token goes to one upstream: give {token.NAME} under the headers of the route that has that token")
	}
	if err != nil {
		return nil, s.Errorf("headers", "%w", err)
	}
	site, err := newDestination(&config.Route{Path: "/"}, s.Upstream)
	if err != nil {
		return nil, s.Errorf("upstream", "%w", err)
	}
	for i, c := range append(slices.Clip(s.Routes), config.Route{Path: "/"}) {
		r, err := p.newRoute(c, i, everywhere, site)
		if err != nil {
			return nil, s.RouteErrorf(i, "%w", err)
		}
		p.add(r)
	}
	seen := map[appGuardKey]bool{}
	for i, r := range p.Routes {
		above := p.index.enclosing(r)
		if err := checkNesting(r, above); err != nil {
			return nil, s.RouteErrorf(i, "%w", err)
		}
		p.guardApps(r, above, seen)
	}
	p.allPublic = p.isAllPublic()
	return p, nil
}

func (p *Policy) add(r *Route) {
	p.Routes = append(p.Routes, r)
	p.index.add(r)
	p.hasGuards = p.hasGuards || r.isGuarded()
	p.hasHosts = p.hasHosts || r.Host != ""
	for _, method := range r.Methods {
		if !slices.Contains(p.methods, method) {
			p.methods = append(p.methods, method)
		}
	}
	trusted := r.Headers
	if r.MCP {
		trusted = slices.Concat(trusted, r.TokenHeaders)
	}
	for _, h := range trusted {
		// Authorization is the client's own, except on a route that sets it.
		if h.Name != "Authorization" {
			p.headers[PlainName(h.Name)] = h.Name
		}
	}
}

// isAllPublic reports whether guests may send any request at all.
func (p *Policy) isAllPublic() bool {
	configured := p.Routes[:len(p.Routes)-1]
	opensAll := func(r *Route) bool { return r.Name() == "/" && r.Methods == nil }
	return slices.ContainsFunc(configured, opensAll) && !slices.ContainsFunc(configured, func(r *Route) bool { return !r.Public })
}

// checkNesting refuses a route that cannot work beneath the routes above it.
func checkNesting(r *Route, above []*Route) error {
	if r.pattern != nil {
		return nil
	}
	for _, g := range guardsAt(r, above) {
		switch {
		case g.Kind == MaxAge && r.MCP:
			return fmt.Errorf("an mcp route would inherit the max_age of %s, which its clients cannot meet: "+
				"give that only to the paths that need it, as in {path: /billing/, max_age: %s}", g.Route.Name(), g.Route.MaxAge)
		case g.Kind == MCP && g.Route != r && r.Upstream != "" && g.Route.overriddenBy(r):
			return fmt.Errorf(`it is under the mcp route %s, which takes only its clients' tokens: to let signed-in users in here, add allow: ["*"]`, g.Route.Name())
		}
	}
	return nil
}

// Default returns the route of requests that match no other.
func (p *Policy) Default() *Route { return p.Routes[len(p.Routes)-1] }

// HasGuards reports whether some route asks for more than a signed-in user.
func (p *Policy) HasGuards() bool { return p.hasGuards }

// HasHosts reports whether some route goes by the host.
func (p *Policy) HasHosts() bool { return p.hasHosts }

// NamesHost reports whether some route's host matches host.
func (p *Policy) NamesHost(host string) bool {
	if !IsPlainHost(host) {
		return false
	}
	for pattern := range hostPatterns(Hostname(host)) {
		if pattern != "" && p.index[pattern] != nil {
			return true
		}
	}
	return false
}

// Proxies reports whether some request would go to an app.
func (p *Policy) Proxies() bool {
	return slices.ContainsFunc(p.Routes, func(r *Route) bool { return r.To.URL != nil })
}

// AtMCPRoute returns the decision for a plain call to r's own address. Host is the site's.
func (p *Policy) AtMCPRoute(r *Route, host string) Decision {
	return p.Decide(Request{
		Host: cmp.Or(r.Host, host), URL: &url.URL{Path: r.Path}, Methods: []string{http.MethodPost},
		Header: http.Header{"Content-Type": {"application/json"}},
	})
}

// Hostname returns host with no port, no final dot and no capitals.
func Hostname(host string) string {
	return strings.TrimRight(Lower((&url.URL{Host: host}).Hostname()), ".")
}

// IsPlainHost reports whether host is one name or address, with at most a port
// in digits. Servers differ on what anything else means, so it could get past
// a host's route and still reach that host.
func IsPlainHost(host string) bool {
	const longestHost = 300 // DNS allows 253, and a port may follow
	name := strings.TrimSuffix(strings.TrimRight(host, "0123456789"), ":")
	if len(name) > 2 && name[0] == '[' && name[len(name)-1] == ']' {
		return strings.Trim(name[1:len(name)-1], "0123456789abcdefABCDEF:.") == ""
	}
	return len(host) <= longestHost && strings.Trim(Lower(name), "abcdefghijklmnopqrstuvwxyz0123456789.-_") == ""
}
