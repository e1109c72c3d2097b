package session

import (
	"context"
	"sync"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/store"
)

// Roll extends a session that has just been loaded, if that is due. It cannot fail.
func (e *Engine) Roll(ctx context.Context, c Caller, s *Session) {
	if s.Status != Live {
		return
	}
	now := e.clock.Now()
	justMade := s.Pending.Has(NewCredential) && s.is(probation)
	if !justMade && e.touchDue(&s.State, c.Passive(), now) {
		e.config.Rolling.noteActivity(&s.State, c.Passive(), now)
		e.storage.touch(ctx, c, s)
	}
}

func (e *Engine) touchDue(s *State, passive bool, now time.Time) bool {
	if s.is(probation) {
		return true
	}
	return !passive && e.config.Rolling.due(s, now)
}

// noteRequest applies to a stored session a request that was admitted to it.
func (e *Engine) noteRequest(s *State, from Device, passive bool, now time.Time) {
	e.config.Rolling.noteActivity(s, passive, now)
	if !passive && !e.config.Rolling.Off {
		s.setDevice(from)
	}
	// The request checked the epoch after the record was made, and any later
	// revoke-all finds the record.
	s.set(checkEpoch, false)
}

// A Touch is the write of a session's activity, which runs beside the request.
type Touch struct {
	done chan struct{}
	// before is the record that it began from. after is what it wrote, once done is closed.
	before, after record.Record
}

// touches holds the writes under way. All the requests of a session share one:
// a page's assets would otherwise each queue their own, ahead of whatever matters.
type touches struct {
	mu      sync.Mutex
	running map[touchKey]*Touch
}

// A touchKey has the id of a pass, if the write is of that pass's use.
type touchKey struct {
	session store.Key
	pass    string
}

// maxTouches bounds the goroutines of a slow store. Past it, activity is left for a later request to write.
const maxTouches = 4096

// start returns the write that is under way for key, or else begins one. It returns nil if there are too many.
func (all *touches) start(key touchKey, before record.Record, write func(*Touch)) *Touch {
	all.mu.Lock()
	defer all.mu.Unlock()
	if t := all.running[key]; t != nil || len(all.running) >= maxTouches {
		return t
	}
	t := &Touch{done: make(chan struct{}), before: before}
	all.running[key] = t
	go func() {
		write(t)
		all.mu.Lock()
		defer all.mu.Unlock()
		delete(all.running, key)
		close(t.done)
	}()
	return t
}

func (e inStore) touch(ctx context.Context, c Caller, s *Session) {
	s.Pending |= NewBackup
	presented, device, passive := s.Presented, c.Device(), c.Passive()
	s.Touch = e.touches.start(touchKey{session: s.Key}, s.record, func(t *Touch) {
		e.writeActivity(context.WithoutCancel(ctx), t, presented, device, passive)
	})
}

// writeActivity changes only the record that it finds, so it neither loses an
// update nor undoes a logout.
func (e inStore) writeActivity(ctx context.Context, t *Touch, presented Digest, from Device, passive bool) {
	var s State
	due := false
	written, err := e.table.UpdateFrom(ctx, t.before, func(r *record.Record) error {
		if err := s.read(r); err != nil {
			return err
		}
		now := e.clock.Now()
		due = s.admits(presented, now) && e.touchDue(&s, passive, now)
		if !due {
			return record.ErrUnchanged
		}
		e.noteRequest(&s, from, passive, now)
		return e.write(&s, r)
	})
	if err != nil || !due { // after a failure, the next request tries again
		return
	}
	t.after = written
	// Not Emit, which would read a request that its handler may be changing.
	e.config.Events.Emit(ctx, event.Event{Kind: event.SessionRenewed, User: s.User, Session: e.ID(written.Key)})
}

// latest returns what the touch has made of known, so that an update does not start with a conflict.
func (t *Touch) latest(known record.Record) record.Record {
	if t == nil {
		return known
	}
	select {
	case <-t.done:
		if t.after.Exists() && known.SameVersion(&t.before) {
			return t.after
		}
	default:
	}
	return known
}

// touchPatience is how long a finished request waits for its touch. A healthy
// store answers well within it, so a graceful stop loses nothing; a slow one
// does not hold up the response.
const touchPatience = 50 * time.Millisecond

// Wait waits a moment for the write to end. A nil Touch has.
func (t *Touch) Wait() {
	if t == nil {
		return
	}
	patience := time.NewTimer(touchPatience)
	defer patience.Stop()
	select {
	case <-t.done:
	case <-patience.C:
	}
}
