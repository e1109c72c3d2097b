package oauth2proxy

import (
	"cmp"
	"maps"
	"net/url"
	"regexp"
	"regexp/syntax"
	"slices"
	"strconv"
	"strings"
)

// A skip is a rule by which guests pass.
type skip struct {
	method  string // "" for all
	pattern string // a regular expression, found anywhere in the path
	// negated is whether it is for the paths that do not match.
	negated bool
}

func (s skip) methods() []string { return strings.Fields(s.method) }

// convertRoutes joins two things that oauth2-proxy decides apart: where a request
// goes, and whether a guest may send it. Our first matching pattern decides both.
func (c *converter) convertRoutes() {
	upstreams, skips := c.upstreams(), c.skips()
	exact := exactPaths(upstreams)
	paths := slices.Sorted(maps.Keys(exact))
	only := func(path string) string { return "^" + regexp.QuoteMeta(path) + "$" }

	for _, s := range skips {
		if len(paths) == 0 {
			break
		}
		pattern := regexp.MustCompile(s.pattern) // skips has parsed it
		for _, path := range paths {
			if pattern.MatchString(path) != s.negated {
				c.addRoute(route{Pattern: only(path), Methods: s.methods(), Public: true, Upstream: exact[path]})
			}
		}
	}
	for _, s := range skips {
		if !s.negated {
			c.addRoute(route{Pattern: anchor(s.pattern), Methods: s.methods(), Public: true})
		}
	}
	for _, path := range paths {
		c.addRoute(route{Pattern: only(path), Upstream: exact[path]})
	}
	for _, s := range skips {
		if s.negated {
			c.addRoute(route{Pattern: s.pattern, Methods: s.methods()})
			c.addRoute(route{Pattern: "^/.*", Methods: s.methods(), Public: true})
		}
	}
	c.out.Upstream = upstreams["/"]
	for _, path := range slices.Sorted(maps.Keys(upstreams)) {
		if path != "/" && strings.HasSuffix(path, "/") {
			c.addRoute(route{Path: path, Upstream: upstreams[path]})
		}
	}
}

// addRoute leaves out a route that an earlier one hides.
func (c *converter) addRoute(r route) {
	everyMethod := routeKey{path: r.Path, pattern: r.Pattern}
	key := routeKey{r.Path, r.Pattern, strings.Join(r.Methods, " ")}
	if c.routed[key] || c.routed[everyMethod] || !c.fits(r.Path, r.Pattern, key.methods, r.Upstream) {
		return
	}
	c.routed[key] = true
	c.out.Routes = append(c.out.Routes, r)
	if len(r.Methods) > 0 {
		c.out.MethodOverride = new(false) // oauth2-proxy goes by the request's own method alone
	}
}

// A routeKey is what a route matches.
type routeKey struct{ path, pattern, methods string }

// anchor returns a pattern that matches the same paths, and starts with ^ as a public one must.
func anchor(pattern string) string {
	if parsed, err := syntax.Parse(pattern, syntax.Perl); err == nil && isAnchored(parsed) {
		return pattern
	}
	if _, err := syntax.Parse(pattern+`\E`, syntax.Perl); err == nil {
		pattern += `\E` // it ends inside \Q, which would quote our bracket
	}
	return "^(?s:.*)(?:" + pattern + ")"
}

func isAnchored(re *syntax.Regexp) bool {
	switch re.Op {
	case syntax.OpConcat:
		return isAnchored(re.Sub[0])
	case syntax.OpAlternate:
		return !slices.ContainsFunc(re.Sub, func(sub *syntax.Regexp) bool { return !isAnchored(sub) })
	default:
		return re.Op == syntax.OpBeginText
	}
}

// upstreams returns them by the path that they serve. They lose that path, since ours would stand in for the matched one.
func (c *converter) upstreams() map[string]string {
	byPath := map[string]string{}
	for i, address := range c.list("upstreams") {
		u, err := url.Parse(strings.TrimSpace(address))
		if err != nil {
			u = new(url.URL)
		}
		path, target := cmp.Or(u.Path, "/"), u.Scheme+"://"+u.Host
		switch u.Scheme {
		case "http", "https":
			c.proxies = true
			if u.User != nil || u.RawQuery != "" {
				c.note("upstreams", "the password or query of number %d is left out. Put a credential under headers.", i+1)
			}
		case "static":
			path = "/"
			if _, err := strconv.Atoi(u.Host); err != nil {
				target = "static://200"
			}
		case "file", "unix":
			if u.Path != "/dev/null" { // which is a common way to say "none"
				c.note("upstreams", "number %d is not carried over: we serve no files, and reach no Unix socket. Serve it over HTTP, and add a route.", i+1)
			}
			if len(u.Fragment) < 2 {
				continue
			}
			path, target = u.Fragment, "static://404" // and not another app
		default:
			c.block("upstreams", "number %d must be like http://127.0.0.1:8080/.", i+1)
			continue
		}
		if byPath[path] != "" {
			c.block("upstreams", "two are for the path %.80q. Remove one.", path)
		}
		byPath[path] = target
	}
	return byPath
}

