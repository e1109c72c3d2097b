package record

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/coatcheck/coatcheck/internal/waitline"
	"github.com/coatcheck/coatcheck/store"
)

// queues lines up one process's updates of each record, so that they do not
// waste writes on each other. Correctness never depends on it.
type queues struct {
	mu    sync.Mutex
	byKey map[store.Key]*queue // has a key for as long as someone has its turn
}

// A queue is guarded by queues.mu.
type queue struct {
	key     store.Key
	waiting lanes[struct{}]
}

// maxQueued bounds the updates that wait for one record, of each kind. More
// would not get their turn within contentionTimeout at a round trip of 8 ms.
const maxQueued = 1024

func newQueues() *queues { return &queues{byKey: map[store.Key]*queue{}} }

// join waits for the turn at key, which the caller must give to leave.
func (qs *queues) join(ctx context.Context, key store.Key, deadline time.Time) (q *queue, waited bool, err error) {
	qs.mu.Lock()
	q = qs.byKey[key]
	if q == nil {
		q = &queue{key: key}
		qs.byKey[key] = q
		qs.mu.Unlock()
		return q, false, nil
	}
	ticket := q.waiting.lane(IsUrgent(ctx)).Join(struct{}{}, maxQueued)
	qs.mu.Unlock()
	if ticket == nil {
		return nil, true, ErrShed
	}
	err = ticket.Wait(ctx, &qs.mu, time.After(time.Until(deadline)))
	if errors.Is(err, waitline.ErrLate) {
		err = errContended
	}
	return q, true, err
}

// leave ends a turn whose result was err. If the store hung or was too busy,
// those in line fail too: otherwise the tenth would wait for ten timeouts.
func (qs *queues) leave(ctx context.Context, q *queue, err error) {
	hung := errors.Is(err, errHanging) || outcomeOf(ctx, err) == timedOut
	qs.mu.Lock()
	defer qs.mu.Unlock()
	switch {
	case hung:
		q.dismiss(true, errHanging)
		q.dismiss(false, errHanging)
	case errors.Is(err, ErrShed):
		q.dismiss(false, ErrShed)
	}
	if next := q.waiting.lane(q.waiting.urgent.Len() > 0); next.Len() > 0 {
		next.First().Decide(nil)
	} else {
		delete(qs.byKey, q.key)
	}
}

// hasUrgent reports whether an urgent update waits in q.
func (qs *queues) hasUrgent(q *queue) bool {
	qs.mu.Lock()
	defer qs.mu.Unlock()
	return q.waiting.urgent.Len() > 0
}

func (q *queue) dismiss(urgent bool, reason error) {
	for lane := q.waiting.lane(urgent); lane.Len() > 0; {
		lane.First().Decide(reason)
	}
}
