package coatcheck

import (
	"context"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/record"
)

// touchPatience is how long a finished request waits for its touch. A healthy
// store answers well within it, so a graceful stop loses nothing; a slow one
// does not hold up the response.
const touchPatience = 50 * time.Millisecond

func (v *visit) touchDue(s *state, now time.Time) bool {
	return s.is(probation) || !v.route.Passive && v.m.config.Rolling.due(s, now)
}

// roll extends the session, if that is due. It cannot fail the request.
func (v *visit) roll() {
	s, now := &v.session, v.m.clock.Now()
	if s.status != live || s.owes&dueCookie != 0 && s.is(probation) || !v.touchDue(&s.state, now) {
		return
	}
	stale := s.record
	v.m.config.Rolling.seen(&s.state, v.route.Passive, now)
	if v.m.config.InCookie {
		if (cookieKeeper{v.m}).seal(s) == nil {
			v.m.emitFor(v, event.SessionRenewed, s)
		}
		return
	}
	s.owes |= dueBackup
	v.touched = make(chan struct{})
	address, userAgent := v.client()
	go v.touch(stale, s.held, []byte(address), []byte(userAgent))
}

// touch writes the activity down, beside the handler. It changes only the
// record that it finds, so it neither loses an update nor undoes a logout.
func (v *visit) touch(stale record.Record, held digest, address, userAgent []byte) {
	defer close(v.touched)
	ctx := context.WithoutCancel(v)
	var s state
	written := false
	fresh, err := v.m.table.UpdateFrom(ctx, stale, func(r *record.Record) error {
		if err := s.read(r); err != nil {
			return err
		}
		now := v.m.clock.Now()
		if written = s.live(now) && s.ticket.matches(held) && v.touchDue(&s, now); !written {
			return record.ErrUnchanged
		}
		s.address, s.userAgent = address, userAgent
		v.brought(&s, now)
		return v.m.write(&s, r)
	})
	if err != nil || !written {
		return
	}
	v.m.config.Events.Emit(ctx, event.Event{Kind: event.SessionRenewed, User: s.user, Session: v.m.id(fresh.Key)})

	v.mu.Lock()
	defer v.mu.Unlock()
	if v.session.record.SameVersion(&stale) {
		v.session.record = fresh // so that the handler's update does not start with a conflict
	}
}

// brought applies to a stored session a request that was admitted to it.
func (v *visit) brought(s *state, now time.Time) {
	v.m.config.Rolling.seen(s, v.route.Passive, now)
	// The request checked the epoch after the record was made, and any later
	// revoke-all finds the record.
	s.set(checkEpoch, false)
}

func (v *visit) awaitTouch() {
	if v.touched == nil {
		return
	}
	patience := time.NewTimer(touchPatience)
	defer patience.Stop()
	select {
	case <-v.touched:
	case <-patience.C:
	}
}