// exactPaths returns the upstream of each single path that our routes by path would send elsewhere.
// For oauth2-proxy, /api is only itself, and is not under /api/.
func exactPaths(upstreams map[string]string) map[string]string {
	exact := map[string]string{}
	for path, target := range upstreams {
		bare, isFolder := strings.CutSuffix(path, "/")
		if !isFolder {
			exact[path] = target
			continue
		}
		if upstreams[bare] != "" {
			continue
		}
		for end := len(bare); end > 0; end-- {
			if bare[end-1] == '/' && upstreams[bare[:end]] != "" {
				exact[bare] = upstreams[bare[:end]]
				break
			}
		}
	}
	return exact
}

var (
	methodEnd = regexp.MustCompile(`!?=`)
	isMethod  = regexp.MustCompile(`^([A-Z][A-Z-]*)?$`).MatchString
)

func (c *converter) skips() (all []skip) {
	size := 0
	add := func(key, method, pattern string, negated bool) {
		parsed, err := syntax.Parse(pattern, syntax.Perl)
		if err != nil {
			c.block(key, "%.80q is no regular expression.", pattern)
			return
		}
		size += steps(parsed)
		// A request would have to match both to need a sign-in, and a route has one pattern.
		overlaps := func(s skip) bool {
			sharesMethod := s.method == "" || method == "" || s.method == method
			return s.negated && sharesMethod
		}
		switch {
		case size > maxPatternSteps:
			c.block(key, "with %.80q, the rules are too large to compile. Write + or * in place of a count such as {1000}.", pattern)
		case !isMethod(method) || pattern != strings.TrimSpace(pattern):
			c.note(key, "%.80q is left out: write it like GET=^/path, with no spaces.", method+"="+pattern)
		case negated && slices.ContainsFunc(all, overlaps):
			c.note(key, "%.80q is left out, since only one != rule can apply to a method. Join them into one.", method+"!="+pattern)
		default:
			all = append(all, skip{method, cmp.Or(pattern, "^/"), negated})
		}
	}
	for _, pattern := range c.exact("skip_auth_regex") {
		add("skip_auth_regex", "", pattern, false)
	}
	for _, rule := range c.exact("skip_auth_routes") {
		if parts := methodEnd.Split(rule, 2); len(parts) == 2 {
			add("skip_auth_routes", strings.ToUpper(parts[0]), parts[1], strings.Contains(rule, "!="))
		} else {
			add("skip_auth_routes", "", rule, false)
		}
	}
	if c.isOn("skip_auth_preflight") {
		c.out.PassPreflight = true
		add("skip_auth_preflight", "OPTIONS", "^/", false) // it passes those that are no preflight too
	}
	return all
}

// convertHeaders keeps tokens to the side that had them: the app's request, or the answer to a check.
func (c *converter) convertHeaders() {
	if c.text("pass_host_header") == "false" {
		c.out.PassHostHeader = new(false)
	}
	answersWithUser := slices.Contains(c.values["set_xauthrequest"], "true")
	userHeader := "X-Auth-Request-User"
	if c.proxies {
		userHeader = "X-Forwarded-User"
		c.out.PassAccessToken, c.out.PassIDToken = c.isOn("pass_access_token"), c.isOn("pass_authorization_header")
		answeredWithAccessToken := answersWithUser && c.out.PassAccessToken
		if c.isOn("set_authorization_header") || answeredWithAccessToken {
			c.note("set_authorization_header, set_xauthrequest", "with an upstream, our answers hold no tokens. If a front proxy needs them from the check, remove the upstream.")
		}
	} else {
		c.out.PassAccessToken, c.out.PassIDToken = answersWithUser && c.isOn("pass_access_token"), c.isOn("set_authorization_header")
	}
	namesUser := c.proxies || answersWithUser
	userIsLogin := c.kind == "github" || c.kind == "gitlab" // where ours is a number
	switch {
	case c.proxies && c.isOn("prefer_email_to_user"):
		c.out.Headers = map[string]string{userHeader: "{email}"}
	case namesUser && userIsLogin:
		c.out.Headers = map[string]string{userHeader: "{claim.preferred_username}"}
	}
	// We do not guess the proxy: it would also be believed about the path, which oauth2-proxy took from nobody.
	needsProxy := c.out.PassAccessToken || c.out.PassIDToken || c.out.Headers != nil
	if needsProxy && !c.proxies && len(c.out.TrustedProxies) == 0 {
		c.note("reverse_proxy", `a check gives tokens and headers only to a trusted proxy, and the server does not start without one. `+
			`Add "trusted_proxy: [ADDRESS]", with your proxy's address. Skip rules then go by its X-Forwarded-Uri, so it must not pass on a client's.`)
	}
}
