package policy

import (
	"slices"
)

// A Guard is one thing that a route asks of those who come in.
type Guard struct {
	Route *Route
	Kind  Kind
}

// A Kind is the key of a route that makes a guard.
type Kind string

// The kinds of guard.
const (
	Allow  Kind = "allow"
	MaxAge Kind = "max_age"
	MCP    Kind = "mcp"
)

var kinds = [...]Kind{Allow, MaxAge, MCP}

func isMCP(g Guard) bool { return g.Kind == MCP }

func (r *Route) states(k Kind) bool {
	switch k {
	case Allow:
		return r.rules != nil
	case MaxAge:
		return r.MaxAge != 0
	default:
		return r.MCP
	}
}

// replaces reports whether r says enough to take the place of a guard of this kind.
// To leave an MCP server's path, a route must lead somewhere itself, and say who may come in.
func (r *Route) replaces(k Kind) bool {
	if k == MCP && r.onlyRefines() {
		return false
	}
	if k == MCP && r.states(Allow) {
		return true
	}
	return r.Public || r.states(k)
}

// overriddenBy reports whether other is the more specific of two routes that match one request.
// Neither of two is, if one has the narrower host and the other the longer path. Then both hold.
func (r *Route) overriddenBy(other *Route) bool {
	switch {
	case other == r, other.hostRank() < r.hostRank():
		return false
	case other.pattern != nil && !other.Public:
		return false // its rules only add
	case other.pattern != nil && r.pattern != nil:
		return compareRoutes(other, r) < 0 && r.pattern.exact.MatchString(other.pattern.prefix)
	case other.pattern != nil:
		return isUnder(other.pattern.prefix, r.dir)
	case r.pattern != nil:
		return false
	default:
		return other.pathRank() >= r.pathRank() && compareRoutes(other, r) < 0
	}
}

func (g Guard) liftedBy(r *Route) bool { return r.replaces(g.Kind) && g.Route.overriddenBy(r) }

// guardsOf returns the guards of routes that none of lifters lifts.
func guardsOf(routes, lifters []*Route) (guards []Guard) {
	for _, r := range routes {
		for _, k := range kinds {
			if g := (Guard{r, k}); r.states(k) && !slices.ContainsFunc(lifters, g.liftedBy) {
				guards = append(guards, g)
			}
		}
	}
	return guards
}

// guardsAt returns the guards that could hold for a request on r, given the routes that enclose it.
func guardsAt(r *Route, above []*Route) []Guard {
	always := slices.DeleteFunc(slices.Clone(above), func(a *Route) bool { return a != r && a.Methods != nil })
	return guardsOf(above, always)
}

// resolve returns the guards that hold for a request that is on all of these routes.
// It also returns those routes, less each public one that is void: that opens nothing, and lifts nothing.
func resolve(on []*Route) (guards []Guard, inForce []*Route) {
	if len(on) == 1 {
		return nil, on // the default route has none
	}
	on = slices.Clone(on)
	// An MCP server and a third party's API take no guests.
	if needsUser(on) {
		on = slices.DeleteFunc(on, func(r *Route) bool { return r.Public && r.onlyRefines() })
	}
	isPublicPattern := func(r *Route) bool { return r.Public && r.pattern != nil }
	guards = guardsOf(on, slices.DeleteFunc(slices.Clone(on), isPublicPattern))
	shut := shutAgain(on)
	// A public pattern lifts all of the guards, or none.
	on = slices.DeleteFunc(on, func(r *Route) bool {
		if !isPublicPattern(r) {
			return false
		}
		return slices.ContainsFunc(guards, func(g Guard) bool { return !g.liftedBy(r) }) ||
			slices.ContainsFunc(shut, func(path *Route) bool { return !path.overriddenBy(r) })
	})
	if slices.ContainsFunc(on, isPublicPattern) {
		return nil, on
	}
	return guards, on
}

// needsUser reports whether one of the routes is an MCP server's or a third party's, and no path has opened it.
func needsUser(on []*Route) bool {
	return slices.ContainsFunc(on, func(r *Route) bool {
		if !r.MCP && r.Tokens == nil {
			return false
		}
		return !slices.ContainsFunc(on, func(other *Route) bool { return other.pattern == nil && Guard{r, MCP}.liftedBy(other) })
	})
}

// shutAgain returns the paths that ask for a user beneath a public one. They say no more, but were written to keep guests out.
func shutAgain(on []*Route) (shut []*Route) {
	for _, r := range on {
		isBeneath := func(above *Route) bool { return above.Public && above.pattern == nil && above.overriddenBy(r) }
		if !r.Public && r.pattern == nil && slices.ContainsFunc(on, isBeneath) {
			shut = append(shut, r)
		}
	}
	return shut
}
