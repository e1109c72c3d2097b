package policy

import (
	"net/url"
	"slices"
	"strings"
)

// A route guards the app's path that it leads to, and not just its own. If /admin/ leads to
// the app's /internal/, then so may /internal/ and /v1/internal/, and those get its guards too.
//
// A "door" is a route that says where its requests go: any but one that only refines.

// An appGuard is a guard, at a path of the app.
type appGuard struct {
	Guard
	// host limits it, where the app tells hosts apart.
	host string
	// depth is the number of segments in that path.
	depth int
	// door is set for a pattern, which is written for paths as they come in there.
	door *Destination
}

type appGuardKey struct {
	appGuard
	app, path string
}

// guardApps notes the guards at the app's path that r leads to. Above are the routes that enclose r.
func (p *Policy) guardApps(r *Route, above []*Route, seen map[appGuardKey]bool) {
	place := func(guards []Guard, door *Route) {
		to := door.To
		if to.URL == nil {
			return
		}
		dir := to.pathFor(r.dir)
		at := outlineOf(dir)
		for _, g := range guards {
			placed := appGuard{Guard: g, host: r.Host, depth: len(at.names)}
			// On the site's own upstream, only the host tells the app's parts apart. But an MCP server is not given it.
			site := p.Default().To
			isElsewhere := to.app != site.app || to.dir != site.dir
			ownPath := isElsewhere && door.Host == r.Host
			mcpPath := r.MCP && dir != ""
			if ownPath || mcpPath {
				placed.host = ""
			}
			if r.pattern != nil {
				placed.door = to
			}
			if key := (appGuardKey{placed, to.app, dir}); !seen[key] {
				seen[key] = true
				if p.apps[to.app] == nil {
					p.apps[to.app] = new(tree[appGuard])
				}
				p.apps[to.app].add(at, placed)
			}
		}
	}
	own := guardsOf([]*Route{r}, nil)
	switch {
	case r.onlyRefines():
		for _, door := range above {
			if !door.onlyRefines() {
				place(own, door)
			}
		}
	case r.pattern != nil:
		place(own, r)
	default:
		place(guardsAt(r, above), r)
	}
}

// behind returns the guards at the app's path that a door would give the request.
func (q *inquiry) behind(door *Destination) []appGuard {
	app := q.policy.apps[door.app]
	if known, ok := q.known[door]; ok || app == nil {
		return known
	}
	sent := q.path
	if door.replaces != door.dir {
		u := *q.URL
		door.Rewrite(&u)
		sent = newPath(&u)
	}
	guards := slices.DeleteFunc(app.collect(nil, sent.outline), func(g appGuard) bool {
		return !hostMatches(g.host, q.host) || !q.meetsPattern(g, sent)
	})
	if len(guards) > 0 {
		if q.known == nil {
			q.known = map[*Destination][]appGuard{}
		}
		q.known[door] = guards
	}
	return guards
}

// meetsPattern reports whether the app's path could be one that g's pattern is for, if it has one.
func (q *inquiry) meetsPattern(g appGuard, sent *path) bool {
	if g.door == nil {
		return true
	}
	rest, ok := strings.CutPrefix(sent.plain, g.door.dir)
	if !ok {
		return true // an odd spelling of the door's path
	}
	alias := g.door.replaces + rest
	if alias == q.path.plain && hostMatches(g.Route.Host, q.host) {
		return false // the request's own path has been tried
	}
	if q.alias == nil || q.alias.plain != alias {
		q.alias = newPath(&url.URL{Path: alias})
	}
	return !q.canAfford(q.alias) || g.Route.pattern.mayMatch(q.alias)
}

// appGuards returns the guards that a request meets at the app. Sure are the routes that it is on.
//
// It tries the doors in order, until a path that says who may come in. If it tried only
// the first, a new route that says nothing could take a guard away.
func (q *inquiry) appGuards(method string, doors, sure []*Route) (guards []Guard) {
	for _, door := range doors {
		for _, g := range q.behind(door.To) {
			settled := slices.Contains(sure, g.Route) // it has been applied, or lifted
			lifts := func(r *Route) bool { return g.liftedAt(door, r) }
			if g.Route.takes(method) && !settled && !slices.ContainsFunc(sure, lifts) {
				guards = append(guards, g.Guard)
			}
		}
		saysWho := door.Public || door.isGuarded()
		if saysWho && door.pattern == nil {
			break
		}
	}
	return guards
}

// liftedAt reports whether r says enough to replace g, and leads through door to g's path or beneath it.
func (g appGuard) liftedAt(door, r *Route) bool {
	onlyAdds := r.pattern != nil && !r.Public
	if g.Route.pattern != nil || onlyAdds || !r.replaces(g.Kind) || !isUnder(r.dir, door.To.replaces) {
		return false
	}
	return len(outlineOf(door.To.pathFor(r.dir)).names) >= g.depth
}
