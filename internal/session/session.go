package session

import (
	"context"
	"fmt"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/store"
)

// A Session is what one caller knows of a session. The zero Session is no session.
//
// After a method of the engine has failed, only its Status can be believed:
// work on a copy, and keep that if the method succeeds.
type Session struct {
	Status Status
	Key    store.Key
	State
	// Credential is what the client holds, or is about to be given: a ticket,
	// or a whole sealed session.
	Credential string
	// Presented is the hash of the caller's ticket. It differs from the stored
	// hash once another request has replaced the ticket.
	Presented Digest
	// Pending is what the client must still be told.
	Pending Pending
	// Touch, if not nil, is the write of the caller's activity, which runs beside it.
	Touch *Touch
	// Pass is set if the caller came with one. Presented is then its hash.
	Pass   *Pass
	byPass bool

	// record is the state as it was last read or written.
	record record.Record
	// lapsed is the caller's session if that has only just expired. Signing out must end it, for slower replicas.
	lapsed *store.Key
	// edit is a new session's [SignIn.Edit].
	edit func(*State) error
	// ticketSeed, if set, is what a new session's ticket is derived from.
	ticketSeed string
}

// A Status says whether there is a session.
type Status int

// The statuses.
const (
	Absent   Status = iota // a visitor; a change starts a guest's session
	Live                   // admitted
	Replaced               // the credential had just been replaced when the request came
	Ended                  // it ended while the request ran
)

// Pending is a set of things to tell a client.
type Pending int

// The things.
const (
	NewCredential Pending = 1 << iota // take Session.Credential
	NewBackup                         // take a new backup
	Clear                             // drop both
)

// Has reports whether p includes any of things.
func (p Pending) Has(things Pending) bool { return p&things != 0 }

func (s *Session) markEnded() error {
	s.Status = Ended
	return ErrEnded
}

// MaxCandidates bounds the work for a request with several credentials, which a
// browser sends if it has cookies of one name for different paths or domains.
const MaxCandidates = 4

// Ref returns where s is, as its caller's ticket knows it.
func (s *Session) Ref() Ref { return Ref{s.Key, s.Presented} }

// Ends returns when the caller's credential stops counting, if nothing else happens.
func (s *Session) Ends() time.Time {
	if s.Pass != nil {
		return earlier(s.Expires(), s.Pass.Expires)
	}
	return s.Expires()
}

// Reload reads s again. It returns [ErrEnded] if s has ended since.
func (e *Engine) Reload(ctx context.Context, s *Session) error {
	if s.Status != Live {
		return ErrEnded
	}
	return e.storage.reload(ctx, s)
}

// Update edits s atomically, or starts a guest's session if there is none. Edit
// may run again, and may return [record.ErrUnchanged].
func (e *Engine) Update(ctx context.Context, c Caller, s *Session, edit func(*State) error) error {
	return e.update(ctx, c, s, false, edit)
}

// Rotate gives s a new credential, and kills the old one.
func (e *Engine) Rotate(ctx context.Context, c Caller, s *Session) error {
	return e.update(ctx, c, s, true, func(*State) error { return nil })
}

// SetLifetime is [Engine.Rotate] that also changes when s ends.
func (e *Engine) SetLifetime(ctx context.Context, c Caller, s *Session, l Lifetime) error {
	l = l.or(e.config.Lifetime)
	if err := e.prolong(ctx, s, s.Created.Add(l.Max)); err != nil {
		return err
	}
	return e.update(ctx, c, s, true, func(st *State) error {
		st.setLifetime(l, st.window, e.clock.Now())
		return nil
	})
}

func (e *Engine) update(ctx context.Context, c Caller, s *Session, rotate bool, edit func(*State) error) error {
	switch s.Status {
	case Live:
		return e.storage.change(ctx, c, s, rotate, edit)
	case Replaced, Ended:
		return ErrEnded
	case Absent:
	}
	if err := c.CanDeliver(); err != nil {
		return err
	}
	guest := e.newSession(c, "", e.config.Lifetime, 0)
	if err := edit(&guest.State); err != nil {
		return err
	}
	if err := e.stamp(ctx, &guest); err != nil {
		return err
	}
	return e.start(ctx, c, s, guest)
}

func (e *Engine) start(ctx context.Context, c Caller, s *Session, next Session) error {
	if err := e.storage.start(ctx, c, s, next); err != nil {
		return err
	}
	e.EmitFor(ctx, event.SessionCreated, s)
	return nil
}

// newSession returns a session that starts now, and is not stored anywhere yet.
func (e *Engine) newSession(c Caller, user string, l Lifetime, window time.Duration) Session {
	now := e.clock.Now()
	s := Session{Key: e.key(e.group(user), record.RandomID())}
	s.User, s.Created = user, now
	e.storage.prepare(c, &s.State)
	s.setLifetime(l, window, now)
	return s
}

// group returns a user's group, or a new one for a guest.
func (e *Engine) group(user string) string {
	if user == "" {
		return record.RandomID()
	}
	return record.UserGroup(e.config.IDSalt, user)
}

// MaxUserLength is the most bytes in a user's id.
const MaxUserLength = 512

// CheckUser refuses what cannot be a user's id.
func CheckUser(user string) error {
	if user == "" || len(user) > MaxUserLength {
		return fmt.Errorf("coatcheck: a user's id needs 1 to %d bytes, and this has %d", MaxUserLength, len(user))
	}
	return nil
}
