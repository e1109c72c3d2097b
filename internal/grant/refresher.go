package grant

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/clock"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/store"
)

var (
	// ErrGone means that the slot holds no grant.
	ErrGone = errors.New("there is no grant")
	// ErrDead means that only the user's consent can bring a new token.
	ErrDead = errors.New("the grant is dead")

	// ErrStuck means that the same is likely. The grant is kept, and still tried.
	ErrStuck = errors.New("the grant is stuck")

	errBusy   = errors.New("another replica is still refreshing the token")
	errSlow   = errors.New("the provider has not answered yet")
	errClosed = errors.New("shutting down")

	errTokenTooLarge = errors.New("the provider's access token is too large to store: have it send fewer groups")
)

// A Slot is where one grant is kept.
type Slot interface {
	Key() store.Key
	// Load returns the grant, or nil if it is gone.
	Load(ctx context.Context) (*Grant, error)
	// Update edits the grant atomically, as [record.Table.Update] does. If it
	// is gone, Update returns [ErrGone] and does not call change.
	Update(ctx context.Context, change func(*Grant) error) error
	// Discard revokes tokens that came after the grant had gone.
	Discard(ctx context.Context, g *Grant)
	// Admits reports whether the grant's claims decide who may come in.
	Admits() bool
}

// A Refresher refreshes grants.
type Refresher struct {
	clock    clock.Clock
	events   event.Handler
	attempts int

	// draining ends when Close is called, and stopped when Close gives up waiting.
	draining, stopped context.Context
	drain, stop       context.CancelFunc
	work              sync.WaitGroup

	mu      sync.Mutex
	flights map[flightKey]*flight
	loads   map[*oauth.Provider]*load
	// storeFailed is when the store last failed a flight.
	storeFailed time.Time
}

type flightKey struct {
	slot  store.Key
	stale generation
}

// NewRefresher returns a refresher that lets each caller make so many attempts; at least one.
func NewRefresher(attempts int, c clock.Clock, events event.Handler) *Refresher {
	r := &Refresher{
		clock: c, events: events, attempts: attempts,
		flights: map[flightKey]*flight{},
		loads:   map[*oauth.Provider]*load{},
	}
	r.stopped, r.stop = context.WithCancel(context.Background())
	r.draining, r.drain = context.WithCancel(r.stopped)
	return r
}

// Close waits until every answer from a provider is stored, or ctx ends.
func (r *Refresher) Close(ctx context.Context) error {
	r.mu.Lock()
	r.drain()
	r.mu.Unlock()
	defer r.stop()
	giveUp := context.AfterFunc(ctx, r.stop)
	r.work.Wait()
	if !giveUp() {
		return fmt.Errorf("stopped before every refreshed token was stored: %w", ctx.Err())
	}
	return nil
}

// A Need is why a caller wants a new token.
type Need struct {
	// Rejected means that the token is no good, whatever its expiry says.
	Rejected bool
	// Claims means that the claims are due, so a failure starts their grace period. Set Rejected too.
	Claims bool
	// Grace is how long after the provider began to fail, or to hang, the
	// caller can do without a valid token.
	Grace time.Duration
	// Waited is how long the caller has already waited for this refresh.
	Waited time.Duration
}

// canUse reports whether the caller can go on with g.
func (n Need) canUse(g *Grant, now time.Time) bool {
	stillGood := !n.Rejected && g.Valid(now)
	// The grace period is for the provider's trouble, and for claims. It does not stand in for a token that will not come.
	excusable := !g.Stuck || g.Valid(now)
	inGrace := excusable && !g.Dead && g.Failures > 0 && now.Sub(g.FailingSince) < n.Grace
	return stillGood || inGrace
}

// canSpare reports whether the caller can go on with g while the provider has
// not answered since then. A zero time means that it is not the provider we wait for.
func (n Need) canSpare(g *Grant, since, now time.Time) bool {
	if since.IsZero() || g.Dead || g.Stuck {
		return false
	}
	// Another replica's clock may be ahead of ours.
	return max(now.Sub(cmp.Or(g.FailingSince, since)), 0) < n.Grace
}

const (
	// loserPatience is how long a caller waits for another replica's refresh.
	loserPatience = 5 * time.Second
	// sparePatience is how long a caller waits who could do without the result.
	sparePatience = 1500 * time.Millisecond
	// lastMoments is how long a token may take to reach the API.
	lastMoments = 2 * time.Second
	// graceCheckGap is how often a caller with a grace period looks whether it applies yet.
	graceCheckGap = 250 * time.Millisecond
)

