package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/gateway"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/policy"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/serve"
	"github.com/coatcheck/coatcheck/internal/middleware"
)

type explainCommand struct {
	Method string   `arg:"" help:"Such as GET."`
	URL    string   `arg:"" help:"An address as a browser has it, or a path on the public URL."`
	Header []string `short:"H" placeholder:"'NAME: VALUE'" sep:"none" help:"A header of the request, such as its Content-Type. Repeats."`
	Tool   string   `placeholder:"NAME" help:"On an MCP route, the tool that the request calls."`
	withSettings
}

func (c *explainCommand) Run(in *invocation) error {
	s, err := c.load(in)
	if err != nil {
		return err
	}
	if err := serve.CheckServing(s); err != nil {
		return err
	}
	p, err := gateway.Compile(s, nil)
	if err != nil {
		return err
	}
	r, err := c.request(s)
	if err != nil {
		return err
	}
	out := tabwriter.NewWriter(in.stdout, 0, 0, 2, ' ', 0)
	d := p.Decide(r)
	if c.Tool != "" && !d.Door.MCP {
		return errors.New("--tool is for an address on an mcp route, and this one is not")
	}
	explanation{out, s, p}.write(r, d, c.Tool)
	return out.Flush()
}

func (c *explainCommand) request(s *config.Settings) (policy.Request, error) {
	address, _, _ := strings.Cut(strings.TrimSpace(c.URL), "#") // a browser sends no fragment
	if strings.HasPrefix(address, "/") {
		address = serve.PublicURL(s, s.Listen) + address
	}
	u, err := url.ParseRequestURI(address)
	if escape, ok := errors.AsType[url.EscapeError](err); ok {
		return policy.Request{}, fmt.Errorf("the server answers 400, since the address has an %w", escape)
	}
	if err != nil || u.Host == "" {
		return policy.Request{}, errors.New("give a method and an address, as in: coatcheck explain GET https://app.example.com/admin/")
	}
	u.Path = cmp.Or(u.Path, "/")
	r := policy.Request{Host: u.Host, URL: u, Methods: []string{strings.ToUpper(c.Method)}, Header: http.Header{}}
	for _, line := range c.Header {
		name, value, ok := strings.Cut(line, ":")
		if !ok {
			return r, errors.New("--header must be like 'Content-Type: application/json'")
		}
		r.Header.Add(strings.TrimSpace(name), strings.TrimSpace(value))
	}
	return r, nil
}

// An explanation is a table of facts, each with the place in the settings that it comes from.
type explanation struct {
	out      io.Writer
	settings *config.Settings
	policy   *policy.Policy
}

func (e explanation) row(fact, value, source string) {
	fmt.Fprintf(e.out, "%s\t%s\t%s\n", fact, strings.Map(withoutControls, value), source)
}

func withoutControls(r rune) rune { return max(r, ' ') }

// site returns where one of the site's settings was given.
func (e explanation) site(name string) string {
	return cmp.Or(lineOf(e.settings.Source(name)), "default")
}

// lineOf turns "file:3: key" into "file:3".
func lineOf(source string) string {
	if end := strings.LastIndex(source, ": "); end >= 0 {
		return source[:end]
	}
	return source
}

func (e explanation) write(r policy.Request, d policy.Decision, tool string) {
	if gateway.IsOwnRoute(e.settings, r.URL.Path) {
		e.row("route", "one of coatcheck's own, to which routes do not apply", e.site("prefix"))
		return
	}
	if d.Refusal != nil {
		e.row("refused", "for everyone: "+d.Refusal.Error(), "")
		e.row("because of", describeRoute(d.Cause), d.Cause.Lines[""])
		return
	}
	e.row("route", describeRoute(d.Route), cmp.Or(d.Route.Lines[""], "default"))
	e.destination(r, d.Door)
	if d.StricterAsOther {
		e.row("other methods", "their rules apply too, since the app may take it for one of them. If it cannot, set method_override: false", e.site("method-override"))
	}
	e.rules(d)
	e.tools(d.Door, tool)
	for _, h := range d.Route.Headers {
		source := e.site("headers")
		if d.Route.SetsHeader(h.Name) {
			source = lineOf(d.Route.Lines["headers"])
		}
		e.row("header", h.Name, source) // its value may be a secret
	}
	if d.Route.Passive {
		e.row("passive", "it does not keep a session alive", lineOf(d.Route.Lines["passive"]))
	}
	e.origins(r, d)
	if !e.policy.Proxies() && e.settings.TrustedProxies == nil && len(e.policy.Routes) > 1 {
		e.row("but", "without trusted_proxy, the check believes no address in a header, so it cannot apply routes", "")
	}
}

