package policy

import (
	"slices"
)

// Apps normalise paths in many ways, and we do not guess which. A path that could be
// on routes that differ in who may enter, or with whose token or headers, is refused.

// doubtful returns those of the routes that a path may or may not be on which would make a difference.
// Sure are those that it is on, in order. Nothing after the first public one counts, except a guard.
func doubtful(maybe, sure []*Route) []*Route {
	open := slices.IndexFunc(sure, func(r *Route) bool { return r.Public })
	if open < 0 {
		return maybe
	}
	return slices.DeleteFunc(maybe, func(r *Route) bool { return !r.isGuarded() && compareRoutes(r, sure[open]) > 0 })
}

// splitAdding takes out the patterns that only add rules. We need not know whether they match: the request can meet them.
func splitAdding(doubtful []*Route) (rest, adding []*Route) {
	for _, r := range doubtful {
		if r.pattern != nil && !r.Public && r.Route.Headers == nil {
			adding = append(adding, r)
		} else {
			rest = append(rest, r)
		}
	}
	return rest, adding
}

// leavesDoubt reports whether the doubtful routes differ from the sure ones, whose guards are given.
//
// It compares them with each sure route, and not just with the one that is chosen.
// Otherwise a new route could hide a difference, and so admit a path that was refused.
func leavesDoubt(doubtful, sure []*Route, guards []Guard) bool {
	if len(doubtful) == 0 {
		return false
	}
	if open := slices.IndexFunc(sure, func(r *Route) bool { return r.Public }); open >= 0 {
		sure = sure[:open+1]
	}
	first := doubtful[0]
	differs := func(r *Route) bool {
		return r.Public != first.Public || r.MCP || !slices.Equal(r.TokenHeaders, first.TokenHeaders) || !slices.Equal(r.Headers, first.Headers)
	}
	if slices.ContainsFunc(doubtful, differs) || slices.ContainsFunc(sure, differs) || slices.ContainsFunc(guards, isMCP) {
		return true
	}
	if first.Public && len(guards) > 0 {
		return true
	}
	return slices.ContainsFunc(doubtful, func(r *Route) bool { return changes(Guard{r, Allow}, guards) || changes(Guard{r, MaxAge}, guards) })
}

// changes reports whether g, if its route has it, is other than the guards of its kind that hold.
func changes(g Guard, guards []Guard) bool {
	if !g.Route.states(g.Kind) {
		return false
	}
	found := false
	for _, held := range guards {
		if held.Kind != g.Kind {
			continue
		}
		if !held.asksTheSame(g) {
			return true
		}
		found = true
	}
	return !found
}

func (g Guard) asksTheSame(other Guard) bool {
	if g.Kind == Allow {
		return g.Route.rules.text == other.Route.rules.text
	}
	return g.Route.MaxAge == other.Route.MaxAge
}
