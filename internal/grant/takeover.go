package grant

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/coatcheck/coatcheck/internal/record"
)

// A lease's holder may have a rotated token that the store has refused. To take
// the lease over then would spend the old token twice. So a watcher must show,
// by writing the record itself, that the holder has had time to write.

const (
	// writableTime is how long writes must have worked at the end of leaseTime.
	// They are tested from callTimeout on, when the holder's call is over.
	writableTime = 8 * time.Second
	// probeGap leaves the holder room to win its own compare-and-swap.
	probeGap = 2 * time.Second
)

// A watch is how long we have seen one lease. Clocks differ, so this is the
// only measure of a lease's age that we trust. A failed read or write ends the
// flight, and so starts the count again.
type watch struct {
	lease string
	since time.Time
	// firstWrite and lastWrite are when we wrote the record, with that lease in it.
	firstWrite, lastWrite time.Time
}

// abandoned reports whether the lease may be taken over.
func (w *watch) abandoned(stale bool, now time.Time) bool {
	if w.firstWrite.IsZero() {
		return false
	}
	writable := now.Sub(w.firstWrite)
	longForgotten := stale && writable >= staleLeaseTime
	watchedOut := now.Sub(w.since) >= leaseTime && writable >= writableTime
	return longForgotten || watchedOut
}

// probeDue reports whether to test now that the store takes writes.
func (w *watch) probeDue(stale bool, now time.Time) bool {
	callIsOver := stale || now.Sub(w.since) >= callTimeout
	return callIsOver && now.Sub(w.lastWrite) >= probeGap
}

// stale reports whether g's lease is so old that a short watch will do. Soon
// after an outage it will not: the holder may have many answers to store.
func (r *Refresher) stale(g *Grant, now time.Time) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return now.Sub(g.LeasedAt) > staleLease && now.Sub(r.storeFailed) > leaseTime
}

// noteStoreFailure returns err, and remembers when the store last failed a flight.
func (r *Refresher) noteStoreFailure(err error) error {
	if errors.Is(err, record.ErrUnavailable) && !record.Unreadable(err) {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.storeFailed = r.clock.Now()
	}
	return err
}

// watch waits a little for another's lease: briefly at first, and then a second.
func (f *flight) watch(ctx context.Context, w *watch, g *Grant) error {
	now := f.r.clock.Now()
	if w.lease == "" {
		close(f.contested)
	}
	if w.lease != g.Lease {
		*w = watch{lease: g.Lease, since: now}
	}
	f.waitOnProvider(cmp.Or(g.FailingSince, g.LeasedAt))
	if w.probeDue(f.r.stale(g, now), now) {
		if err := f.probe(ctx, w); err != nil {
			return err
		}
	}
	if record.Sleep(ctx, min(10*time.Millisecond+f.r.clock.Since(w.since)/4, time.Second)) != nil {
		return record.Unavailable(errClosed)
	}
	return nil
}

// probe writes the grant back as it is, if it still has the lease that we watch.
func (f *flight) probe(ctx context.Context, w *watch) error {
	sameLease := false
	err := f.slot.Update(ctx, func(stored *Grant) error {
		sameLease = stored.Lease == w.lease
		if !sameLease {
			return record.ErrUnchanged
		}
		return nil
	})
	if err == nil && sameLease {
		w.lastWrite = f.r.clock.Now()
		w.firstWrite = cmp.Or(w.firstWrite, w.lastWrite)
	}
	return f.r.noteStoreFailure(err)
}