func (e explanation) origins(r policy.Request, d policy.Decision) {
	isChecked := !middleware.IsSafe(r.Methods[0]) || r.Header.Get("Upgrade") != ""
	switch {
	case d.AllowCrossOrigin:
		e.row("origins", "pages on any may send it", lineOf(d.Route.Lines["allow-cross-origin"]))
	case isChecked && e.settings.Compat == "":
		e.row("origins", "only pages on "+strings.Join(append([]string{"its own"}, e.settings.TrustedOrigins...), ", ")+" may send it", e.site("trusted-origin"))
	}
}

func describeRoute(r *policy.Route) string {
	return strings.TrimSpace(strings.Join(r.Methods, ",") + " " + r.Name())
}

func (e explanation) destination(r policy.Request, door *policy.Route) {
	source := e.site("upstream")
	if door.Upstream != "" {
		source = lineOf(door.Lines["upstream"])
	}
	switch to := door.To; {
	case to.URL != nil:
		sent := *r.URL
		sent.RawQuery, sent.User = "", nil
		to.Rewrite(&sent)
		e.row("goes to", sent.String(), source)
	case to.Status != 0:
		e.row("answered", fmt.Sprint("with status ", to.Status), source)
	default:
		e.row("goes to", "wherever your front proxy sends it", source)
	}
	if door.Tokens != nil {
		e.row("token", "the user's, for "+strings.Join(door.Tokens, " and "), lineOf(door.Lines["token"]))
	}
	if door.AppPasses {
		e.row("app_passes", "a pass from a session that an app has made counts too", lineOf(door.Lines["app-passes"]))
	}
}

func (e explanation) rules(d policy.Decision) {
	if d.Public {
		e.row("public", "guests may send it", lineOf(d.Route.Lines["public"]))
		return
	}
	if d.Route.Public {
		e.row("public", "does not count here, since the request must meet the rules below", lineOf(d.Route.Lines["public"]))
	}
	e.row("allow", strings.Join(e.settings.Allow, ", "), e.site("allow"))
	if e.settings.Require != nil {
		e.row("require", strings.Join(e.settings.Require, ", "), e.site("require"))
	}
	for _, g := range d.Guards {
		fact, value, key := "and allow", strings.Join(g.Route.Allow, ", "), "allow"
		switch g.Kind {
		case policy.MaxAge:
			fact, value, key = "max_age", g.Route.MaxAge.String(), "max-age"
		case policy.MCP:
			fact, value, key = "mcp", "only an MCP client's token or a pass counts", "mcp"
		}
		if g.Route != d.Route {
			value += " (from " + describeRoute(g.Route) + ")"
		}
		e.row(fact, value, lineOf(g.Route.Lines[key]))
	}
}

// tools says what applies to one tool, or with no name to each entry.
func (e explanation) tools(route *policy.Route, name string) {
	names := []string{name}
	if name == "" {
		names = slices.Sorted(maps.Keys(route.Tools))
	}
	for _, name := range names {
		guards := route.ToolGuards(name)
		if guards == nil {
			e.row("tool "+name, "needs nothing more", route.Tools[name].Lines[""])
		}
		for _, g := range guards {
			value, key := "deny: nobody may call it", string(g.Kind)
			switch g.Kind {
			case policy.Allow:
				value = "and allow " + strings.Join(g.Rule.Allow, ", ")
			case policy.Confirm:
				value = "confirm: the user approves each call"
			case policy.MaxAge:
				value, key = "max_age "+g.Rule.MaxAge.String(), "max-age"
			}
			if g.Rule.Name != name {
				value += " (from " + g.Rule.Name + ")"
			}
			e.row("tool "+name, value, lineOf(g.Rule.Lines[key]))
		}
	}
}
