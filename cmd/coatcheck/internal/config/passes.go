package config

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/coatcheck/coatcheck/internal/pass"
)

// Passes is the section "passes", which lets users make passes of their own.
type Passes struct {
	Routes      []string `name:"routes" filled:"" sep:"none" help:"The token and mcp routes for which a user may make a pass on their account page."`
	MaxLifetime Duration `name:"max-lifetime" filled:"" help:"How long such a pass may last, such as 90d."`
}

// Name is what logs, metrics and passes call the route.
func (r *Route) Name() string { return r.Host + cmp.Or(r.Pattern, r.Path) }

// TakesPasses reports whether a pass can count at the route.
func (r *Route) TakesPasses() bool { return r.MCP || r.Tokens != nil }

// PassRoutes returns the routes at which a pass can count.
func (s *Settings) PassRoutes() (routes []pass.Route) {
	for _, r := range s.Routes {
		if !r.TakesPasses() {
			continue
		}
		// Entries that differ only in their methods have one name.
		i := slices.IndexFunc(routes, func(known pass.Route) bool { return known.Name == r.Name() })
		if i < 0 {
			i, routes = len(routes), append(routes, pass.Route{Name: r.Name(), IsMCP: r.MCP})
		}
		routes[i].Services, routes[i].ForApps = append(routes[i].Services, r.Tokens...), routes[i].ForApps || r.AppPasses
	}
	return routes
}

// OwnPassRoutes returns those for which users may make passes.
func (s *Settings) OwnPassRoutes() (routes []pass.Route) {
	for _, r := range s.PassRoutes() {
		if slices.Contains(s.Passes.Routes, r.Name) {
			routes = append(routes, r)
		}
	}
	return routes
}

// tidyPassRoutes spells each name as its route does.
func (s *Settings) tidyPassRoutes(names []string) error {
	routes := s.PassRoutes()
	for i, name := range names {
		route, found := pass.Find(routes, name)
		if !found {
			return fmt.Errorf("%.100q is not the path of a token or mcp route, with its host in front if it has one", name)
		}
		names[i] = route.Name
	}
	return nil
}

func (s *Settings) checkPasses() error {
	for _, t := range s.AdminTokens {
		if slices.Equal(t.Passes, []string{"*"}) {
			continue
		}
		if err := s.tidyPassRoutes(t.Passes); err != nil {
			return s.Errorf("admin-tokens", "%q: passes: %w", t.Name, err)
		}
	}
	switch p := s.Passes; {
	case p.Routes == nil && p.MaxLifetime == 0:
		return nil
	case len(p.Routes) == 0, p.MaxLifetime == 0:
		return s.Errorf("passes", "needs both keys, as in {routes: [/api/github/], max_lifetime: 90d}")
	case p.MaxLifetime < Duration(time.Second), p.MaxLifetime > Duration(400*24*time.Hour):
		return s.Errorf("passes", "max_lifetime must be from 1s to 400d")
	case len(s.SignIns()) == 0:
		return s.Errorf("passes", "is for users who sign in here: set --issuer, or sign_in on one under providers")
	}
	if err := s.tidyPassRoutes(s.Passes.Routes); err != nil {
		return s.Errorf("passes", "routes: %w", err)
	}
	return nil
}
