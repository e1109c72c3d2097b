// Package randomroutes makes settings and requests for property tests. It draws on few names, so that they often meet.
package randomroutes

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
)

// A Source gives the same for the same seed.
type Source struct {
	random *rand.Rand
	apps   []string
}

// New returns a source whose routes lead to these apps.
func New(seed uint64, apps ...string) *Source {
	return &Source{rand.New(rand.NewPCG(seed, 0)), apps} //nolint:gosec // it must repeat
}

func (s *Source) pick(choices ...string) string { return choices[s.random.IntN(len(choices))] }

func (s *Source) oneIn(n int) bool { return s.random.IntN(n) == 0 }

func (s *Source) path() string {
	path := ""
	for range s.random.IntN(3) {
		path += "/" + s.pick("a", "b")
	}
	if path == "" || !s.oneIn(4) {
		path += "/"
	}
	return path
}

// silentRoute states no allow, max_age, public, mcp or allow_cross_origin.
func (s *Source) silentRoute() config.Route {
	r := config.Route{Host: s.pick("", "", "", "one.x.test", "*.x.test"), Path: s.path(), Passive: s.oneIn(5)}
	if s.oneIn(4) {
		r.Path, r.Pattern = "/", s.pick("^/a", "^/a/b", "^/b/.*c$", `^/.*\.js$`, "^/a/[^/]+/c", "^/", "^/a/b/c$", "/c$", "b")
	}
	if s.oneIn(4) {
		r.Methods = strings.Fields(s.pick("GET", "DELETE", "POST", "GET POST"))
	}
	if s.oneIn(3) {
		r.Upstream = s.pick(s.apps...) + s.pick("", s.path())
	}
	if s.oneIn(8) {
		r.Headers = []string{"X-Role=" + s.pick("a", "b")}
	} else if r.Upstream != "" && r.Pattern == "" && s.oneIn(5) {
		r.Tokens = []string{"oidc"}
	}
	return r
}

// Routes returns a few routes of all kinds. Each is valid by itself, and no two are for the same requests.
func (s *Source) Routes() (routes []config.Route) {
	for range 1 + s.random.IntN(6) {
		r := s.silentRoute()
		isOneAddress := r.Pattern == "" && r.Methods == nil && !strings.HasPrefix(r.Host, "*")
		switch {
		case r.Tokens == nil && s.oneIn(3):
			r.Public, r.AllowCrossOrigin = true, s.oneIn(3)
		case isOneAddress && s.oneIn(8):
			r.MCP, r.Passive = true, false
		default:
			if !s.oneIn(3) {
				r.Allow = []string{s.pick("group:admins", "group:staff")}
			}
			if s.oneIn(4) {
				r.MaxAge = config.Duration([]time.Duration{5 * time.Minute, time.Hour}[s.random.IntN(2)])
			}
			r.AllowCrossOrigin = s.oneIn(8)
		}
		if !isTaken(routes, r) {
			routes = append(routes, r)
		}
	}
	return routes
}

func isTaken(routes []config.Route, r config.Route) bool {
	return slices.ContainsFunc(routes, func(e config.Route) bool {
		sameKind := (e.Methods == nil) == (r.Methods == nil)
		return e.Host == r.Host && e.Path == r.Path && e.Pattern == r.Pattern && sameKind
	})
}

// AddSilentRoute puts a route that states no rule somewhere among the others.
func (s *Source) AddSilentRoute(routes []config.Route) (all []config.Route, added config.Route) {
	added = s.silentRoute()
	for isTaken(routes, added) {
		added = s.silentRoute()
	}
	return slices.Insert(slices.Clone(routes), s.random.IntN(len(routes)+1), added), added
}

// Request returns a line like "GET host/path?query", and headers like "Name: value".
func (s *Source) Request() (line string, headers []string) {
	path := ""
	for range s.random.IntN(5) {
		segment := s.pick("a", "a", "a", "b", "b", "b", "c", "x.js")
		if s.oneIn(8) {
			segment = s.pick("A", "%61", "", ".", "..", "b;v=1", "a%2Fb", "b.")
		}
		path += "/" + segment
	}
	if path == "" || s.oneIn(3) {
		path += "/"
	}
	if s.oneIn(10) {
		path += "?_method=" + s.pick("DELETE", "get", "PATCH")
	}
	headers = []string{"Content-Type: " + s.pick("application/json", "application/json", "application/x-www-form-urlencoded")}
	if s.oneIn(10) {
		headers = append(headers, "X-Http-Method-Override: "+s.pick("DELETE", "GET"))
	}
	return s.pick("GET", "GET", "HEAD", "POST", "DELETE") + " " + s.pick("one.x.test", "two.x.test", "y.test") + path, headers
}

// YAML returns the section "routes".
func YAML(routes ...config.Route) string {
	text := []byte("routes:\n")
	for _, r := range routes {
		entry := map[string]any{}
		for key, value := range map[string]any{
			"host": r.Host, "path": r.Path, "pattern": r.Pattern, "upstream": r.Upstream, "token": strings.Join(r.Tokens, ","), "max_age": r.MaxAge.String(),
			"public": r.Public, "mcp": r.MCP, "passive": r.Passive, "allow_cross_origin": r.AllowCrossOrigin,
		} {
			if !slices.Contains([]any{"", "0s", false}, value) {
				entry[key] = value
			}
		}
		for key, list := range map[string][]string{"methods": r.Methods, "allow": r.Allow, "headers": r.Headers} {
			if list != nil {
				entry[key] = list
			}
		}
		line, _ := json.Marshal(entry) // it has only texts, lists and switches
		text = fmt.Appendf(text, "- %s\n", line)
	}
	return string(text)
}
