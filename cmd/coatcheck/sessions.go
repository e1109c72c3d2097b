package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/api"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/operate"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/serve"
	"github.com/coatcheck/coatcheck/internal/middleware"
)

// whose is the arguments that name users.
type whose struct {
	User  string `arg:"" optional:"" help:"The user's id, such as oidc:1234."`
	Email string `placeholder:"ADDR" help:"In place of an id, whoever signed in with this address, in any letter case."`
}

// check demands exactly one way to say whose. An unset shell variable must not stand for everyone.
func (w *whose) check(others string, otherGiven bool) error {
	ways := slices.DeleteFunc([]bool{w.User != "", strings.TrimSpace(w.Email) != "", otherGiven}, func(given bool) bool { return !given })
	if len(ways) != 1 {
		return errors.New("give exactly one of these: a user's id, --email ADDR" + others)
	}
	return nil
}

func (w *whose) find(in *invocation, core *serve.Core) ([]*operate.User, error) {
	if w.User != "" {
		return []*operate.User{{ID: w.User}}, nil
	}
	users, unreadable, err := core.Operator.Users(in.ctx, w.Email)
	if err != nil {
		return nil, err
	}
	warnOfUnreadable(in, unreadable)
	if len(users) == 0 {
		return nil, nobodyHas(w.Email)
	}
	return users, nil
}

func nobodyHas(email string) error {
	return fmt.Errorf(`no live session has the address %s: see "coatcheck users list"`, printable(email))
}

// withName completes the message of [operate.ErrNotAnID].
func withName(err error, name string) error {
	if errors.Is(err, operate.ErrNotAnID) {
		return fmt.Errorf("%s %w", printable(name), err)
	}
	return err
}

// checkNotAnAddress fails if a name that has ended nothing is a live user's address. It could have been an app's own id.
func checkNotAnAddress(in *invocation, core *serve.Core, name string) error {
	if !strings.Contains(name, "@") {
		return nil
	}
	users, _, _ := core.Operator.Users(in.ctx, name) // a command need not be allowed to scan
	for _, user := range users {
		if user.ID != name {
			return fmt.Errorf("%w, but the address of %s: write that", operate.ErrNotAnID, printable(user.ID))
		}
	}
	return nil
}

// explainNothing says why an id may have found nothing. It fails if we cannot have looked in the right place.
func explainNothing(in *invocation, core *serve.Core, user, what string, revoked bool) error {
	if err := core.CheckSalt(in.ctx); err != nil {
		return err
	}
	hint := `They may have ended, or this command may lack the server's cookie name or store. "coatcheck users list" shows who is there.`
	if revoked && core.Operator.Names.MayHoldJWT(user) {
		hint = "Any bearer token that they were issued until now is refused."
	}
	if strings.Contains(user, "@") {
		hint = `For an address, use --email with "sessions revoke" or "users list".`
	}
	fmt.Fprintf(in.stderr, "%s has no %s. A user's id is provider:subject, such as oidc:1234. %s\n", printable(user), what, hint)
	return nil
}

type sessionsListCommand struct {
	whose
	JSON bool `help:"Print JSON, as the private API does."`
	withSettings
}

func (c *sessionsListCommand) Run(in *invocation) error {
	if err := c.check("", false); err != nil {
		return err
	}
	return c.withCore(in, serve.Open, func(core *serve.Core) error {
		users, err := c.find(in, core)
		if err != nil {
			return err
		}
		var sessions []middleware.Info
		for _, user := range users {
			own, err := core.Operator.List(in.ctx, user.ID)
			if err != nil {
				return err
			}
			if c.Email != "" {
				fmt.Fprintf(in.stderr, "%s has %s\n", printable(user.ID), count(len(own), "session"))
			}
			sessions = append(sessions, own...)
		}
		switch {
		case c.JSON:
			return json.NewEncoder(in.stdout).Encode(api.SessionsOf(sessions))
		case len(sessions) == 0:
			return explainNothing(in, core, users[0].ID, "sessions", false)
		}
		out := tabwriter.NewWriter(in.stdout, 0, 0, 2, ' ', 0)
		fmt.Fprintln(out, "ID\tSIGNED IN\tLAST SEEN\tEXPIRES\tADDRESS\tUSER AGENT")
		at := func(t time.Time) string { return t.UTC().Format(time.RFC3339) }
		for _, s := range sessions {
			if s.Client != "" {
				s.UserAgent = "MCP client " + s.Client
			}
			fmt.Fprintf(out, "%s\t%s\t%s\t%s\t%s\t%s\n", s.ID, at(s.Created), at(s.LastSeen), at(s.Expires), s.Address, printable(s.UserAgent))
		}
		return out.Flush()
	})
}

