package session

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/store"
)

// inStore is the storage that has each session in a record, and gives the client a ticket.
type inStore struct{ *Engine }

// write makes s the content of r.
func (e *Engine) write(s *State, r *record.Record) error {
	if e.cookiesStandAlone && !s.is(probation) {
		s.retainUntil = later(s.retainUntil, s.Limit)
	}
	return s.write(r, e.clock.Now())
}

func (e inStore) prepare(c Caller, s *State) {
	s.set(probation, s.User == "")
	s.setDevice(c.Device())
	s.app = c.App()
}

func (e inStore) reload(ctx context.Context, s *Session) error {
	if err := e.fetch(ctx, s); err != nil {
		return err
	}
	if s.Status != Live {
		return s.markEnded()
	}
	return nil
}

func (e inStore) change(ctx context.Context, c Caller, s *Session, rotate bool, edit func(*State) error) (err error) {
	var next ticket
	if rotate {
		if err := c.CanDeliver(); err != nil {
			return err
		}
		next, err = e.mint(s.Key, c.TicketSeed())
		if err != nil {
			return err
		}
	}
	ended := false
	s.record, err = e.table.UpdateFrom(ctx, s.Touch.latest(s.record), func(r *record.Record) error {
		if err := s.read(r); err != nil {
			return err
		}
		now := e.clock.Now()
		ended = !s.admits(s.Presented, now)
		if ended {
			return ErrEnded
		}
		// A ticket that we have yet to send has not come back, and so is no activity.
		if !s.Pending.Has(NewCredential) {
			e.noteRequest(&s.State, c.Device(), c.Passive(), now)
		}
		if err := edit(&s.State); err != nil {
			return err
		}
		if rotate {
			s.replaceTicket(next.digest(), now)
		}
		return e.write(&s.State, r)
	})
	if ended && errors.Is(err, ErrEnded) {
		return s.markEnded()
	}
	if err != nil {
		return err
	}
	s.Pending |= NewBackup
	if rotate {
		s.Credential, s.Presented = string(next), s.ticket
		s.Pending |= NewCredential
	}
	return nil
}

func (s *State) replaceTicket(next Digest, now time.Time) {
	s.ticket, s.oldTicket, s.replacedAt = next, s.ticket, now
}

// start creates next, and then swaps the old record, by version, for a
// tombstone. If an update of the old session comes between, the swap fails and
// the data is copied again. So every update either is carried over or fails.
func (e inStore) start(ctx context.Context, c Caller, s *Session, next Session) error {
	t, err := e.mint(next.Key, cmp.Or(next.ticketSeed, c.TicketSeed()))
	if err != nil {
		return err
	}
	next.Credential, next.Presented = string(t), t.digest()
	next.ticket, next.record.Key = next.Presented, next.Key
	made := creation{engine: e.Engine, next: next}

	if s.Status == Absent || s.Key == next.Key {
		err = made.put(ctx, &next.State)
	} else {
		err = e.replace(ctx, s, &made)
	}
	if err != nil {
		return err
	}
	*s = made.next
	s.Status, s.Pending = Live, NewCredential|NewBackup
	return nil
}

// replace ends old in favour of the session that c creates.
func (e inStore) replace(ctx context.Context, old *Session, c *creation) error {
	var was State
	wasLive := false
	_, err := e.table.Update(ctx, old.Key, func(r *record.Record) error {
		if err := was.read(r); err != nil {
			return err
		}
		now := e.clock.Now()
		wasLive = was.admits(old.Presented, now)
		// A form that is sent twice finds the data in the first one's tombstone.
		hasData := wasLive || was.justReplaced(old.Presented, now)
		ownData := hasData && was.User == c.next.User
		guestsData := wasLive && was.User == ""
		inherits := ownData || guestsData
		from := &State{}
		if inherits {
			from = &was
		}
		if err := c.put(ctx, from); err != nil {
			return err
		}
		if !wasLive {
			return record.ErrUnchanged
		}
		if err := e.beforeEnding(ctx, old.Key, &was); err != nil {
			return err
		}
		stone := State{flags: tombstone, retainUntil: was.retainUntil, oldTicket: old.Presented, replacedAt: now, app: was.app}
		if inherits && was.retainUntil.IsZero() {
			stone.User, stone.Data, stone.Flashes = c.next.User, was.Data, was.Flashes
		}
		return stone.write(r, now)
	})
	if err == nil && wasLive && was.User != "" {
		e.announce(ctx, []Ending{{Key: old.Key, User: was.User, Grant: was.Grant}}, "replaced")
	}
	return err
}

// A creation writes a new session's record, perhaps several times.
type creation struct {
	engine *Engine
	next   Session
	// ours is whether the record is one that we made.
	ours bool
}

// put stores the new session with the data of from.
func (c *creation) put(ctx context.Context, from *State) error {
	var s State
	var ours bool
	written, err := c.engine.table.UpdateFrom(ctx, c.next.record, func(r *record.Record) error {
		if err := s.read(r); err != nil {
			return err
		}
		now := c.engine.clock.Now()
		ours = c.ours
		switch {
		case s.is(tombstone):
			return ErrEnded // revoked already
		case !s.live(now):
			s, ours = c.next.State, true
			s.Data, s.Flashes = from.Data, from.Flashes
		case c.ours && bytes.Equal(s.Data, c.next.Data):
			s.Data, s.Flashes = from.Data, from.Flashes
		// What follows needs a key that is not random: a single sign-on's, or one from a seed.
		case s.ticket.Matches(c.next.Presented):
			// A parallel request has made the session.
			if c.ours || c.next.edit == nil {
				return record.ErrUnchanged
			}
		case c.next.SignOn == "":
			return ErrEnded // a seed does not reach a session that has had a new ticket since
		default:
			s.replaceTicket(c.next.Presented, now) // its cookie was lost
		}
		if err := c.next.applyEdit(&s); err != nil {
			return err
		}
		return c.engine.write(&s, r)
	})
	if err == nil {
		c.next.record, c.next.State, c.ours = written, s, ours
	}
	return err
}

func (e inStore) list(ctx context.Context, group string, app App) (infos []Info, err error) {
	err = e.eachListed(ctx, group, func(key store.Key, s *State) {
		if s.CountsFor(app) {
			infos = append(infos, e.Info(key, s))
		}
	})
	return infos, err
}

func (e inStore) endOthers(ctx context.Context, c Caller, s *Session) error {
	epoch, err := e.endGroup(ctx, s.Key.Group, "others", func(key store.Key, _ *State) bool { return key != s.Key })
	if err != nil || !e.cookiesStandAlone {
		return err
	}
	// This session's backup must be of the new epoch.
	return e.change(ctx, c, s, false, func(st *State) error {
		st.epoch = epoch
		return nil
	})
}
