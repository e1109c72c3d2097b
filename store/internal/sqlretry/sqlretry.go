// Package sqlretry runs a statement again when the database has rolled it back
// to settle a race.
//
// Such a rollback proves that the statement changed nothing, but not that its
// condition was false: a read, an unconditional delete or a resent write can
// lose a race too. So it is never reported as a conflict. The next run finds out.
package sqlretry

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"
)

// attempts spreads over about a second.
const attempts = 64

// Do calls run until its error is not one that rolledBack knows, or it has lost too often.
func Do(ctx context.Context, rolledBack func(error) bool, run func() error) error {
	err := run()
	for lost := 1; lost < attempts && err != nil && rolledBack(err); lost++ {
		select {
		case <-time.After(rand.N(time.Duration(lost) * time.Millisecond)): //nolint:gosec // parts the rivals
			err = run()
		case <-ctx.Done():
			return errors.Join(ctx.Err(), err)
		}
	}
	return err
}
