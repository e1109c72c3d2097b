package config

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/coatcheck/coatcheck/internal/pass"
)

// A Tool is an entry under a route's "tools". What it does not state is nil or zero.
type Tool struct {
	Allow   []string `name:"allow" filled:"" sep:"none" help:"Rules of which the user must also meet one."`
	Deny    *bool    `name:"deny" filled:"" help:"Nobody may call it."`
	Confirm *bool    `name:"confirm" filled:"" help:"The user must approve each call, in a browser."`
	MaxAge  Duration `name:"max-age" filled:"" help:"Demand that the user has authenticated at the provider within so long."`

	// Lines says where each key is in the file, and under "" where the entry starts.
	Lines map[string]string
}

func (r *Route) checkTools() error {
	switch {
	case r.Tools == nil:
		return nil
	case !r.MCP:
		return errors.New("tools is for an MCP server: add mcp: true")
	case len(r.Tools) == 0:
		return errors.New("tools is empty: list a tool, or remove it")
	}
	for _, name := range slices.Sorted(maps.Keys(r.Tools)) {
		if err := r.Tools[name].check(name); err != nil {
			return fmt.Errorf("tools: %.100q: %w", name, err)
		}
	}
	return nil
}

func (t Tool) check(name string) error {
	switch {
	case !pass.IsToolPattern(name):
		return errors.New(`an entry is one name, in which only * is special, as in "delete_*"`)
	case t.Allow != nil && len(t.Allow) == 0:
		return errors.New("allow is empty: list a rule, or write deny: true")
	case t.MaxAge != 0 && t.MaxAge < Duration(time.Second):
		return errors.New("max_age must be a second or more")
	case t.Allow == nil && t.Deny == nil && t.Confirm == nil && t.MaxAge == 0:
		return errors.New("the entry says nothing: give it allow, deny, confirm or max_age")
	}
	return nil
}