// revoking runs a command that ends sessions or connections, and says if their tokens live on.
func (w *withSettings) revoking(in *invocation, do func(*serve.Core) error) error {
	var used *serve.Core
	err := w.withCore(in, serve.Open, func(core *serve.Core) error {
		used = core
		return do(core)
	})
	if used != nil && used.LeftTokensUnrevoked() {
		fmt.Fprintln(in.stderr, "Some tokens could not be revoked at their provider. A running server keeps trying for a day.")
	}
	return err
}

type sessionsRevokeCommand struct {
	whose
	ID  string `placeholder:"ID" help:"End only this session of the user. Write --id=ID, since an id can start with a hyphen."`
	All bool   `help:"Sign everyone out. Connections stay. It is safe under traffic, and to run again."`
	confirmed
	withSettings
}

func (c *sessionsRevokeCommand) Run(in *invocation) error {
	if err := c.check(", --all", c.All); err != nil {
		return err
	}
	switch {
	case c.ID == "" && slices.Contains(in.given, "id"):
		return errors.New("--id is empty: name a session, or leave the flag out to end them all")
	case c.ID != "" && c.User == "":
		return errors.New("--id needs the user's id too")
	case c.All:
		return c.revoking(in, func(core *serve.Core) error { return c.revokeEveryone(in, core) })
	}
	return c.revoking(in, func(core *serve.Core) error {
		users, err := c.find(in, core)
		for _, user := range users {
			err = errors.Join(err, c.revoke(in, core, user))
		}
		return err
	})
}

func (c *sessionsRevokeCommand) revoke(in *invocation, core *serve.Core, user *operate.User) (err error) {
	ended := 1
	switch {
	case c.ID != "":
		err = core.Operator.RevokeOne(in.ctx, user.ID, c.ID)
	case c.User != "":
		ended, err = core.Operator.Revoke(in.ctx, user.ID)
	default:
		ended, err = core.Operator.RevokeFound(in.ctx, user)
	}
	if err == nil && ended == 0 {
		err = checkNotAnAddress(in, core, user.ID)
	}
	if err != nil {
		return withName(err, user.ID)
	}
	fmt.Fprintf(in.stdout, "revoked %s of %s\n", count(ended, "session"), printable(user.ID))
	if ended == 0 {
		return explainNothing(in, core, user.ID, "sessions", true)
	}
	return nil
}

func (c *sessionsRevokeCommand) revokeEveryone(in *invocation, core *serve.Core) error {
	if err := c.confirm(in, "Sign everyone out of "+core.StoreName()+"?"); err != nil {
		return err
	}
	bar := newProgress(in.stderr, unknownTotal, "signing out")
	ended, err := core.Operator.RevokeEveryone(in.ctx, func(more int) { _ = bar.Add(more) })
	_ = bar.Finish()
	fmt.Fprintf(in.stdout, "revoked %s\n", count(ended, "session"))
	if err != nil {
		return fmt.Errorf("some may be left, so run it again: %w", err)
	}
	if ended == 0 {
		fmt.Fprintln(in.stderr, "Everyone is signed out. Sessions that these keys cannot open have ended too, but are not counted.")
	}
	return nil
}
