package session

import (
	"cmp"
	"context"
	"crypto/rand"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/record/binfields"
	"github.com/coatcheck/coatcheck/store"
)

// A program, such as an MCP client, holds a session by tokens where a browser holds one
// by a cookie. It is listed, watched and ended like any other. Which tokens count is not
// the engine's business: their owner keeps that in [State.Holder], and changes it with [Engine.Edit].

// StartHeld stores a session for a program. Unless it is used, it ends after firstIdle.
func (e *Engine) StartHeld(ctx context.Context, holder []byte, from Device, in SignIn, firstIdle time.Duration) (Ref, error) {
	now := e.clock.Now()
	s := Session{Key: e.key(e.group(in.User), record.RandomID())}
	s.User, s.Created, s.Grant, s.Holder = in.User, now, in.Grant, holder
	s.setLifetime(Lifetime{Idle: in.Lifetime.Idle, Max: cmp.Or(in.Lifetime.Max, LongestLife)}, 0, now)
	s.IdleAt(now.Add(firstIdle))
	s.setDevice(from)
	rand.Read(s.ticket[:]) // no cookie has this hash
	_, err := e.table.UpdateFrom(ctx, record.Record{Key: s.Key}, func(r *record.Record) error {
		if r.Exists() {
			return ErrEnded // revoked already
		}
		return e.write(&s.State, r)
	})
	if err != nil {
		return Ref{}, err
	}
	e.EmitFor(ctx, event.SessionCreated, &s)
	e.EmitFor(ctx, event.SignIn, &s)
	return Ref{s.Key, s.ticket}, nil
}

// LoadHeld returns the live session that a token names, or [ErrNoSession]. It does not say that the token counts.
// Issued is whether one of our keys has signed it: if not, it may be older than they are, or made up.
func (e *Engine) LoadHeld(ctx context.Context, t Token) (s *Session, issued bool, err error) {
	verdict, err := e.inspect(e.signingContext(t.Kind), string(t.ticket))
	if err != nil {
		return nil, false, err
	}
	if verdict == forged {
		return nil, false, ErrNoSession
	}
	s = &Session{Key: e.KeyOfToken(t), Status: Live}
	s.record, err = e.table.Get(ctx, s.Key)
	if err == nil {
		err = e.readLive(&s.State, &s.record)
	}
	if err == nil && !s.IsOfClient() {
		err = ErrNoSession
	}
	if err != nil {
		return nil, false, err
	}
	s.Presented = s.ticket
	return s, verdict == genuine, nil
}

// IdleAt has the session end then, unless it is used before.
func (s *State) IdleAt(t time.Time) { s.idle = t }

// NoteUse starts the session's idle time again.
func (s *State) NoteUse(now time.Time) {
	s.lastSeen, s.idle = later(s.lastSeen, now), later(s.idle, now.Add(s.window))
}

// End ends the session at key, for a reason that goes into the event.
// Unlike [Engine.Revoke], it does not make the user authenticate again.
func (e *Engine) End(ctx context.Context, key store.Key, reason string) error {
	ctx = context.WithoutCancel(ctx)
	ended, err := e.end(ctx, record.Record{Key: key}, time.Time{}, nil)
	e.announce(ctx, ended, reason)
	return err
}

// holderName returns the name of the program that holds s, or "" for a browser's session.
// Listed is false until it has its first tokens. Any app that shares the store lists
// such sessions, so the engine reads this much of the format that package mcp owns.
func (s *State) holderName() (name string, listed bool) {
	if s.Holder == nil {
		return "", true
	}
	r := binfields.NewReader(s.Holder)
	switch r.Int() {
	case clientHolderFormat:
		_, name = r.Bytes(), r.Text()
		_, _, _, _, _ = r.Bytes(), r.Bool(), r.Bytes(), r.Bytes(), r.Bytes()
		return name, r.Int() > 0
	case passHolderFormat:
		return "Pass: " + r.Text(), true
	default:
		return "Unknown client", true // a later release's, which its user can still revoke
	}
}

// A holder starts with one of these. A pass's then has only its name.
const (
	clientHolderFormat = 1
	passHolderFormat   = 2
)

func passHolder(name string) []byte {
	var w binfields.Writer
	w.Int(passHolderFormat)
	w.Text(name)
	return w
}

// IsOfPass reports whether the session exists only for a pass.
func (s *State) IsOfPass() bool {
	r := binfields.NewReader(s.Holder)
	return r.Int() == passHolderFormat
}

// IsOfClient reports whether a program holds the session by tokens of its own.
func (s *State) IsOfClient() bool { return s.Holder != nil && !s.IsOfPass() }
