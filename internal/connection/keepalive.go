package connection

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/store"
)

// A round scans the store, and refreshes each connection that is past half of its idle life.
// The next comes before any has passed three quarters, so even short lives need few scans.

const (
	usualInterval = 24 * time.Hour
	// longestRound is also how long a replica that dies in a round holds up the next.
	longestRound = 10 * time.Minute
	// lookGap is how soon a replica learns that another has brought the next round forward.
	lookGap = time.Minute
	// leastRest is between rounds. They also take at most a fifth of the time.
	leastRest = time.Second
)

// KeepAlive refreshes idle connections before their providers let them lapse, until ctx ends.
func (v *Vault) KeepAlive(ctx context.Context, interval time.Duration) {
	if interval <= 0 {
		interval = usualInterval
	}
	for ctx.Err() == nil {
		wait, err := v.keepAliveIfDue(ctx, interval)
		if err != nil && ctx.Err() == nil {
			v.events.Emit(ctx, event.Event{Kind: event.Warning, Reason: "keep_alive", Err: fmt.Errorf("keeping connections alive: %w", err)})
		}
		select {
		case <-time.After(min(max(wait, leastRest), lookGap)):
		case <-v.rescheduled:
		case <-ctx.Done():
		}
	}
}

// keepAliveIfDue returns the time until the next round.
func (v *Vault) keepAliveIfDue(ctx context.Context, interval time.Duration) (wait time.Duration, err error) {
	began := v.clock.Now()
	next, claimed, err := v.claimRound(ctx, began.Add(interval))
	if err != nil {
		return lookGap, err
	}
	if !claimed {
		return next.Sub(began), nil
	}
	round := round{due: map[*oauth.Provider][]store.Key{}, next: began.Add(interval)}
	if err = v.findLapsing(ctx, &round); err != nil {
		round.comeBy(began.Add(longestRound))
	}
	rest := max(leastRest, 4*v.clock.Since(began))
	v.refreshAll(ctx, &round)
	if ctx.Err() != nil {
		round.comeBy(began) // another replica is to finish it
		rest = 0
	}
	next = v.clock.Now().Add(max(v.clock.Until(round.next), min(rest, interval)))
	return v.clock.Until(next), cmp.Or(err, v.endRound(context.WithoutCancel(ctx), next))
}

// Both bounds are for each provider, so that one which hangs starves no other.
const (
	// keepAliveWorkers leaves nearly all of a provider's turns to users.
	keepAliveWorkers = 4
	// mostLapsing is about 10 MB of keys. The rest wait for the next round.
	mostLapsing = 100_000
)

type round struct {
	due map[*oauth.Provider][]store.Key

	mu   sync.Mutex
	next time.Time
}

// comeBy has the next round come no later than t.
func (r *round) comeBy(t time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if t.Before(r.next) {
		r.next = t
	}
}

// findLapsing scans the store. With an error it keeps what it had found.
func (v *Vault) findLapsing(ctx context.Context, round *round) error {
	for r, err := range v.table.Scan(ctx, v.prefix) {
		if record.Unreadable(err) {
			continue
		}
		if err != nil {
			return err
		}
		g, _ := grant.Decode(r.Body) // a later release's replica will see to its own
		life, ok := v.idleLifeOf(g)
		if !ok {
			continue
		}
		switch p := v.providers[g.Provider]; {
		case !life.isHalfOver(v.clock.Now()):
			round.comeBy(life.lastCall())
		case len(round.due[p]) < mostLapsing:
			round.due[p] = append(round.due[p], r.Key)
		default:
			round.comeBy(v.clock.Now())
		}
	}
	return nil
}

func (v *Vault) refreshAll(ctx context.Context, round *round) {
	ctx, cancel := context.WithTimeout(ctx, longestRound)
	defer cancel()
	var workers sync.WaitGroup
	for p, keys := range round.due {
		for first := range keepAliveWorkers {
			workers.Go(func() {
				for i := first; i < len(keys) && ctx.Err() == nil; i += keepAliveWorkers {
					v.refreshIfLapsing(ctx, round, slot{table: v.table, key: keys[i], provider: p, revoker: v.revoker})
				}
			})
		}
	}
	workers.Wait()
	if ctx.Err() != nil {
		round.comeBy(v.clock.Now())
	}
}

// refreshIfLapsing leaves a failure to a later round. The table and the refresher report it.
func (v *Vault) refreshIfLapsing(ctx context.Context, round *round, s slot) {
	g, err := s.Load(ctx)
	life, lapses := v.idleLifeOf(g)
	if lapses && life.isHalfOver(v.clock.Now()) {
		g, err = v.refresher.Fresh(ctx, s, s.provider, g, grant.Need{Rejected: true})
	}
	if errors.Is(err, grant.ErrStuck) {
		return // each round tries it, but none comes sooner for it
	}
	if errors.Is(err, record.ErrUnavailable) {
		// Halving what is left makes few tries, and one close to the end.
		round.comeBy(v.clock.Now().Add(max(v.clock.Until(life.end())/2, life.length/16, lookGap)))
		// Refusals are quick, and would use up the list in a moment of overload.
		_ = record.Sleep(ctx, min(record.RetryAfter(err), time.Second))
	} else if life, lapses = v.idleLifeOf(g); lapses {
		round.comeBy(life.lastCall())
	}
}

// An idleLife is how long a connection lasts at its provider if it is not refreshed.
type idleLife struct {
	start  time.Time
	length time.Duration
}

const (
	unknownIdleLife = 14 * 24 * time.Hour
	// leastIdleLife stops the chase of a refresh token whose end no refresh moves.
	leastIdleLife = 10 * time.Second
)

// idleLifeOf reports false if no refresh of ours could keep g.
func (v *Vault) idleLifeOf(g *grant.Grant) (idleLife, bool) {
	if g == nil || g.Dead || v.providers[g.Provider] == nil || !g.Refreshable(v.clock.Now()) {
		return idleLife{}, false
	}
	life := idleLife{g.Issued, cmp.Or(v.providers[g.Provider].IdleLifetime(), unknownIdleLife)}
	if !g.RefreshExpires.IsZero() {
		life.length = g.RefreshExpires.Sub(g.Issued)
	}
	return life, life.length >= leastIdleLife
}

func (l idleLife) isHalfOver(now time.Time) bool { return now.Sub(l.start) >= l.length/2 }
func (l idleLife) lastCall() time.Time           { return l.start.Add(l.length / 4 * 3) }
func (l idleLife) end() time.Time                { return l.start.Add(l.length) }
