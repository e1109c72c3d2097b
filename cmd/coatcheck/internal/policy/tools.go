package policy

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
)

// The kinds of guard that only tools have.
const (
	Deny    Kind = "deny"
	Confirm Kind = "confirm"
)

// A ToolRule is an entry under a route's tools.
type ToolRule struct {
	config.Tool
	Name string

	rules  *Rules // nil if it has no allow
	folded string
}

// A ToolGuard is one thing that an entry asks of those who call a tool.
type ToolGuard struct {
	Rule *ToolRule
	Kind Kind
}

// toolRules are the entries of one route.
type toolRules struct {
	// exact is by folded name.
	exact    map[string]*ToolRule
	patterns []*ToolRule
}

// foldName ignores case, as some servers do.
func foldName(name string) string { return strings.ToLower(strings.ToUpper(name)) }

func (p *Policy) compileTools(r *Route) (err error) {
	if r.Tools == nil {
		return nil
	}
	if r.To.URL == nil {
		return errors.New("tools needs an upstream, since we see a call only if we proxy it: " +
			"add one such as upstream: http://127.0.0.1:8000/mcp, and have your front proxy send this path to coatcheck")
	}
	r.tools.exact = map[string]*ToolRule{}
	for _, name := range slices.Sorted(maps.Keys(r.Tools)) {
		rule := &ToolRule{Tool: r.Tools[name], Name: name, folded: foldName(name)}
		rule.rules, err = p.parser.parse(rule.Allow)
		switch {
		case err != nil:
			return fmt.Errorf("tools: %.100q: allow: %w", name, err)
		case !strings.Contains(name, "*"):
			r.tools.exact[foldName(name)] = rule
		case rule.lifts():
			return fmt.Errorf("tools: %.100q: every pattern that matches applies, so false changes nothing here: give it under a tool's exact name", name)
		default:
			r.tools.patterns = append(r.tools.patterns, rule)
		}
	}
	return nil
}

var toolKinds = [...]Kind{Deny, Allow, Confirm, MaxAge}

// says reports whether the entry states a setting, and whether that asks for anything.
func (t *ToolRule) says(k Kind) (states, asks bool) {
	switch k {
	case Deny:
		return t.Deny != nil, t.Deny != nil && *t.Deny
	case Confirm:
		return t.Confirm != nil, t.Confirm != nil && *t.Confirm
	case Allow:
		return t.rules != nil, t.rules != nil
	default:
		return t.MaxAge != 0, t.MaxAge != 0
	}
}

// lifts reports whether the entry says false to something.
func (t *ToolRule) lifts() bool {
	return slices.ContainsFunc(toolKinds[:], func(k Kind) bool {
		states, asks := t.says(k)
		return states && !asks
	})
}

// matchesTool takes each * in the pattern for any text.
func matchesTool(pattern, name string) bool {
	literal, pattern, hasStar := strings.Cut(pattern, "*")
	rest, ok := strings.CutPrefix(name, literal)
	if !hasStar {
		return name == literal
	}
	for ok {
		if literal, pattern, hasStar = strings.Cut(pattern, "*"); !hasStar {
			return strings.HasSuffix(rest, literal)
		}
		_, rest, ok = strings.Cut(rest, literal)
	}
	return false
}

// ToolGuards returns all that must be met to call a tool, on top of the route's own rules.
// Each setting of its exact name takes the place of the patterns'. In another letter case, it only adds to them.
func (r *Route) ToolGuards(name string) (guards []ToolGuard) {
	folded := foldName(name)
	exact := r.tools.exact[folded]
	for _, kind := range toolKinds {
		if exact != nil {
			states, asks := exact.says(kind)
			if asks {
				guards = append(guards, ToolGuard{exact, kind})
			}
			if states && exact.Name == name {
				continue
			}
		}
		for _, pattern := range r.tools.patterns {
			if _, asks := pattern.says(kind); asks && matchesTool(pattern.folded, folded) {
				guards = append(guards, ToolGuard{pattern, kind})
			}
		}
	}
	return guards
}

// DeniesTool reports whether nobody may call a tool.
func (r *Route) DeniesTool(name string) bool {
	return slices.ContainsFunc(r.ToolGuards(name), func(g ToolGuard) bool { return g.Kind == Deny })
}

// A ToolVerdict says how one user may call one tool.
type ToolVerdict struct {
	Refused, Confirm bool
	// MaxAge is the shortest that applies, or zero.
	MaxAge time.Duration
}

// JudgeTool returns how who may call a tool.
func (r *Route) JudgeTool(name string, who *Person) (v ToolVerdict) {
	for _, g := range r.ToolGuards(name) {
		switch age := time.Duration(g.Rule.MaxAge); g.Kind {
		case Allow:
			v.Refused = v.Refused || !g.Rule.rules.Admit(who)
		case Confirm:
			v.Confirm = true
		case MaxAge:
			v.MaxAge = min(age, cmp.Or(v.MaxAge, age))
		default:
			v.Refused = true
		}
	}
	return v
}

// IsTooOld reports whether an authentication fails a max_age, which may be zero.
// The claim is rounded down to a second, and a missing one is long ago.
func IsTooOld(authenticated time.Time, maxAge time.Duration, now time.Time) bool {
	return maxAge != 0 && now.Sub(authenticated) > maxAge+time.Second
}
