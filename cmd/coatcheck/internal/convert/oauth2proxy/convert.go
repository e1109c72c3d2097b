// Package oauth2proxy turns oauth2-proxy's settings into ours.
//
// The result is to admit and refuse the same requests, and send them to the same
// place. Where it cannot, it refuses more and says so in a note. Where it could
// admit more, that is a blocker, and the server will not start with the result.
//
// Each step takes the options that it carries over. Any other that is set is
// reported with its advice from the table, so none is dropped in silence.
package oauth2proxy

import (
	"fmt"
	"slices"
	"strings"
)

// A Result is a conversion. It holds no secret.
type Result struct {
	YAML string
	// Notes say what was not carried over, and which variables to set.
	Notes []string
	// Blockers say what is unknown, or could let more people in.
	Blockers []string
}

// Convert takes oauth2-proxy's flags, which may follow the path of its file, and its environment.
func Convert(args, environ []string) (Result, error) {
	s, err := read(args, environ)
	if err != nil {
		return Result{}, err
	}
	c := &converter{source: s, taken: map[string]bool{}, routed: map[routeKey]bool{}, out: settings{Compat: "oauth2-proxy"}}
	c.convertListeners()
	c.convertProvider()
	c.convertBearers()
	c.convertAddresses()
	c.convertGroups()
	c.convertRoutes()
	c.convertHeaders()
	c.convertCookie()
	c.convertStore()
	c.convertLog()
	c.reportRest()
	if c.resultBytes > maxResultBytes {
		return Result{}, errTooLarge
	}
	c.YAML, err = c.out.encode(len(c.Blockers) > 0)
	if len(c.YAML) > maxResultBytes {
		return Result{}, errTooLarge
	}
	return c.Result, err
}

type converter struct {
	*source
	taken map[string]bool
	out   settings
	Result

	// kind is oauth2-proxy's name for the provider, and signIn our entry for it.
	kind   string
	signIn *provider
	// extraIssuers are the names of our other entries, which only issue bearer tokens.
	extraIssuers []string
	// proxies is whether there is an app to proxy to, and not only checks to answer.
	proxies bool
	routed  map[routeKey]bool
	// resultBytes is what [converter.fits] has counted.
	resultBytes int
}

// list takes an option, and returns its items.
func (c *converter) list(key string) []string {
	if _, known := byKey(key); !known {
		panic("no option is named " + key)
	}
	c.taken[key] = true
	return c.values[key]
}

// text takes an option, and returns its value or "".
func (c *converter) text(key string) string { return strings.Join(c.list(key), ",") }

// isOn takes a switch that is off by default.
func (c *converter) isOn(key string) bool { return c.text(key) == "true" }

// has reports whether an option has a value, and does not take it.
func (c *converter) has(key string) bool {
	return len(c.values[key]) > 1 || strings.Join(c.values[key], "") != ""
}

// exact is list for items that let someone in. We would trim one that has spaces
// around it, where oauth2-proxy matches nothing with it, so it is left out.
func (c *converter) exact(key string) []string {
	return slices.DeleteFunc(slices.Clone(c.list(key)), func(item string) bool {
		odd := item == "" || item != strings.TrimSpace(item)
		if odd {
			c.note(key, "%.80q is left out, since it is empty or has spaces around it. If it was meant to count, correct it and convert again.", item)
		}
		return odd
	})
}

func (c *converter) note(name, format string, args ...any) {
	c.Notes = append(c.Notes, name+": "+fmt.Sprintf(format, args...))
}

func (c *converter) block(name, format string, args ...any) {
	c.Blockers = append(c.Blockers, name+": "+fmt.Sprintf(format, args...))
}

// reportRest names each option that is set and that no step took.
func (c *converter) reportRest() {
	for _, r := range table {
		var keys []string
		for _, o := range r.options {
			if c.has(o.key) && !c.taken[o.key] {
				keys = append(keys, o.key)
			}
		}
		names := strings.Join(keys, ", ")
		switch {
		case keys == nil:
		case r.fate == restricting:
			c.block(names, "not carried over, which could let more people in. %s", r.advice)
		case r.fate == lacking:
			c.note(names, "not carried over. %s", r.advice)
		default:
			c.note(names, "not needed. %s", r.advice)
		}
	}
	for _, name := range c.unknown {
		advice := "Correct it or remove it."
		flag := strings.ReplaceAll(strings.TrimPrefix(strings.ToLower(strings.TrimLeft(name, "-")), "oauth2_proxy_"), "_", "-")
		if o, ok := byFlag(flag); ok && o.key != "config" {
			advice = fmt.Sprintf("The flag is --%s, and in a file or a variable it is %s.", o.flag, o.key)
		}
		c.block(fmt.Sprintf("%.60q", name), "unknown: oauth2-proxy 7.15 has no such option. %s", advice)
	}
}
