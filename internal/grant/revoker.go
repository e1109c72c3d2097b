package grant

import (
	"context"
	"errors"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/store"
)

// A Revoker sees to it that providers revoke the tokens that we give up.
//
// An ending first notes a debt in the store, then makes its own write, and then calls
// [Revoker.Revoke]. So whatever fails after that, a replica finds the debt: see retry.go.
// A debt does not prove that its ending took place, so each try looks first: see sharing.go.
type Revoker struct {
	table  *record.Table
	name   string
	prefix string // starts the name of each debt
	events event.Handler
	known  atomic.Pointer[neighbours]

	// draining ends when Close is called, and stopped when Close gives up waiting.
	draining, stopped context.Context
	drain, stop       context.CancelFunc
	work              sync.WaitGroup

	// sweepPlanned saves [Revoker.Wake] the lock.
	sweepPlanned atomic.Bool

	mu        sync.Mutex
	queues    map[*oauth.Provider]*revocationQueue
	queued    map[store.Key]bool
	nextSweep *time.Timer
	sweepAt   time.Time
	sweeping  bool
}

// neighbours are the providers that a revoker knows, and the revokers whose grants may be one with its own.
type neighbours struct {
	providers map[string]*oauth.Provider
	revokers  []*Revoker
}

// NewRevoker returns the revoker for the records whose names start with name.
func NewRevoker(table *record.Table, name string, providers map[string]*oauth.Provider, events event.Handler) *Revoker {
	r := &Revoker{table: table, name: name, prefix: name + ":unrevoked:", events: events, queues: map[*oauth.Provider]*revocationQueue{}}
	r.queued = map[store.Key]bool{}
	r.known.Store(&neighbours{providers, []*Revoker{r}})
	r.stopped, r.stop = context.WithCancel(context.Background())
	r.draining, r.drain = context.WithCancel(r.stopped)
	return r
}

// Meet has r spare what other keeps, and know its providers.
func (r *Revoker) Meet(other *Revoker) {
	providers := map[string]*oauth.Provider{}
	maps.Copy(providers, other.known.Load().providers)
	maps.Copy(providers, r.known.Load().providers)
	r.known.Store(&neighbours{providers, []*Revoker{r, other}})
}

func (r *Revoker) provider(name string) *oauth.Provider { return r.known.Load().providers[name] }

// owes reports whether there is anything to revoke. A provider that we lack may be another replica's.
func (r *Revoker) owes(g *Grant) bool {
	if g == nil || g.IsEmpty() {
		return false
	}
	p := r.provider(g.Provider)
	return p == nil || p.MayRevoke()
}

// Note stores the debt for an ending that is about to be written. If it fails, the ending must too.
func (r *Revoker) Note(ctx context.Context, e Ending) error {
	if !r.owes(e.Grant) {
		return nil
	}
	d := r.debtFor(e)
	_, err := r.table.UpdateFrom(record.Urgent(ctx), record.Record{Key: d.key}, func(stored *record.Record) error {
		d.write(stored)
		return nil
	})
	r.sweepIn(leastRetryGap) // the ending's reply may be lost
	return err
}

// revokePatience lets a healthy provider finish before we answer a sign-out. At some,
// a revocation that came after the user's next sign-in would end that too.
const revokePatience = 500 * time.Millisecond

// Revoke makes the first try for endings that have been noted and written, and waits a moment for it.
func (r *Revoker) Revoke(endings ...Ending) {
	var debts []*debt
	for _, e := range endings {
		if r.owes(e.Grant) {
			debts = append(debts, r.debtFor(e))
		}
	}
	patience, cancel := context.WithTimeout(r.stopped, revokePatience)
	defer cancel()
	r.settle(patience, debts)
}

// Discard revokes a grant that is in no record.
func (r *Revoker) Discard(ctx context.Context, g *Grant, ofProgram bool) {
	e := Ending{store.Key{Group: r.table.UserGroup(g.User)}, g, ofProgram}
	_ = r.Note(context.WithoutCancel(ctx), e) // one try is better than none
	r.Revoke(e)
}

