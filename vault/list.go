package vault

import (
	"context"
	"time"

	"github.com/coatcheck/coatcheck/provider"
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

// A Connection describes a stored grant, without its tokens.
type Connection struct {
	Provider string
	// Label is "" for the user's usual account at that provider. See [Vault.Account].
	Label   string
	State   State
	Account provider.Identity
	Scopes  []string
	// TokenExpires is when the access token lapses, or zero for never.
	TokenExpires time.Time
	// Expires is when the connection is dropped if nobody uses it.
	Expires time.Time
}

// List returns a user's connections, in the order of their providers' names, and then of their labels.
// It refreshes nothing, and does not count as use.
func (v *Vault) List(ctx context.Context, user string) ([]Connection, error) {
	stored, err := v.inner().List(ctx, user)
	if err != nil {
		return nil, err
	}
	list := make([]Connection, len(stored))
	for i, c := range stored {
		list[i] = Connection{c.Provider, c.Label, State(c.State), provider.Identity(c.Account), c.Scopes, c.TokenExpires, c.Expires}
	}
	return list, nil
}
