package session

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/record/binfields"
	"github.com/coatcheck/coatcheck/internal/seal"
)

// inCookie is the storage that seals each session in its cookie: the group, the
// id and the state. The state's ticket is a random value that names the cookie
// through all its re-issues.
//
// With a store, the record at the session's key has the last word. It is
// absent until the session ends, or gets a new ticket.
type inCookie struct{ *Engine }

// maxSealedSize is the longest credential of a cookie session: what four cookies hold.
const maxSealedSize = 4 * 3900

func (e inCookie) sealer() seal.Text {
	return seal.Text{Ring: e.config.Ring, Place: seal.Place{"session", e.config.Name}}
}

func (e inCookie) load(ctx context.Context, c Caller, s *Session, credentials []string) (forged string, err error) {
	for _, value := range credentials {
		var found Session
		sealedBy, err := e.open(value, &found)
		switch {
		case errors.Is(err, seal.ErrInvalidText):
			forged = value
			continue
		case errors.Is(err, seal.ErrUnknownKey), errors.Is(err, seal.ErrUnknownFormat):
			continue // another replica may know it, so it is ignored and not cleared
		case err != nil:
			return "", record.Unavailable(err)
		case !found.live(e.clock.Now()):
			e.reportExpiry(ctx, value, &found)
			continue
		}
		if err := e.askStore(ctx, &found); err != nil {
			return "", err
		}
		if found.Status != Absent {
			*s = found
		}
		if s.Status == Live {
			return "", e.moveToFirstKey(c, s, sealedBy)
		}
	}
	return forged, nil
}

func (e inCookie) open(value string, s *Session) (seal.KeyID, error) {
	plain, sealedBy, err := e.sealer().Open(value)
	if err != nil {
		return sealedBy, err
	}
	r := binfields.NewReader(plain)
	s.Key = e.key(r.Text(), r.Text())
	body := r.Bytes()
	if !r.Done() {
		return sealedBy, seal.ErrUnknownFormat
	}
	err = s.decode(body)
	s.Presented = s.ticket
	return sealedBy, err
}

// seal prepares s for sending.
func (e inCookie) seal(s *Session) error {
	var w binfields.Writer
	w.Text(s.Key.Group)
	w.Text(e.ID(s.Key))
	w.Bytes(s.encode())
	value, err := e.sealer().Seal(w)
	if err != nil {
		return record.Unavailable(err)
	}
	if len(value) > maxSealedSize {
		return fmt.Errorf("%w: its cookies would have %d bytes, where the limit is %d", ErrTooLarge, len(value), maxSealedSize)
	}
	s.Credential, s.Pending = value, NewCredential
	return nil
}

func (e inCookie) moveToFirstKey(c Caller, s *Session, sealedBy seal.KeyID) error {
	first, err := e.config.Ring.First()
	if err != nil {
		return record.Unavailable(err)
	}
	if first.ID() == sealedBy || c.Passive() {
		return nil
	}
	return e.seal(s)
}

// askStore sets the status of a cookie that is valid in itself.
func (e inCookie) askStore(ctx context.Context, s *Session) error {
	s.Status = Live
	if e.table == nil {
		return nil
	}
	r, err := e.table.Get(ctx, s.Key)
	if err != nil {
		return err
	}
	var mark State
	if err := mark.read(&r); err != nil {
		return err
	}
	if r.Exists() && !mark.ticket.Matches(s.Presented) {
		s.Status = Absent
		if mark.justReplaced(s.Presented, e.clock.Now()) {
			s.Status = Replaced
		}
		return nil
	}
	current, err := e.inEpoch(ctx, s)
	if !current {
		s.Status = Absent
	}
	return err
}

func (e inCookie) reload(ctx context.Context, s *Session) error {
	if err := e.askStore(ctx, s); err != nil {
		return err
	}
	if s.Status != Live || !s.live(e.clock.Now()) {
		return s.markEnded()
	}
	return nil
}

// prepare adds nothing: a cookie costs us no room, and cannot be listed.
func (inCookie) prepare(Caller, *State) {}

func (e inCookie) change(ctx context.Context, c Caller, s *Session, rotate bool, edit func(*State) error) error {
	if err := c.CanDeliver(); err != nil {
		return err
	}
	if err := e.reload(ctx, s); err != nil {
		return err
	}
	old := *s
	e.config.Rolling.noteActivity(&s.State, c.Passive(), e.clock.Now())
	err := edit(&s.State)
	switch {
	case errors.Is(err, record.ErrUnchanged):
		return nil
	case err != nil:
		return err
	case !rotate:
		return e.seal(s)
	}
	s.newTicket()
	if err := e.seal(s); err != nil {
		return err
	}
	err = e.supersede(ctx, &old, State{ticket: s.ticket, retainUntil: s.Limit})
	if errors.Is(err, ErrEnded) {
		return s.markEnded()
	}
	return err
}

func (s *Session) newTicket() {
	rand.Read(s.ticket[:])
	s.Presented = s.ticket
}

// supersede writes mark at old's key, unless old's cookie is dead already.
func (e inCookie) supersede(ctx context.Context, old *Session, mark State) error {
	if e.table == nil {
		return nil
	}
	_, err := e.table.Update(ctx, old.Key, func(r *record.Record) error {
		var was State
		if err := was.read(r); err != nil {
			return err
		}
		if r.Exists() && !was.ticket.Matches(old.Presented) {
			return ErrEnded
		}
		mark.oldTicket, mark.replacedAt = old.Presented, e.clock.Now()
		mark.retainUntil = later(mark.retainUntil, later(was.retainUntil, old.Limit))
		return mark.write(r, mark.replacedAt)
	})
	return err
}

func (e inCookie) start(ctx context.Context, _ Caller, s *Session, next Session) error {
	hasData := s.Status == Live || s.Status == Replaced
	samePerson := s.User == "" || s.User == next.User
	if hasData && samePerson {
		next.Data, next.Flashes = s.Data, s.Flashes
	}
	if err := next.applyEdit(&next.State); err != nil {
		return err
	}
	next.newTicket()
	if err := e.seal(&next); err != nil {
		return err
	}
	if s.Status == Live {
		if err := e.supersede(ctx, s, State{flags: tombstone}); err != nil && !errors.Is(err, ErrEnded) {
			return err
		}
	}
	*s = next
	s.Status = Live
	return nil
}

func (e inCookie) touch(ctx context.Context, _ Caller, s *Session) {
	if e.seal(s) == nil { // after a failure the old cookie stays, and the next request tries again
		e.EmitFor(ctx, event.SessionRenewed, s)
	}
}

func (inCookie) list(context.Context, string, App) ([]Info, error) {
	return nil, fmt.Errorf("coatcheck: sessions in cookies cannot be listed: %w", errors.ErrUnsupported)
}

func (e inCookie) endOthers(ctx context.Context, _ Caller, s *Session) error {
	// The new epoch must follow our own, or it would revive us after a revoke-all.
	epoch, err := e.newEpoch(ctx, s.Key.Group, &s.epoch)
	if err != nil {
		return err
	}
	s.epoch = epoch
	return e.seal(s)
}