// Fresh returns the grant that follows seen. If the refresh is slow or fails,
// it returns the old grant while the caller can still use it. Its errors are [ErrGone],
// [ErrDead], [ErrStuck] and outages. The result is shared, and must not be changed.
func (r *Refresher) Fresh(ctx context.Context, slot Slot, p *oauth.Provider, seen *Grant, need Need) (*Grant, error) {
	caughtUp := false
	for attempt := 1; ; {
		got := r.await(ctx, slot, p, seen, need)
		now := r.clock.Now()
		mustHaveNew := need.Rejected || !seen.Valid(now)
		canKeepOld := need.canUse(seen, now) || need.canSpare(seen, got.unansweredSince, now)
		switch {
		case got.err == nil && !got.refreshed && !got.grant.Valid(now) && !caughtUp:
			// What we had seen was so old that its successor has expired too.
			seen, need.Rejected, caughtUp = got.grant, false, true
		case !errors.Is(got.err, record.ErrUnavailable):
			return got.grant, got.err
		case got.refused && attempt < r.attempts && mustHaveNew && record.RetryAfter(got.err) <= loserPatience:
			if record.Sleep(ctx, record.RetryAfter(got.err)) != nil {
				return nil, got.err
			}
			attempt++
		case got.grant != nil && need.canUse(got.grant, now):
			return got.grant, nil
		case got.grant == nil && canKeepOld:
			return seen, nil
		case got.grant != nil && got.grant.Stuck:
			return nil, ErrStuck
		default:
			return nil, got.err
		}
	}
}

// await joins or starts the flight that replaces seen.
func (r *Refresher) await(ctx context.Context, slot Slot, p *oauth.Provider, seen *Grant, need Need) outcome {
	f, started, err := r.join(slot, p, seen, need)
	if errors.Is(err, errShed) {
		return r.shed(p)
	}
	if err != nil {
		return outcome{err: record.Unavailable(err)}
	}
	defer r.leave(p)
	// A token in its last moments would expire on its way to the API.
	spare := need.canUse(seen, r.clock.Now().Add(min(seen.Life()/4, lastMoments)))
	patience := loserPatience - need.Waited
	if spare {
		patience = sparePatience
		if !started {
			return outcome{err: record.Unavailable(errBusy)}
		}
	}
	timer := time.NewTimer(patience)
	defer timer.Stop()
	// This counts from the flight's start, so only the first callers wait for a provider that hangs.
	graceCheck := time.NewTimer(sparePatience - r.clock.Since(f.began))
	defer graceCheck.Stop()
	if need.Grace <= 0 {
		graceCheck.Stop()
	}
	contested := f.contested
	for {
		select {
		case <-f.done:
			return f.outcome
		case <-ctx.Done():
			return outcome{err: record.Unavailable(ctx.Err())}
		case <-contested:
			contested = nil
			if spare {
				return outcome{err: record.Unavailable(errBusy)}
			}
		case <-graceCheck.C:
			since := f.unansweredSince.Load()
			if since != nil && need.canSpare(seen, *since, r.clock.Now()) {
				return outcome{err: record.Unavailable(errSlow), unansweredSince: *since}
			}
			graceCheck.Reset(graceCheckGap)
		case <-timer.C:
			// Our own call has a deadline, so it is worth waiting for.
			if spare || !f.calling.Load() {
				return outcome{err: record.Unavailable(errBusy)}
			}
		}
	}
}

// join counts the caller as waiting for a flight. Unless it fails, call leave.
func (r *Refresher) join(slot Slot, p *oauth.Provider, seen *Grant, need Need) (f *flight, started bool, err error) {
	key := flightKey{slot.Key(), seen.generation()}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.loads[p] == nil {
		r.loads[p] = new(load)
	}
	f, l := r.flights[key], r.loads[p]
	switch {
	case f == nil && r.draining.Err() != nil:
		return nil, false, errClosed
	case f == nil && l.flights >= mostFlights, l.waiters >= mostWaiters:
		return nil, false, errShed
	}
	l.waiters++
	if f != nil {
		return f, false, nil
	}
	f = &flight{r: r, slot: slot, provider: p, key: key, began: r.clock.Now(), done: make(chan struct{}), contested: make(chan struct{})}
	f.forClaims = need.Claims
	r.flights[key] = f
	l.flights++
	r.work.Go(f.run)
	return f, true, nil
}

func (r *Refresher) leave(p *oauth.Provider) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.loads[p].waiters--
}
