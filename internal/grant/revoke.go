package grant

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/secret"
)

// Each provider has its own queue and workers, so one that hangs delays no other.
const (
	revokeWorkers = 16
	// mostRevocations holds 20 MB, if a session's two tokens take 1 KB.
	mostRevocations = 20_000
	// revokePatience lets a healthy provider finish before we answer a sign-out.
	revokePatience = 500 * time.Millisecond
)

type revocation struct {
	access, refresh secret.String
	done            chan struct{}
}

// A revocationQueue is guarded by the refresher's lock. It has a worker
// whenever something is waiting.
type revocationQueue struct {
	waiting []revocation
	workers int
}

// Revoke asks the provider to end t, in the background. The channel is closed
// when that has been tried, or dropped with an [event.Shed].
func (r *Refresher) Revoke(p *oauth.Provider, t oauth.Token) <-chan struct{} {
	return r.revoke(r.draining, p, t)
}

// revoke queues t, unless open has ended.
func (r *Refresher) revoke(open context.Context, p *oauth.Provider, t oauth.Token) <-chan struct{} {
	// Copies, because a decoded token keeps its whole record in memory.
	one := revocation{
		access:  secret.String(strings.Clone(t.Access.Reveal())),
		refresh: secret.String(strings.Clone(t.Refresh.Reveal())),
		done:    make(chan struct{}),
	}
	switch {
	case t.Access == "" && t.Refresh == "":
		close(one.done)
	case !r.enqueue(open, p, one):
		r.drop(p, one)
	}
	return one.done
}

func (r *Refresher) enqueue(open context.Context, p *oauth.Provider, one revocation) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	q := r.revocations[p]
	if q == nil {
		q = new(revocationQueue)
		r.revocations[p] = q
	}
	if open.Err() != nil || len(q.waiting) >= mostRevocations {
		return false
	}
	q.waiting = append(q.waiting, one)
	if q.workers < revokeWorkers {
		q.workers++
		r.work.Go(func() { r.revokeQueued(p, q) })
	}
	return true
}

// dequeue reports false when nothing is waiting, and the worker must then end.
func (r *Refresher) dequeue(q *revocationQueue) (revocation, bool) {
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

// revokeQueued tries each revocation once. The provider reports its own failures as events.
func (r *Refresher) revokeQueued(p *oauth.Provider, q *revocationQueue) {
	hung := false
	for {
		one, ok := r.dequeue(q)
		if !ok {
			return
		}
		// A shutdown does not sit out a timeout for each token in the queue.
		hangsAShutdown := hung && r.draining.Err() != nil
		if r.stopped.Err() != nil || hangsAShutdown {
			r.drop(p, one)
			continue
		}
		ctx, cancel := context.WithTimeout(r.stopped, callTimeout)
		err := p.Revoke(ctx, oauth.Token{Access: one.access, Refresh: one.refresh})
		cancel()
		hung = errors.Is(err, context.DeadlineExceeded)
		close(one.done)
	}
}

func (r *Refresher) drop(p *oauth.Provider, one revocation) {
	r.events.Emit(r.stopped, event.Event{Kind: event.Shed, Reason: "revocation", Provider: p.Name()})
	close(one.done)
}

// Linger waits a moment for revocations.
func Linger(revocations ...<-chan struct{}) {
	patience := time.NewTimer(revokePatience)
	defer patience.Stop()
	for _, done := range revocations {
		select {
		case <-done:
		case <-patience.C:
			return
		}
	}
}
