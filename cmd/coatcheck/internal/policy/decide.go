package policy

import (
	"cmp"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
)

// A Request is what a decision goes by.
type Request struct {
	Host string
	URL  *url.URL
	// Methods are those that it is said to have, the likeliest first. With none, it could have any.
	Methods []string
	Header  http.Header
}

// A Decision is how to treat one request.
type Decision struct {
	// Route gives the request its name, its headers and whether it is passive.
	Route *Route
	// Door says where it goes, and with which token. It is Route, unless that only changes the rules.
	Door *Route
	// Refusal, if not nil, is why nobody may send it.
	Refusal error
	// Cause is a route that has a part in the refusal.
	Cause *Route
	// Guards must all be met, on top of the site's rules.
	Guards []Guard
	// Public is whether guests may send it, and AllowCrossOrigin whether pages on other origins may.
	Public, AllowCrossOrigin bool
	// Methods are those that the app could take it for. They are only looked for if that matters.
	Methods []string
	// StricterAsOther is whether one of those asks for more than its own method does.
	StricterAsOther bool
}

// These are the refusals.
var (
	ErrUnclear = errors.New("the address could mean more than one page")
	ErrTooLong = errors.New("the path is too long")
	ErrMCPOnly = errors.New("the path leads to an MCP server, which is reached only by its own route")
)

// Each pattern reads the whole path, so with many of them a path must be shorter.
const (
	maxPath       = 16 << 10
	patternBudget = 100 << 10 // bytes of path, for all patterns together
	alwaysAllowed = 1 << 10
)

// An inquiry is the work on one decision.
type inquiry struct {
	Request
	policy  *Policy
	host    string
	path    *path
	matches []match
	// spent is how much of patternBudget has gone.
	spent int
	// known and alias save [inquiry.behind] from working anything out twice.
	known map[*Destination][]appGuard
	alias *path
}

// Decide returns how to treat r.
func (p *Policy) Decide(r Request) Decision {
	d := Decision{Route: p.Default(), Door: p.Default(), Cause: p.Default(), Methods: r.Methods}
	if p.methods != nil || slices.Contains(r.Methods, http.MethodOptions) {
		d.Methods = p.methodsOf(&r, true)
	}
	switch {
	case !strings.HasPrefix(r.URL.Path, "/"), p.hasHosts && !IsPlainHost(r.Host):
		d.Refusal = ErrUnclear
		return d
	case len(p.Routes) == 1 && d.Door.To.dir == "":
		return d // no spelling can lead anywhere else
	}
	q := inquiry{Request: r, policy: p}
	if d.Refusal = q.findMatches(); d.Refusal != nil {
		return d
	}
	methods := d.Methods
	if p.methods == nil {
		d = q.decide(anyOther)
	} else {
		d = q.decide(methods[0])
		if d.Door.MCP {
			methods = p.methodsOf(&r, false) // an MCP server takes only JSON
		}
		public, guards := d.Public, len(d.Guards)
		for _, method := range methods[1:] {
			d.tighten(q.decide(method))
		}
		tightened := d.Public != public || len(d.Guards) != guards
		d.StricterAsOther = tightened && len(r.Methods) == 1
	}
	d.Methods = methods
	return d
}

func (q *inquiry) findMatches() error {
	if len(RawPath(q.URL)) > maxPath {
		return ErrTooLong
	}
	if q.policy.hasHosts {
		q.host = Hostname(q.Host)
	}
	q.path = newPath(q.URL)
	candidates := q.policy.index.candidates(q.host, q.path.outline)
	q.matches = make([]match, 0, len(candidates))
	for _, r := range candidates {
		if r.pattern != nil && !q.canAfford(q.path) {
			return ErrTooLong
		}
		if m, possible := r.match(q.path); possible {
			q.matches = append(q.matches, m)
		}
	}
	return nil
}

// canAfford counts one pattern's work on p.
func (q *inquiry) canAfford(p *path) bool {
	length := p.spell().longest
	q.spent += length
	return length <= alwaysAllowed || q.spent <= patternBudget
}

