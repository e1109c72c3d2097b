// Package pass says what a new pass may be asked to do, whoever asks: an app through the
// private API, or a user on their account page.
//
// Package session stores passes, package admission admits their users, and the gateway holds each call to its pass's bounds.
package pass

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/coatcheck/coatcheck/internal/connection"
	"github.com/coatcheck/coatcheck/internal/plaintext"
	"github.com/coatcheck/coatcheck/internal/session"
)

// A Route is one at which a pass can count.
type Route struct {
	Name string
	// Services are the providers whose tokens its upstream gets.
	Services []string
	IsMCP    bool
	// ForApps is whether it takes the passes of sessions that an app has made.
	ForApps bool
}

// Find returns the route with this name, with or without its final slash.
func Find(routes []Route, name string) (Route, bool) {
	name = strings.TrimSpace(name)
	i := slices.IndexFunc(routes, func(r Route) bool { return r.Name == name })
	if i < 0 && name != "" {
		i = slices.IndexFunc(routes, func(r Route) bool { return r.Name == name+"/" || r.Name+"/" == name })
	}
	if i < 0 {
		return Route{}, false
	}
	return routes[i], true
}

// A Request asks for a pass.
type Request struct {
	Name   string
	Routes []string
	// Methods and Tools are nil for all.
	Methods, Tools []string
	// Accounts has a label for each provider at which it is not to use the usual account.
	Accounts map[string]string
}

// An InvalidError says what is wrong with a request, in words that follow the field's name. It quotes no value.
type InvalidError struct{ Field, Reason string }

func (e *InvalidError) Error() string { return e.Field + " " + e.Reason }

func invalid(field, format string, args ...any) error {
	return &InvalidError{field, fmt.Sprintf(format, args...)}
}

const (
	// MaxName is in characters.
	MaxName     = 100
	maxRoutes   = 32
	maxTools    = 100
	maxToolName = 128
)

// methods are those of RFC 9110 that we pass on, and then PATCH, QUERY and WebDAV's.
var methods = strings.Fields("GET HEAD POST PUT DELETE OPTIONS PATCH QUERY PROPFIND PROPPATCH MKCOL MKCALENDAR COPY MOVE LOCK UNLOCK REPORT SEARCH")

// meantOtherwise matches what belongs to a regular expression, a shell's pattern or a list.
var meantOtherwise = regexp.MustCompile(`[?\[\](){}^$|+,\\]|(^|[_-])\.\*|^$`)

// IsToolPattern reports whether text is one tool's name, in which only * is special.
func IsToolPattern(text string) bool { return !meantOtherwise.MatchString(text) }

// A Draft is a request that has passed its checks.
type Draft struct {
	Pass   session.Pass
	Routes []Route

	accounts map[string]string
}

// Check returns the draft of a pass for some of the given routes, or an [InvalidError].
func (r Request) Check(among []Route) (*Draft, error) {
	d := &Draft{accounts: r.Accounts}
	var ok bool
	d.Pass.Name, ok = plaintext.Line(r.Name, MaxName)
	if !ok {
		return nil, invalid("name", "must be 1 to %d characters, on one line", MaxName)
	}
	if err := d.takeRoutes(r.Routes, among); err != nil {
		return nil, err
	}
	return d, cmp.Or(d.takeMethods(r.Methods), d.takeTools(r.Tools))
}

func (d *Draft) takeRoutes(names []string, among []Route) error {
	if len(names) == 0 || len(names) > maxRoutes {
		return invalid("routes", "must have 1 to %d entries", maxRoutes)
	}
	for i, name := range names {
		route, found := Find(among, name)
		if !found {
			return invalid("routes", "entry %d is not the path of a token or mcp route", i+1)
		}
		if !slices.Contains(d.Pass.Routes, route.Name) {
			d.Pass.Routes, d.Routes = append(d.Pass.Routes, route.Name), append(d.Routes, route)
		}
	}
	return nil
}

func (d *Draft) takeMethods(names []string) error {
	if names != nil && len(names) == 0 {
		return invalid("methods", "is empty: list a method, or leave it out to allow all")
	}
	for i, name := range names {
		name = strings.ToUpper(strings.TrimSpace(name))
		if !slices.Contains(methods, name) {
			return invalid("methods", "entry %d is not one method, such as GET or POST", i+1)
		}
		if !slices.Contains(d.Pass.Methods, name) {
			d.Pass.Methods = append(d.Pass.Methods, name)
		}
	}
	hasPlainRoute := slices.ContainsFunc(d.Routes, func(r Route) bool { return !r.IsMCP })
	if names != nil && !hasPlainRoute && !slices.Contains(d.Pass.Methods, http.MethodPost) {
		return invalid("methods", "must allow more than reading, since each call to an MCP server is a POST: limit its tools instead")
	}
	return nil
}

func (d *Draft) takeTools(patterns []string) error {
	switch {
	case patterns == nil:
		return nil
	case len(patterns) == 0, len(patterns) > maxTools:
		return invalid("tools", "must have 1 to %d entries, or be left out to allow all", maxTools)
	case !slices.ContainsFunc(d.Routes, func(r Route) bool { return r.IsMCP }):
		return invalid("tools", "is for an MCP server, and none of the routes is one")
	}
	for i, text := range patterns {
		pattern, ok := plaintext.Line(text, maxToolName)
		if !ok || !IsToolPattern(pattern) {
			return invalid("tools", "entry %d must be one name, in which only * is special, as in list_*", i+1)
		}
		d.Pass.Tools = append(d.Pass.Tools, pattern)
	}
	return nil
}

// Services returns the providers that some of the routes need, in the routes' order.
func Services(routes []Route) (names []string) {
	for _, r := range routes {
		for _, name := range r.Services {
			if !slices.Contains(names, name) {
				names = append(names, name)
			}
		}
	}
	return names
}

// Bind gives the pass an account at each of its services. Those that its session was given
// cannot be changed. Where the user has connected none yet, its first call decides.
func (d *Draft) Bind(ctx context.Context, vault *connection.Vault, user string, ofSession session.Bindings) error {
	services := Services(d.Routes)
	if slices.ContainsFunc(slices.Collect(maps.Keys(d.accounts)), func(name string) bool { return !slices.Contains(services, name) }) {
		return invalid("accounts", "names a provider that none of the routes uses")
	}
	for _, provider := range services {
		label, isChosen := d.accounts[provider]
		label = strings.TrimSpace(label)
		if given, isGiven := ofSession.At(provider); isGiven {
			if isChosen && !connection.SameLabel(label, given.Label) {
				return invalid("accounts", "cannot change the account at %s that this session was given", provider)
			}
			d.Pass.Bindings = d.Pass.Bindings.With(given)
			continue
		}
		accounts, err := vault.Accounts(ctx, user, provider)
		if err != nil {
			return err
		}
		c, found := connection.WithLabel(accounts, label)
		switch {
		case found:
			d.Pass.Bindings = d.Pass.Bindings.With(c.Binding())
		case label == "":
			d.Pass.Bindings = d.Pass.Bindings.With(session.Binding{Provider: provider})
		default:
			return invalid("accounts", "names an account that the user does not have at %s", provider)
		}
	}
	return nil
}
