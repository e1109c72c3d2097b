package connection

import (
	"context"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/record/binfields"
	"github.com/coatcheck/coatcheck/store"
)

// One record schedules keep-alive for all replicas: a round is due when it has expired.
// It only saves scans. Leases are what make each refresh happen once.
//
// Its body is the byte 1, and then the latest time for the next round, which a new connection can bring forward.

func (v *Vault) changeSchedule(ctx context.Context, change record.Change) (record.Record, error) {
	key := store.Key{Group: "keep-alive", Name: strings.TrimSuffix(v.prefix, "t:") + "keep-alive"}
	return v.table.Unsealed().Update(ctx, key, change)
}

func schedule(r *record.Record, expires, latest time.Time) {
	w := binfields.Writer{1}
	w.Time(latest)
	r.Body, r.Expires = w, earlier(expires, latest)
}

func latestRound(r *record.Record) time.Time {
	if len(r.Body) <= 1 {
		return r.Expires
	}
	in := binfields.NewReader(r.Body[1:])
	return in.Time()
}

func earlier(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}

// claimRound reports whether this replica is to make a round now, and otherwise when one is due.
func (v *Vault) claimRound(ctx context.Context, latest time.Time) (next time.Time, claimed bool, err error) {
	r, err := v.changeSchedule(ctx, func(r *record.Record) error {
		claimed = !r.Exists()
		switch {
		case claimed:
			schedule(r, v.clock.Now().Add(longestRound), latest)
		case r.Expires.After(latest.Add(time.Minute)): // the interval has been shortened
			schedule(r, latest, latest)
		default:
			return record.ErrUnchanged
		}
		return nil
	})
	return r.Expires, claimed, err
}

func (v *Vault) endRound(ctx context.Context, next time.Time) error {
	_, err := v.changeSchedule(ctx, func(r *record.Record) error {
		if r.Exists() {
			next = earlier(next, latestRound(r))
		}
		schedule(r, next, next)
		if !next.After(v.clock.Now()) {
			r.Body = nil
		}
		return nil
	})
	return err
}

// planFor brings the next round forward if g, which has just been stored, would lapse before it.
func (v *Vault) planFor(ctx context.Context, g *grant.Grant) {
	life, lapses := v.idleLifeOf(g)
	if !lapses || v.clock.Until(life.lastCall()) >= usualInterval {
		return
	}
	// Not at once, or an import of many would have the store scanned all the time.
	by := v.clock.Now().Add(max(v.clock.Until(life.lastCall()), v.clock.Until(life.end())/2, leastRest))
	// The connection is stored, so this failure is not the caller's.
	_, _ = v.changeSchedule(ctx, func(r *record.Record) error {
		if !r.Exists() || !by.Before(latestRound(r)) {
			return record.ErrUnchanged
		}
		schedule(r, r.Expires, by)
		return nil
	})
	select {
	case v.rescheduled <- struct{}{}:
	default:
	}
}
