package session

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/store"
)

// All of a process's streams of one session share each read of it.

// WatchInterval is how often an open stream has its session read.
const WatchInterval = 3 * time.Second

// polls holds the reads that are waiting for their time. A poll leaves the map
// before its read begins, so whoever joins one sees every write from before then.
type polls struct {
	mu      sync.Mutex
	waiting map[pollKey]*poll
}

// A pollKey is all that the outcome of a read depends on.
type pollKey struct {
	key       store.Key
	presented Digest
	epoch     string
}

type poll struct {
	// polls.mu guards these three.
	timer    *time.Timer
	due      time.Time
	watchers int

	// These are set before done is closed.
	done   chan struct{}
	result Session
	err    error
}

// A Watch is one stream's share in the next read of its session.
type Watch struct {
	engine *Engine
	key    pollKey
	poll   *poll
	// known is the record that the stream had when it joined.
	known record.Record
}

// Watch has the live session s read again within d. Call [Watch.Wait] once.
func (e *Engine) Watch(s *Session, d time.Duration) *Watch {
	key, due := pollKey{s.Key, s.Presented, s.epoch}, time.Now().Add(d)
	e.polls.mu.Lock()
	defer e.polls.mu.Unlock()
	p := e.polls.waiting[key]
	switch {
	case p == nil:
		p = &poll{due: due, done: make(chan struct{}), result: *s}
		// Each stream goes by its own expiry: those of one cookie session differ.
		p.result.idle, p.result.Limit = due.Add(LongestLife), due.Add(LongestLife)
		p.timer = time.AfterFunc(d, func() { e.runPoll(key, p) })
		e.polls.waiting[key] = p
	case due.Before(p.due) && p.timer.Stop():
		p.due = due
		p.timer.Reset(d)
	}
	p.watchers++
	return &Watch{e, key, p, s.record}
}

func (e *Engine) runPoll(key pollKey, p *poll) {
	e.polls.mu.Lock()
	delete(e.polls.waiting, key)
	e.polls.mu.Unlock()
	p.err = e.storage.reload(context.Background(), &p.result)
	close(p.done)
}

// Wait returns when the read has ended, or with the error of ctx.
func (w *Watch) Wait(ctx context.Context) error {
	select {
	case <-w.poll.done:
		return nil
	case <-ctx.Done():
	}
	polls := &w.engine.polls
	polls.mu.Lock()
	defer polls.mu.Unlock()
	w.poll.watchers--
	if w.poll.watchers == 0 && w.poll.timer.Stop() {
		delete(polls.waiting, w.key)
	}
	return ctx.Err()
}

// Apply gives s the outcome of the read, as [Engine.Reload] would. If the
// stream has changed s meanwhile, the read may be the older, and is ignored.
func (w *Watch) Apply(s *Session) error {
	switch {
	case s.Status != Live:
		return ErrEnded
	case w.key != pollKey{s.Key, s.Presented, s.epoch}:
		return nil
	case errors.Is(w.poll.err, ErrEnded):
		return s.markEnded()
	case w.poll.err == nil && w.poll.result.record.Exists() && s.record.SameVersion(&w.known):
		s.State, s.record = w.poll.result.State, w.poll.result.record
	}
	return w.poll.err
}
