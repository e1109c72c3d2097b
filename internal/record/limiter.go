package record

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coatcheck/coatcheck/internal/waitline"
)

const (
	// silentPatience is the longest wait after which a call is still sent to a
	// store that has answered nobody meanwhile. So a hung one is a 503 within two seconds.
	silentPatience = 400 * time.Millisecond
	// burstPatience is how long a call waits for a slot. One that waits in vain
	// shows that this is overload and no burst.
	burstPatience = 1500 * time.Millisecond
	// overloadPatience is how long an ordinary call waits from then on.
	overloadPatience = 100 * time.Millisecond
	// overloadMemory is how long after the last such refusal an overload is over.
	overloadMemory = time.Second
	// maxWaiting bounds the memory of the calls that wait, of each kind.
	maxWaiting = 16384
	// urgentSlots are slots beyond the limit, which only urgent calls may take.
	urgentSlots = 8
	// quick is a latency at which a few calls are not worth measuring.
	quick = 5 * time.Millisecond
)

// A limiter keeps the calls that a store cannot serve in time out of it.
// Inside, they would queue until each had just too little time left, and every
// timeout would cost a connection.
//
// It goes by latency alone, so limiters that share a store need not know of
// each other: each gives way when the store's queue grows, whoever filled it.
type limiter struct {
	// patient keeps burstPatience in an overload too. It is for writes: the read
	// before one would be wasted, so updates ask [limiter.backlog] before they begin.
	patient bool

	// These are atomic so that a call to a quick, quiet store takes no lock.
	running  atomic.Int64
	answers  atomic.Int64 // of the calls that were measured
	watchful atomic.Bool  // calls wait, or the store is slow or hanging; set under mu

	mu          sync.Mutex
	capacity    capacity
	ended       recent // calls that were answered or timed out
	lastAnswer  time.Time
	lastRefusal time.Time // of a call that waited in vain
	hanging     bool      // a call timed out, and none was answered during it or since
	waiting     lanes[*waiter]
}

// A slot is the right to make one call, which has the whole of callTimeout however long it waited.
type slot struct {
	start time.Time
	// The limiter's counts at start.
	running, answers int64
}

// A waiter's slot is set before it is told to go ahead.
type waiter struct {
	arrived  time.Time
	deadline time.Time // the caller's own, or zero
	urgent   bool
	slot     slot
}

// An outcome is what a call says about the store's capacity.
type outcome int

const (
	saidNothing outcome = iota // it failed in another way, or its caller left
	answered
	timedOut
)

// enter returns a slot, which the caller must give to leave.
func (l *limiter) enter(ctx context.Context) (slot, error) {
	now := time.Now()
	if !l.watchful.Load() && l.running.Load() < firstLimit {
		return l.take(now), nil
	}
	if err := ctx.Err(); err != nil {
		return slot{}, err
	}
	deadline, _ := ctx.Deadline()

	l.mu.Lock()
	l.forget(now)
	if l.waiting.len() == 0 && l.running.Load() < l.limit() {
		defer l.mu.Unlock()
		return l.start(now, deadline)
	}
	l.mu.Unlock()
	return l.wait(ctx, &waiter{arrived: now, deadline: deadline, urgent: IsUrgent(ctx)})
}

func (l *limiter) wait(ctx context.Context, w *waiter) (slot, error) {
	l.mu.Lock()
	ticket := l.waiting.lane(w.urgent).Join(w, maxWaiting)
	if ticket == nil {
		defer l.mu.Unlock()
		return slot{}, l.refusal()
	}
	late := time.After(l.patience(w, w.arrived))
	l.admit(time.Now())
	l.mu.Unlock()

	if err := ticket.Wait(ctx, &l.mu, late); !errors.Is(err, waitline.ErrLate) {
		return w.slot, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.lastRefusal = time.Now()
	return slot{}, l.refusal()
}

// backlog refuses ordinary work that would only join an overload's queue.
func (l *limiter) backlog(ctx context.Context) error {
	if !l.watchful.Load() || IsUrgent(ctx) {
		return nil
	}
	now := time.Now()
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.waiting.len() == 0 || !l.overloaded(now) {
		return nil
	}
	l.lastRefusal = now
	return l.refusal()
}

// leave gives p back.
func (l *limiter) leave(p slot, how outcome) {
	took := time.Since(p.start)
	running := l.running.Add(-1)
	if !l.watchful.Load() && took < quick && p.running <= fewCalls {
		return
	}
	now := p.start.Add(took)

	l.mu.Lock()
	defer l.mu.Unlock()
	l.forget(now)
	switch how {
	case answered:
		l.ended.add()
		l.capacity = l.capacity.with(took, p.running, l.answers.Add(1)-p.answers)
		l.lastAnswer = now
		if l.hanging || running == 0 {
			l.lastRefusal = time.Time{} // the outage or the overload is over
		}
		l.hanging = false
	case timedOut:
		l.ended.add()
		l.hanging = l.answers.Load() == p.answers
	case saidNothing:
	}
	l.admit(now)
}

// The methods below need mu, except take.

// limit returns how many ordinary calls may be under way. Answers that come in
// batches make a store seem up to twice as fast as it is, so the limit never
// runs far ahead of what the store has really done of late.
func (l *limiter) limit() int64 { return min(l.capacity.limit(), firstLimit+l.ended.total) }

// admit gives the free slots to those who wait.
func (l *limiter) admit(now time.Time) {
	// This comes before running is read, and leave does the two in the other
	// order. So either we see its free slot, or it sees that we wait.
	if l.waiting.len() > 0 {
		l.watchful.Store(true)
	}
	limit := l.limit()
	l.admitUpTo(limit+urgentSlots, &l.waiting.urgent, now)
	l.admitUpTo(limit, &l.waiting.ordinary, now)
	l.watchful.Store(l.waiting.len() > 0 || l.hanging || l.capacity.latency >= quick)
}

func (l *limiter) admitUpTo(limit int64, lane *waitline.Line[*waiter], now time.Time) {
	for lane.Len() > 0 && l.running.Load() < limit {
		w := lane.First().Waiter
		var err error
		waited := now.Sub(w.arrived)
		silent := waited > silentPatience && l.lastAnswer.Before(w.arrived)
		if silent || waited > l.patience(w, now) {
			l.lastRefusal = now
			err = l.refusal()
		} else {
			w.slot, err = l.start(now, w.deadline)
		}
		lane.First().Decide(err)
	}
}

// start takes a slot, unless the caller's own deadline is too near for an answer.
func (l *limiter) start(now, deadline time.Time) (slot, error) {
	if !deadline.IsZero() && l.capacity.latency >= quick && deadline.Sub(now) < l.capacity.needs() {
		return slot{}, l.refusal()
	}
	return l.take(now), nil
}

func (l *limiter) take(now time.Time) slot {
	return slot{start: now, running: l.running.Add(1), answers: l.answers.Load()}
}

func (l *limiter) patience(w *waiter, now time.Time) time.Duration {
	if !w.urgent && !l.patient && l.overloaded(now) {
		return overloadPatience
	}
	return burstPatience
}

func (l *limiter) overloaded(now time.Time) bool { return now.Sub(l.lastRefusal) < overloadMemory }

// forget drops old counts, and an estimate that no answer has borne out for a whole timeout.
func (l *limiter) forget(now time.Time) {
	l.ended.advance(now)
	if now.Sub(l.lastAnswer) >= callTimeout {
		l.capacity = capacity{}
	}
}

// refusal tells a store that is busy from one that is down.
func (l *limiter) refusal() error {
	if l.hanging {
		return errHanging
	}
	return ErrShed
}
