package serve

import (
	"context"

	"github.com/coatcheck/coatcheck/event"
)

// noteUnrevoked watches a command's events for a token that its provider was not told to revoke.
func (c *Core) noteUnrevoked(_ context.Context, e event.Event) {
	forRevoking := e.Reason == "revoke" || e.Reason == "discover"
	if e.Kind == event.ProviderCall && e.Err != nil && forRevoking {
		c.unrevoked.Store(true)
	}
}

// LeftTokensUnrevoked reports whether a command's revocation failed at a
// provider. Call it after [Core.Close], which waits for them.
func (c *Core) LeftTokensUnrevoked() bool { return c.unrevoked.Load() }