// decide is for one method.
func (q *inquiry) decide(method string) Decision {
	var maybe []*Route
	sure := make([]*Route, 0, len(q.matches))
	for _, m := range q.matches {
		switch {
		case !m.takes(method):
		case m.sure:
			sure = append(sure, m.Route)
		default:
			maybe = append(maybe, m.Route)
		}
	}
	guards, sure := resolve(sure)
	maybe, adding := splitAdding(doubtful(maybe, sure))
	d := Decision{Guards: guards}
	if leavesDoubt(maybe, sure, guards) {
		d.Refusal, d.Cause = ErrUnclear, maybe[0]
	}
	doors := q.choose(&d, method, sure)
	if q.path.climbs && slices.ContainsFunc(doors, func(r *Route) bool { return r.To.dir != "" }) {
		d.Refusal, d.Cause = ErrUnclear, d.Door // it could leave the upstream's own path
	}
	if d.Refusal != nil {
		return d
	}
	atApp := q.appGuards(method, doors, sure)
	if i := slices.IndexFunc(atApp, isMCP); i >= 0 {
		d.Refusal, d.Cause = ErrMCPOnly, atApp[i].Route
	}
	d.addGuards(append(atApp, guardsOf(adding, nil)...))

	first := sure[0]
	d.Public = first.Public && len(d.Guards) == 0 && adding == nil
	heldShut := first.Public && !d.Public
	refusesOrigins := func(r *Route) bool { return !r.AllowCrossOrigin }
	d.AllowCrossOrigin = first.AllowCrossOrigin && !heldShut && !slices.ContainsFunc(append(maybe, adding...), refusesOrigins)
	return d
}

// choose sets the route and the door of d. It returns all the doors that match, in order.
func (q *inquiry) choose(d *Decision, method string, sure []*Route) (doors []*Route) {
	for _, m := range q.matches {
		void := m.sure && m.Public && !slices.Contains(sure, m.Route)
		if !m.plain || !m.takes(method) || void {
			continue
		}
		d.Route = cmp.Or(d.Route, m.Route)
		if m.onlyRefines() {
			continue
		}
		doors = append(doors, m.Route)
		if m.pattern == nil || m.Route == d.Route { // only the first pattern says where a request goes
			d.Door = cmp.Or(d.Door, m.Route)
		}
	}
	if i := slices.IndexFunc(d.Guards, isMCP); i >= 0 {
		d.Door = d.Guards[i].Route // an MCP server keeps all that is under it
		doors = []*Route{d.Door}
	}
	if !d.Route.onlyRefines() {
		d.Route = d.Door
	}
	return doors
}

func (d *Decision) addGuards(more []Guard) {
	if len(more) == 0 {
		return
	}
	d.Guards = append(d.Guards, more...)
	slices.SortFunc(d.Guards, func(a, b Guard) int { return cmp.Or(compareRoutes(a.Route, b.Route), cmp.Compare(a.Kind, b.Kind)) })
	d.Guards = slices.Compact(d.Guards)
}

// tighten makes the request meet another decision too.
func (d *Decision) tighten(other Decision) {
	if d.Refusal == nil {
		d.Refusal, d.Cause = other.Refusal, cmp.Or(other.Cause, other.Door)
	}
	eitherIsMCP := d.Door.MCP || other.Door.MCP
	if eitherIsMCP && d.Door != other.Door {
		d.Refusal = ErrUnclear // no one credential would do
	}
	d.Public = d.Public && other.Public
	d.AllowCrossOrigin = d.AllowCrossOrigin && other.AllowCrossOrigin
	d.addGuards(other.Guards)
}

// Merge is for a request that may be for either of two addresses. It must meet both decisions.
func (d *Decision) Merge(other Decision) {
	d.tighten(other)
	if !slices.Equal(d.Route.Headers, other.Route.Headers) {
		d.Refusal = ErrUnclear
	}
	if !other.IsOnly(http.MethodOptions) {
		d.Methods = other.Methods
	}
}

// DecideBlind is for a request whose path is not known. It is safe only if the policy has no guards.
func (p *Policy) DecideBlind(host string) Decision {
	d := p.Decide(Request{Host: host, URL: &url.URL{Path: "/"}})
	return Decision{Route: d.Route, Door: p.Default(), Public: p.allPublic}
}

// IsOnly reports whether no app could take the request for another method than this.
func (d *Decision) IsOnly(method string) bool { return len(d.Methods) == 1 && d.Methods[0] == method }

// Admits reports whether who meets each allow among the guards.
func (d *Decision) Admits(who *Person) bool {
	return !slices.ContainsFunc(d.Guards, func(g Guard) bool { return g.Kind == Allow && !g.Route.rules.Admit(who) })
}

// MaxAge returns the shortest max_age among the guards, or zero.
func (d *Decision) MaxAge() (shortest time.Duration) {
	for _, g := range d.Guards {
		if age := time.Duration(g.Route.MaxAge); g.Kind == MaxAge {
			shortest = min(age, cmp.Or(shortest, age))
		}
	}
	return shortest
}

// OwnRoute returns the decision for a route of our own that any user may ask for, and that is no activity.
func OwnRoute() Decision {
	r := &Route{Route: config.Route{Path: "/", Passive: true}, To: new(Destination)}
	return Decision{Route: r, Door: r}
}
