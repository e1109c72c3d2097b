package grant

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/record/heldevents"
)

// A flight is one process's effort to replace one access token. It belongs to
// no request, so it goes on when they have all left. This file has its first
// half: getting the lease, or learning that someone else has done the work.
type flight struct {
	r        *Refresher
	slot     Slot
	provider *oauth.Provider
	key      flightKey
	began    time.Time
	// forClaims is the [Need.Claims] of the caller who began it.
	forClaims bool

	// outcome is set before done is closed. The flight may outlive that.
	outcome  outcome
	done     chan struct{}
	doneOnce sync.Once
	// contested is closed when the flight finds another's lease.
	contested chan struct{}
	calling   atomic.Bool
	// unansweredSince is set while the flight waits for the provider, on its own call or another replica's.
	unansweredSince atomic.Pointer[time.Time]
}

type outcome struct {
	// grant may be set beside an outage: it is the last that we know.
	grant *Grant
	err   error
	// refreshed and refused say that this flight's own call succeeded or failed.
	refreshed, refused bool
	// unansweredSince may be set beside an outage: the provider has kept us waiting since then.
	unansweredSince time.Time
}

func (f *flight) waitOnProvider(since time.Time) { f.unansweredSince.Store(&since) }

func (f *flight) publish(o outcome) {
	f.doneOnce.Do(func() {
		f.outcome = o
		close(f.done)
	})
}

// run leaves the table before it publishes, so that a caller who comes back
// gets a new flight. Only one that holds an answer publishes early.
func (f *flight) run() {
	o := f.fly()
	f.r.mu.Lock()
	delete(f.r.flights, f.key)
	f.r.loads[f.provider].flights--
	f.r.mu.Unlock()
	f.publish(o)
}

func (f *flight) fly() outcome {
	ctx := f.r.draining
	var w watch
	for {
		g, err := f.slot.Load(ctx)
		if err != nil {
			return outcome{err: f.r.noteStoreFailure(err)}
		}
		now := f.r.clock.Now()
		if o, settled := f.settled(g, now); settled {
			return o
		}
		abandoned := g.Lease == w.lease && w.abandoned(f.r.stale(g, now), now)
		switch {
		case !g.Refreshable(now) && g.Valid(now) && f.slot.Admits():
			if o, won := f.inTurn(ctx, g, f.renewClaimsAlone); won {
				return o
			}
		case g.Refresh == "": // one that is past its stated end is still for the provider to refuse
			err = f.expire(ctx, g)
		case g.Lease != "" && !abandoned:
			err = f.watch(ctx, &w, g)
		default:
			if o, won := f.inTurn(ctx, g, f.leaseAndCall); won {
				return o
			}
		}
		if err != nil {
			return outcome{err: err}
		}
	}
}

// settled reports whether the stored grant answers the callers as it is.
func (f *flight) settled(g *Grant, now time.Time) (outcome, bool) {
	switch {
	case g == nil:
		return outcome{err: ErrGone}, true
	case g.Dead:
		return outcome{err: ErrDead}, true
	case g.generation() != f.key.stale:
		return outcome{grant: g}, true
	case g.Failures > 0 && g.Lease == "" && now.Before(g.NotBefore):
		cause := fmt.Errorf("provider %s failed to refresh a token, and gets a rest", g.Provider)
		return outcome{grant: g, err: &record.Outage{Cause: cause, RetryAfter: g.NotBefore.Sub(now)}}, true
	}
	return outcome{}, false
}

// expire marks a grant that nothing can refresh.
func (f *flight) expire(ctx context.Context, g *Grant) error {
	killed := false
	err := f.slot.Update(ctx, func(stored *Grant) error {
		killed = stored.generation() == g.generation() && stored.Refresh == g.Refresh
		if !killed {
			return record.ErrUnchanged
		}
		stored.kill()
		return nil
	})
	if err == nil && killed {
		f.emit(ctx, g, event.Event{Kind: event.RefreshFailed, Reason: "expired"})
		return ErrDead
	}
	return err
}

// inTurn runs call if it gets a turn at the provider.
// Like call, it reports false if the grant has changed, and is worth reading again.
func (f *flight) inTurn(ctx context.Context, g *Grant, call func(context.Context, *Grant) (outcome, bool)) (outcome, bool) {
	// Having waited the gap out by our own clock, we need not believe the writer's.
	if gap := min(f.r.clock.Until(g.NotBefore), leastGap); gap > 0 && record.Sleep(ctx, gap) != nil {
		return outcome{err: record.Unavailable(errClosed)}, true
	}
	turns := f.provider.Calls()
	inLine, cancel := context.WithTimeout(ctx, turnPatience)
	defer cancel()
	if !turns.Enter(inLine) {
		return f.r.shed(f.provider), true
	}
	// Store first, and then tell: a handler that blocks must hold up neither
	// a rotated token nor a turn.
	quiet, tell := heldevents.Reports(f.r.stopped)
	defer tell()
	defer turns.Leave()
	return call(quiet, g)
}

// longestLeaseWrite leaves a call most of its time. One that is cut short
// spends the token all the same.
const longestLeaseWrite = 5 * time.Second

var errSlowLease = errors.New("the store took too long to write a lease")

func (f *flight) leaseAndCall(ctx context.Context, g *Grant) (outcome, bool) {
	began, lease := f.r.clock.Now(), record.RandomID()
	var leased *Grant
	err := f.slot.Update(ctx, func(stored *Grant) error {
		leased = nil
		if stored.generation() != g.generation() || stored.Refresh != g.Refresh || stored.Schedule != g.Schedule {
			return record.ErrUnchanged
		}
		stored.Lease, stored.LeasedAt = lease, began
		leased = stored
		return nil
	})
	err = f.r.noteStoreFailure(err)
	if err == nil && leased != nil && f.r.clock.Since(began) > longestLeaseWrite {
		err = record.Unavailable(errSlowLease)
	}
	switch {
	case errors.Is(err, record.ErrUnavailable) && leased != nil:
		f.publish(outcome{err: err})
		f.release(ctx, lease)
		return outcome{}, true
	case err != nil:
		return outcome{err: err}, true
	case leased == nil:
		return outcome{}, false
	}
	return f.call(ctx, leased, began), true
}

// release takes back a lease whose write may have been applied, so that nobody
// waits it out. We have not called the provider, so giving up is safe.
func (f *flight) release(ctx context.Context, lease string) {
	ctx, cancel := context.WithTimeout(ctx, leaseTime)
	defer cancel()
	stopWatching := context.AfterFunc(f.r.draining, cancel)
	defer stopWatching()
	_ = f.persist(ctx, func(stored *Grant) error {
		if stored.Lease != lease {
			return record.ErrUnchanged
		}
		stored.Lease, stored.LeasedAt = "", time.Time{}
		return nil
	})
}

func (f *flight) emit(ctx context.Context, g *Grant, e event.Event) {
	e.Provider, e.User = g.Provider, g.User
	f.r.events.Emit(ctx, e)
}
