package connection

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/store"
)

// A State says whether a connection works.
type State string

// The states.
const (
	Connected    State = "connected"
	Failing      State = "failing"       // the last refresh failed, and may work later
	NeedsConsent State = "needs_consent" // the user must connect again
	Unreadable   State = "unreadable"    // its key is missing; it can be replaced or deleted
)

// Connection is package vault's, which documents it.
type Connection struct {
	Provider     string
	Label        string
	State        State
	Account      oauth.Identity
	Scopes       []string
	TokenExpires time.Time
	Expires      time.Time
}

// Binding returns what ties a client or a pass to c's account.
func (c Connection) Binding() session.Binding {
	return session.Binding{Provider: c.Provider, Label: c.Label, Subject: c.Account.Subject}
}

// IsBroken reports whether only connecting again can make c work.
func (c Connection) IsBroken() bool { return c.State == NeedsConsent || c.State == Unreadable }

// List returns a user's connections, in the order of their providers' names, and then of their labels.
func (v *Vault) List(ctx context.Context, user string) ([]Connection, error) {
	group, err := v.group(user)
	if err != nil {
		return nil, err
	}
	records, err := v.table.List(ctx, group, v.prefix)
	var lost []store.Key
	if record.LostKey(err) {
		lost, err = v.table.Keys(ctx, group, v.prefix)
	}
	if err != nil {
		return nil, err
	}
	connections := make([]Connection, 0, len(records))
	for _, r := range records {
		lost = slices.DeleteFunc(lost, func(key store.Key) bool { return key == r.Key })
		g, err := grant.Decode(r.Body)
		if err != nil {
			return nil, err
		}
		connections = append(connections, Connection{g.Provider, g.Label, State(g.State(v.clock.Now())), g.Account, g.Scopes, g.Expires, r.Expires})
	}
	for _, key := range lost {
		name := key.Name[len(v.prefix):]
		if name == ProviderIn(name) { // another's label is sealed with it, so nobody could name that one
			connections = append(connections, Connection{Provider: name, State: Unreadable})
		}
	}
	slices.SortFunc(connections, func(a, b Connection) int {
		return cmp.Or(cmp.Compare(a.Provider, b.Provider), cmp.Compare(a.Label, b.Label))
	})
	return connections, nil
}
