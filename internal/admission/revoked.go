package admission

import (
	"context"
	"fmt"
	"time"
)

// A JWT has no session to end. So it counts only if it is newer than the last
// time that all of its user's sessions were revoked, or everyone's.

// revocationMemory is how long one read of that time serves. A stream adds
// its own interval and the next read, and must still close within 10 s.
const revocationMemory = 3 * time.Second

var errRevoked = fmt.Errorf("%w: all of its user's sessions were revoked, and it has no iat claim that is later", ErrInvalidToken)

// A revocation is what the store said of a user, in a read that began at read.
type revocation struct{ at, read time.Time }

// checkNotRevoked returns an outage if the store cannot say.
func (g *Gate) checkNotRevoked(ctx context.Context, b *bearer) error {
	revoked, err := g.allRevokedAt(ctx, b.account.User())
	if err != nil {
		return err
	}
	// The claim is in whole seconds, so a token from the very second of the revocation is refused.
	if !revoked.IsZero() && !b.issued.Add(g.clock.Error).After(revoked) {
		return errRevoked
	}
	return nil
}

func (g *Gate) allRevokedAt(ctx context.Context, user string) (time.Time, error) {
	if known, ok := g.revocations.Get(user); ok && time.Since(known.read) < revocationMemory {
		return known.at, nil
	}
	// A user's requests share the read, so it must not end with the first of them. The table bounds it.
	at, err, _ := g.revocationReads.Do(user, func() (any, error) {
		began := time.Now()
		at, err := g.Engine.AllRevokedAt(context.WithoutCancel(ctx), user)
		if err == nil {
			g.revocations.Add(user, revocation{at, began})
		}
		return at, err
	})
	return at.(time.Time), err
}
