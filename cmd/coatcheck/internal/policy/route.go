package policy

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
)

// A Route is a configured route, ready for use.
type Route struct {
	config.Route
	// Headers are the site's, and its own.
	Headers Headers
	// TokenHeaders carry its services' tokens. A third party gets no others.
	TokenHeaders Headers
	// To is its own upstream, or else the site's.
	To *Destination

	rules   *Rules   // nil if it has no allow
	pattern *pattern // nil if it goes by its path
	tools   toolRules
	// dir is a path, with no final slash, that all of its requests are under.
	dir     string
	outline outline // of dir
	// order is its place in the settings.
	order int
}

func (p *Policy) newRoute(c config.Route, order int, everywhere Headers, site *Destination) (r *Route, err error) {
	r = &Route{Route: c, To: site, dir: strings.TrimSuffix(c.Path, "/"), order: order}
	r.rules, err = p.parser.parse(c.Allow)
	if err != nil {
		return nil, fmt.Errorf("allow: %w", err)
	}
	if err := r.compileHeaders(everywhere); err != nil {
		return nil, fmt.Errorf("headers: %w", err)
	}
	if c.Pattern != "" {
		r.pattern, err = newPattern(c.Pattern, c.Public)
		if err != nil {
			return nil, err
		}
		r.dir = r.pattern.prefix[:max(0, strings.LastIndexByte(r.pattern.prefix, '/'))]
	}
	if r.isGuarded() {
		if err := r.checkCanMatch(); err != nil {
			return nil, err
		}
	}
	r.outline = outlineOf(r.dir)
	if c.Upstream != "" {
		r.To, err = newDestination(&c, c.Upstream)
		if err != nil {
			return nil, err
		}
	}
	return r, p.compileTools(r)
}

// parameter matches a segment as web frameworks write a variable one.
var parameter = regexp.MustCompile(`/(:\w+|\{[^/]*\}|<[^/]*>|\[[^/]*\])`)

// checkCanMatch refuses what is surely meant for other requests than it says. Its rules would guard nothing.
func (r *Route) checkCanMatch() error {
	switch {
	case parameter.MatchString(r.Path):
		literals := parameter.Split(strings.TrimSuffix(r.Path, "/"), -1)
		for i := range literals {
			literals[i] = regexp.QuoteMeta(literals[i])
		}
		return fmt.Errorf("a path has no variables: write pattern: '^%s(/|$)'", strings.Join(literals, "/[^/]+"))
	case r.pattern == nil:
		return nil
	case r.pattern.lacksSlash:
		return fmt.Errorf("every path starts with a slash: write pattern: '%s'", strings.Replace(r.Pattern, "^", "^/", 1))
	case strings.Contains(r.Pattern, `\?`):
		return errors.New(`a pattern is not tried on the query: guard the path before the \?`)
	default:
		return nil
	}
}

// IsThirdParty reports whether the upstream is an API that is told nothing but the user's token.
func (r *Route) IsThirdParty() bool { return r.Tokens != nil && !r.MCP }

// isGuarded reports whether a session is not enough to get in.
func (r *Route) isGuarded() bool { return r.states(Allow) || r.states(MaxAge) || r.states(MCP) }

// onlyRefines reports whether the route changes nothing but the rules: its
// requests go where they would have gone without it.
func (r *Route) onlyRefines() bool {
	narrows := r.pattern != nil || r.Methods != nil
	return narrows && r.Upstream == ""
}

// takes reports whether the route is for this method. Some apps ignore a
// method's case, and most answer HEAD as they do GET, so only a public route is exact.
func (r *Route) takes(method string) bool {
	if r.Methods == nil {
		return true
	}
	if r.Public {
		return slices.Contains(r.Methods, method)
	}
	return hasMethod(r.Methods, method)
}

func hasMethod(methods []string, method string) bool {
	method = strings.ToUpper(method)
	if method == http.MethodHead && slices.Contains(methods, http.MethodGet) {
		return true
	}
	return slices.Contains(methods, method)
}

// covers reports whether path is the route's own, or under it.
// /admin is under the rules of /admin/, but /assets is not as public as /assets/.
func (r *Route) covers(path string) bool { return isUnder(path, r.dir) && !r.leavesOut(path) }

func (r *Route) leavesOut(path string) bool { return r.Public && path == r.dir && path != r.Path }

// compareRoutes is the order in which routes are tried: by host, then patterns as
// they are listed, then longer paths, and of two equal paths the one with methods.
func compareRoutes(a, b *Route) int {
	return cmp.Or(cmp.Compare(b.hostRank(), a.hostRank()), cmp.Compare(b.pathRank(), a.pathRank()), cmp.Compare(a.order, b.order))
}

const aboveAnyLength = 1 << 30

// hostRank puts an exact host before a wildcard, and that before none.
func (r *Route) hostRank() int {
	if r.Host == "" || r.Host[0] == '*' {
		return len(r.Host)
	}
	return aboveAnyLength
}

func (r *Route) pathRank() int {
	switch {
	case r.pattern != nil:
		return aboveAnyLength
	case r.Methods != nil:
		return 2*len(r.Path) + 1
	default:
		return 2 * len(r.Path)
	}
}
