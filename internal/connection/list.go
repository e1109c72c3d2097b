package connection

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/record"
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
	State        State
	Account      oauth.Identity
	Scopes       []string
	TokenExpires time.Time
	Expires      time.Time
}

// List returns a user's connections, in the order of their providers' names.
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
		connections = append(connections, Connection{g.Provider, State(g.State(v.clock.Now())), g.Account, g.Scopes, g.Expires, r.Expires})
	}
	for _, key := range lost {
		connections = append(connections, Connection{Provider: key.Name[len(v.prefix):], State: Unreadable})
	}
	slices.SortFunc(connections, func(a, b Connection) int { return cmp.Compare(a.Provider, b.Provider) })
	return connections, nil
}