// Close waits until every revocation that has been queued is tried, or ctx ends.
func (r *Revoker) Close(ctx context.Context) {
	r.mu.Lock()
	r.drain()
	if r.nextSweep != nil {
		r.nextSweep.Stop()
	}
	r.mu.Unlock()
	defer r.stop()
	giveUp := context.AfterFunc(ctx, r.stop)
	defer giveUp()
	r.work.Wait()
}

// Each provider has its own queue and workers, so one that hangs delays no other.
const (
	revokeWorkers = 16
	// mostQueued holds 20 MB, if a session's two tokens take 1 KB. The rest wait in the store.
	mostQueued = 20_000
)

type revocation struct {
	*debt
	others *listing
	done   chan struct{}
}

// A revocationQueue is guarded by the revoker's lock. It has a worker whenever something is waiting.
type revocationQueue struct {
	waiting []revocation
	workers int
}

// settle tries each debt once, and waits for that until ctx ends.
func (r *Revoker) settle(ctx context.Context, debts []*debt) {
	var queued []revocation
	listings := map[string]*listing{} // one for each user
	for _, d := range debts {
		if listings[d.Source.Group] == nil {
			listings[d.Source.Group] = newListing()
		}
		if one := (revocation{d, listings[d.Source.Group], make(chan struct{})}); r.enqueue(one) {
			queued = append(queued, one)
		}
	}
	for _, one := range queued {
		select {
		case <-one.done:
		case <-ctx.Done():
			return
		}
	}
}

func (r *Revoker) enqueue(one revocation) bool {
	p := r.provider(one.Grant.Provider)
	r.mu.Lock()
	defer r.mu.Unlock()
	if p == nil || r.draining.Err() != nil {
		return false
	}
	if r.queues[p] == nil {
		r.queues[p] = new(revocationQueue)
	}
	q := r.queues[p]
	if len(q.waiting) >= mostQueued {
		return false
	}
	q.waiting, r.queued[one.key] = append(q.waiting, one), true
	if q.workers < revokeWorkers {
		q.workers++
		r.work.Go(func() { r.revokeQueued(p, q) })
	}
	return true
}

func (r *Revoker) isQueued(d *debt) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.queued[d.key]
}

// dequeue reports false when nothing is waiting, and the worker must then end.
func (r *Revoker) dequeue(q *revocationQueue) (revocation, bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(q.waiting) == 0 {
		q.waiting = nil
		q.workers--
		return revocation{}, false
	}
	one := q.waiting[0]
	q.waiting[0] = revocation{}
	q.waiting = q.waiting[1:]
	return one, true
}

func (r *Revoker) revokeQueued(p *oauth.Provider, q *revocationQueue) {
	hung := false
	for {
		one, ok := r.dequeue(q)
		if !ok {
			return
		}
		// A shutdown does not sit out a timeout for each token in the queue.
		hangsAShutdown := hung && r.draining.Err() != nil
		if r.stopped.Err() == nil && !hangsAShutdown {
			hung = errors.Is(r.try(p, one), context.DeadlineExceeded)
		}
		r.mu.Lock()
		delete(r.queued, one.key)
		r.mu.Unlock()
		close(one.done)
	}
}

// try leaves the debt in the store unless it is settled. The store and the provider report their own failures as events.
func (r *Revoker) try(p *oauth.Provider, one revocation) error {
	ctx, cancel := context.WithTimeout(r.stopped, callTimeout)
	defer cancel()
	verdict, err := r.judge(ctx, p, one)
	if err == nil && verdict == alone {
		err = p.Revoke(ctx, one.Grant.Token)
	}
	switch {
	case err == nil && verdict != notYet:
		r.forget(r.stopped, one.debt)
	case one.isLastTry():
		r.events.Emit(r.stopped, event.Event{Kind: event.Shed, Reason: "revocation", Provider: p.Name(), User: one.Grant.User})
	}
	return err
}
