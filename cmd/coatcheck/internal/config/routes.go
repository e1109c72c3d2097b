package config

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"path"
	"regexp"
	"slices"
	"strings"
	"time"

	"golang.org/x/net/idna"
)

// checkRoutes tidies and checks each entry by itself. Package policy checks them together.
func (s *Settings) checkRoutes() error {
	taken := map[[4]string]bool{}
	for i := range s.Routes {
		r := &s.Routes[i]
		r.Path = cmp.Or(r.Path, "/")
		for j, method := range r.Methods {
			r.Methods[j] = strings.ToUpper(method)
		}
		if err := cmp.Or(r.tidyHost(), r.checkMatch(), r.take(taken), r.checkTools(), s.checkTokens(r), s.checkRoute(r)); err != nil {
			return s.RouteErrorf(i, "%w", err)
		}
	}
	return nil
}

// RouteErrorf is [Settings.Errorf] for the route with the given index.
func (s *Settings) RouteErrorf(i int, format string, args ...any) error {
	err := fmt.Errorf("entry %d: %w", i+1, fmt.Errorf(format, args...))
	if i < len(s.Routes) && s.Routes[i].Lines != nil {
		return fmt.Errorf("%s: routes: %w", s.Routes[i].Lines[""], err)
	}
	return s.Errorf("routes", "%w", err)
}

// tidyHost spells the host as browsers send it. One that no request can have would leave its rules unapplied.
func (r *Route) tidyHost() error {
	if r.Host == "" {
		return nil
	}
	if first, others, several := strings.Cut(r.Host, ","); several {
		return fmt.Errorf("host takes one name: write host: %q, and another entry for %q", strings.TrimSpace(first), strings.TrimSpace(others))
	}
	name, wide := strings.CutPrefix(strings.TrimRight(r.Host, "."), "*.")
	name, err := idna.New(idna.MapForLookup(), idna.StrictDomainName(false), idna.CheckHyphens(false)).ToASCII(name)
	if wide {
		name = "*." + name
	}
	if err != nil || !isHostPattern(name) {
		return errors.New(`host must be like app.example.com or "*.example.com", with no scheme, port or path`)
	}
	r.Host = name
	return nil
}

var isMethod = regexp.MustCompile(`^[A-Z][A-Z-]*$`).MatchString

// checkMatch checks what says which requests are on the route.
func (r *Route) checkMatch() error {
	isClean := path.Clean("/"+r.Path) == cmp.Or(strings.TrimSuffix(r.Path, "/"), "/")
	noMethod := r.Methods != nil && len(r.Methods) == 0
	switch {
	case !isClean || strings.ContainsAny(r.Path, `*?#%;\`):
		return fmt.Errorf("path must be like /api/, with no pattern or escape: it matches all under it. Write path: %q", plainPath(r.Path))
	case r.Pattern != "" && r.Path != "/":
		return errors.New("give a path or a pattern, and not both")
	case noMethod, slices.ContainsFunc(r.Methods, func(m string) bool { return !isMethod(m) }):
		return errors.New("methods must be like [GET, POST]")
	}
	return nil
}

// plainPath returns what the writer of an odd path is likely to have meant.
func plainPath(text string) string {
	if decoded, err := url.PathUnescape(text); err == nil {
		text = decoded
	}
	if end := strings.IndexAny(text, `*?#%;\`); end >= 0 {
		text = text[:end]
	}
	return strings.TrimSuffix(path.Clean("/"+text), "/") + "/"
}

// take notes the requests that the route is for, unless an earlier one has.
func (r *Route) take(taken map[[4]string]bool) error {
	methods := []string{""}
	if r.Methods != nil {
		methods = slices.Compact(slices.Sorted(slices.Values(r.Methods)))
	}
	for _, method := range methods {
		key := [...]string{r.Host, strings.ToLower(r.Path), r.Pattern, method}
		if taken[key] {
			return errors.New("an earlier entry has the same host and path")
		}
		taken[key] = true
	}
	return nil
}

// maxTokens is for one route. An MCP client's authorization keeps a choice for each in a cookie.
const maxTokens = 8

func (s *Settings) checkTokens(r *Route) error {
	if r.Tokens != nil && len(r.Tokens) == 0 {
		return errors.New("token is empty: name a provider, or remove it")
	}
	if len(r.Tokens) > maxTokens {
		return fmt.Errorf("token may name at most %d providers", maxTokens)
	}
	for i, name := range r.Tokens {
		switch p, known := s.Providers[name]; {
		case !known:
			return fmt.Errorf("token names %q, which is not under providers", name)
		case p.OnlyVerifies():
			return fmt.Errorf("token names %q, which has no client_id", name)
		case slices.Contains(r.Tokens[:i], name):
			return fmt.Errorf("token names %q twice", name)
		}
	}
	return nil
}

func (s *Settings) checkRoute(r *Route) error {
	hasToken := r.Tokens != nil
	switch {
	case r.Upstream != "" && !isUpstream(r.Upstream):
		return errors.New("upstream must be like http://127.0.0.1:3000, with no query or password")
	case r.Allow != nil && len(r.Allow) == 0:
		return errors.New("allow is empty: list a rule, or remove it")
	case r.AppPasses && !r.TakesPasses():
		return errors.New("app_passes is for a token or mcp route, since a pass counts nowhere else")
	case r.MCP:
		return r.checkMCP(s.Prefix)
	case hasToken && !isWebAddress(r.Upstream):
		return errors.New("token needs an upstream of its own")
	case r.Pattern != "" && hasToken:
		return errors.New("a token route needs a path, and not a pattern")
	case r.Public && hasToken, r.Public && r.Allow != nil:
		return errors.New("a public route can have neither token nor allow")
	case r.MaxAge != 0 && r.Public, r.MaxAge != 0 && r.MaxAge < Duration(time.Second):
		return errors.New("max_age must be a second or more, on a route that is not public")
	}
	return nil
}

// OnlyVerifies reports whether we are no client of the provider, and only accept its JWTs.
func (p Provider) OnlyVerifies() bool {
	return p.ClientID == "" && len(p.BearerAudiences) > 0 && !p.SignIn
}

// AcceptsBearers reports whether some provider's JWTs let API clients in.
func (s *Settings) AcceptsBearers() bool {
	for _, p := range s.Providers {
		if len(p.BearerAudiences) > 0 {
			return true
		}
	}
	return false
}

// Source says where a setting was given, or is "" if it was not.
func (s *Settings) Source(name string) string { return s.sources[name] }

// String writes a duration as the settings would, such as 5m.
func (d Duration) String() string {
	text := strings.Replace(time.Duration(d).String(), "m0s", "m", 1)
	return strings.Replace(text, "h0m", "h", 1)
}

// HostMatches reports whether a pattern, such as app.example.com or *.example.com, covers a host.
func HostMatches(pattern, host string) bool {
	if parent, wide := strings.CutPrefix(pattern, "*"); wide {
		return strings.HasSuffix(host, parent)
	}
	return pattern == host
}
