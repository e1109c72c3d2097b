package policy

import (
	"iter"
	"net/url"
	"slices"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
)

// A tree holds items by the outlines of their paths, so that a request meets only those that it could be under.
type tree[T any] struct {
	items    []T
	branches map[string]*tree[T]
}

func (t *tree[T]) add(at outline, item T) {
	for _, name := range at.names {
		if t.branches == nil {
			t.branches = map[string]*tree[T]{}
		}
		if t.branches[name] == nil {
			t.branches[name] = new(tree[T])
		}
		t = t.branches[name]
	}
	t.items = append(t.items, item)
}

// collect appends each item that some app could take the path to be under.
func (t *tree[T]) collect(found []T, path outline) []T {
	if t == nil {
		return found
	}
	found = append(found, t.items...)
	if len(path.names) > 0 {
		return t.branches[path.names[0]].collect(found, outline{names: path.names[1:], open: path.open})
	}
	if path.open {
		for _, branch := range t.branches {
			found = branch.collect(found, path)
		}
	}
	return found
}

// An index has the routes of each value of "host".
type index map[string]*tree[*Route]

func (x index) add(r *Route) {
	if x[r.Host] == nil {
		x[r.Host] = new(tree[*Route])
	}
	x[r.Host].add(r.outline, r)
}

// hostPatterns yields each value of "host" that matches a host name.
func hostPatterns(host string) iter.Seq[string] {
	return func(yield func(string) bool) {
		if !yield("") || host == "" {
			return
		}
		if host[0] != '*' && !yield(host) {
			return
		}
		for i := range len(host) {
			if host[i] == '.' && !yield("*"+host[i:]) {
				return
			}
		}
	}
}

func hostMatches(pattern, host string) bool {
	return pattern == "" || config.HostMatches(pattern, host)
}

// candidates returns the routes that the path could be on, in the order in which they are tried.
func (x index) candidates(host string, path outline) []*Route {
	found := make([]*Route, 0, 4)
	for pattern := range hostPatterns(host) {
		found = x[pattern].collect(found, path)
	}
	slices.SortFunc(found, compareRoutes)
	return found
}

// enclosing returns the routes by path that match all of r's paths and hosts. A route by path is among its own.
func (x index) enclosing(r *Route) []*Route {
	return slices.DeleteFunc(x.candidates(r.Host, outline{names: r.outline.names}), func(above *Route) bool {
		return above.pattern != nil || !isUnder(r.dir, above.dir)
	})
}

// A path is a request's path, in the forms that apps read.
type path struct {
	outline
	// literal is as the strictest app reads it, and plain as most do.
	literal, plain string
	// spellings are for patterns, and are made when one needs them.
	spellings *spellings
}

func newPath(u *url.URL) *path {
	return &path{outline: outlineOf(u.Path), literal: literalPath(u), plain: u.Path}
}

// A match is a route that a request could be on.
type match struct {
	*Route
	// sure is whether every app agrees that it is. Plain is whether we do, when we choose where it goes.
	sure, plain bool
}

// match reports whether some app could take the path to be on r, which the index has found for it.
func (r *Route) match(p *path) (m match, possible bool) {
	if r.pattern != nil {
		sure, possible := r.pattern.match(p, r.Public)
		return match{r, sure, sure}, possible
	}
	if r.leavesOut(p.literal) {
		return match{}, false
	}
	// A path that turns odd just where the route's ends may fall through: Flask gives /assets//x to the handler of /.
	fallsThrough := p.open && len(p.names) <= len(r.outline.names)
	everywhere := r.dir == ""
	sure := r.covers(p.literal) && !fallsThrough
	return match{r, everywhere || sure, everywhere || r.covers(p.plain)}, true
}
