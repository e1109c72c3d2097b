package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/api"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/operate"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/serve"
	"github.com/coatcheck/coatcheck/internal/connection"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/signin"
)

func warnOfUnreadable(in *invocation, records int) {
	if records > 0 {
		fmt.Fprintf(in.stderr, "skipped %s that this keyring cannot open: see \"coatcheck keys status\"\n", count(records, "record"))
	}
}

type usersListCommand struct {
	Email string `placeholder:"ADDR" help:"List only whoever signed in with this address."`
	JSON  bool   `help:"Print JSON, as the private API does."`
	withSettings
}

func (c *usersListCommand) Run(in *invocation) error {
	if slices.Contains(in.given, "email") && strings.TrimSpace(c.Email) == "" {
		return errors.New("--email is empty: give an address, or leave the flag out to list everyone")
	}
	return c.withCore(in, serve.Open, func(core *serve.Core) error {
		users, unreadable, err := core.Operator.Users(in.ctx, c.Email)
		if err != nil {
			return err
		}
		warnOfUnreadable(in, unreadable)
		if c.Email != "" && len(users) == 0 {
			return nobodyHas(c.Email)
		}
		if c.JSON {
			return json.NewEncoder(in.stdout).Encode(api.Users{Users: append([]*operate.User{}, users...), Unreadable: unreadable})
		}
		out := tabwriter.NewWriter(in.stdout, 0, 0, 2, ' ', 0)
		fmt.Fprintln(out, "USER\tEMAIL\tSESSIONS\tCONNECTIONS")
		for _, u := range users {
			fmt.Fprintf(out, "%s\t%s\t%d\t%d\n", printable(u.ID), printable(strings.Join(u.Emails, ", ")), u.Sessions, u.Connections)
		}
		return out.Flush()
	})
}

type usersEraseCommand struct {
	User string `arg:"" help:"The user's id, such as oidc:1234."`
	confirmed
	withSettings
}

func (c *usersEraseCommand) Run(in *invocation) error {
	if err := session.CheckUser(c.User); err != nil {
		return err
	}
	return c.revoking(in, func(core *serve.Core) error {
		if _, err := core.Operator.Resolve(in.ctx, c.User); err != nil {
			return withName(err, c.User)
		}
		if err := c.confirm(in, "Erase the sessions and connections of "+printable(c.User)+"?"); err != nil {
			return err
		}
		erased, err := core.Operator.Erase(in.ctx, c.User)
		if err != nil {
			return fmt.Errorf("some may be left, so run it again: %w", err)
		}
		if erased == (operate.Erased{}) {
			if err := checkNotAnAddress(in, core, c.User); err != nil {
				return withName(err, c.User)
			}
		}
		fmt.Fprintf(in.stdout, "erased %s and %s of %s\n", count(erased.Sessions, "session"), count(erased.Connections, "connection"), printable(c.User))
		if erased.Unreadable > 0 {
			fmt.Fprintf(in.stdout, "also deleted %s that this keyring cannot open: revoke the user's tokens at the providers\n", count(erased.Unreadable, "record"))
		}
		if erased == (operate.Erased{}) {
			return explainNothing(in, core, c.User, "sessions or connections", true)
		}
		fmt.Fprintln(in.stdout, "What remains keeps the logout final: the time of it, under a hash of the id, for 400 days; and the id itself, sealed,\n"+
			"beside each of the provider's session ids until that session would have expired.")
		return nil
	})
}

type connectionsListCommand struct {
	State    string `placeholder:"STATE" help:"List only those that are connected, failing, needs_consent or unreadable."`
	Provider string `placeholder:"NAME" help:"List only those to this provider."`
	JSON     bool   `help:"Print JSON, as the private API does."`
	withSettings
}

func (c *connectionsListCommand) Run(in *invocation) error {
	state := connection.State(strings.ToLower(c.State))
	if state != "" && !slices.Contains(operate.States(), state) {
		return errors.New("--state must be connected, failing, needs_consent or unreadable")
	}
	return c.withCore(in, serve.Open, func(core *serve.Core) error {
		list, _, err := core.Operator.Connections(in.ctx, "", math.MaxInt, func(one operate.Connection) bool {
			return (state == "" || one.State == state) && (c.Provider == "" || one.Provider == c.Provider)
		})
		if err != nil {
			return err
		}
		slices.SortStableFunc(list, func(a, b operate.Connection) int { return strings.Compare(a.User, b.User) })
		if c.JSON {
			return json.NewEncoder(in.stdout).Encode(api.Connections{Connections: list})
		}
		out := tabwriter.NewWriter(in.stdout, 0, 0, 2, ' ', 0)
		fmt.Fprintln(out, "USER\tPROVIDER\tSTATE\tKEPT UNTIL")
		for _, one := range list {
			until := ""
			if one.KeptUntil != 0 {
				until = time.Unix(one.KeptUntil, 0).UTC().Format(time.DateOnly)
			}
			fmt.Fprintf(out, "%s\t%s\t%s\t%s\n", printable(one.User), printable(signin.WithLabel(one.Provider, one.Account)), one.State, until)
		}
		return out.Flush()
	})
}
