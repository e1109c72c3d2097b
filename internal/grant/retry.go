package grant

import (
	"context"
	"time"

	"github.com/coatcheck/coatcheck/internal/record"
)

// A sweep lists the debts, and tries those that are due. One is planned whenever
// a debt is known to be left, and soon after any use, to find other replicas'.

const (
	// The gap between tries of a debt is a quarter of its age, within these.
	leastRetryGap   = 3 * time.Second
	longestRetryGap = 15 * time.Minute
	// SweepGap is how soon after [Revoker.Wake] debts are looked for.
	SweepGap = 10 * time.Second
	// mostInASweep is for each provider and group.
	mostInASweep = 256
)

// Wake plans a sweep. It is cheap enough for every request.
func (r *Revoker) Wake() {
	if !r.sweepPlanned.Load() {
		r.sweepIn(SweepGap)
	}
}

// Watch keeps sweeping until ctx ends, even while nobody uses r.
func (r *Revoker) Watch(ctx context.Context) {
	r.sweepIn(leastRetryGap)
	for record.Sleep(ctx, SweepGap/2) == nil {
		r.Wake()
	}
}

// sweepIn plans a sweep, unless one comes sooner.
func (r *Revoker) sweepIn(d time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	at := time.Now().Add(d)
	comesSooner := r.sweepPlanned.Load() && !r.sweepAt.After(at)
	if comesSooner || r.draining.Err() != nil {
		return
	}
	if r.nextSweep != nil {
		r.nextSweep.Stop()
	}
	r.sweepPlanned.Store(true)
	r.sweepAt, r.nextSweep = at, time.AfterFunc(d, r.startSweep)
}

func (r *Revoker) startSweep() {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case r.draining.Err() != nil:
	case r.sweeping:
		r.nextSweep = time.AfterFunc(leastRetryGap, r.startSweep)
	default:
		r.sweeping = true
		r.sweepPlanned.Store(false)
		r.work.Go(r.sweep)
	}
}

func (r *Revoker) sweep() {
	ctx, began := r.draining, time.Now()
	var due []*debt
	wait, anyLeft := longestRetryGap, false
	for i := range debtGroups {
		taken := map[string]int{}
		err := r.table.Each(ctx, debtGroup(i), r.prefix, func(stored record.Record) {
			d := readDebt(&stored)
			if d == nil || r.provider(d.Grant.Provider) == nil {
				return
			}
			left := r.table.Clock.Until(d.nextTry)
			wait, anyLeft = min(wait, left), true
			if left <= 0 && !r.isQueued(d) && taken[d.Grant.Provider] < mostInASweep {
				taken[d.Grant.Provider]++
				due = append(due, d)
			}
		})
		if err != nil && !record.Unreadable(err) {
			wait, anyLeft = min(wait, SweepGap), true
			break
		}
	}
	// However many debts there are, listing them takes at most a fifth of the time.
	rest := max(leastRetryGap, 4*time.Since(began))

	var claimed []*debt
	for _, d := range due {
		if r.claim(ctx, d) {
			claimed = append(claimed, d)
		}
	}
	patience, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	r.settle(patience, claimed)
	_ = record.Sleep(ctx, rest-leastRetryGap)

	r.mu.Lock()
	r.sweeping = false
	r.mu.Unlock()
	if anyLeft {
		r.sweepIn(max(wait, leastRetryGap))
	}
}

// claim puts off the next try of d, so that one replica makes this one.
func (r *Revoker) claim(ctx context.Context, d *debt) (won bool) {
	_, err := r.table.Update(ctx, d.key, func(stored *record.Record) error {
		latest, now := readDebt(stored), r.table.Clock.Now()
		won = latest != nil && !latest.nextTry.After(now)
		if !won {
			return record.ErrUnchanged
		}
		d.since = latest.since
		d.nextTry = now.Add(min(max(now.Sub(d.since)/4, leastRetryGap), longestRetryGap))
		d.write(stored)
		return nil
	})
	return won && err == nil
}

func (d *debt) isLastTry() bool { return d.nextTry.Sub(d.since) >= debtLife }
