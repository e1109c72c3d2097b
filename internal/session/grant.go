package session

import (
	"context"
	"errors"
	"time"

	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/store"
)

// A sign-in's tokens live inside its session's record, so that one read loads
// both and one write ends both. This file is what their owner may do with them.

// GrantHooks tell the owner of the grants what happens to their sessions.
type GrantHooks struct {
	// Ending is called before each write that would end a session before its time. An error stops that.
	Ending func(ctx context.Context, one Ending) error
	// Ended receives the sessions that such writes have ended.
	Ended func(ended []Ending)
	// Prolonging is called before a session's absolute limit moves. An error stops that.
	Prolonging func(ctx context.Context, grant []byte, limit time.Time) error
}

// HoldGrants makes the engine one whose sessions have grants. It works once.
func (e *Engine) HoldGrants(hooks GrantHooks) error {
	if e.cookiesStandAlone {
		return errors.New("tokens never go into a cookie, so sessions must be stored ones, with no backup")
	}
	if !e.hooks.CompareAndSwap(nil, &hooks) {
		return errors.New("these sessions already have a login")
	}
	return nil
}

// beforeEnding tells the owner of the grants that s is about to end.
func (e *Engine) beforeEnding(ctx context.Context, key store.Key, s *State) error {
	hooks := e.hooks.Load()
	if hooks == nil || s.Grant == nil || !s.live(e.clock.Now()) {
		return nil
	}
	return hooks.Ending(ctx, Ending{key, s.User, s.Grant, s.Holder != nil})
}

func (e *Engine) prolong(ctx context.Context, s *Session, limit time.Time) error {
	hooks := e.hooks.Load()
	if hooks == nil || s.Status != Live || s.Grant == nil || !limit.After(s.Limit) {
		return nil
	}
	return hooks.Prolonging(ctx, s.Grant, limit)
}

// Grant reads the grant of the session at key. It returns [ErrEnded] if there is none.
func (e *Engine) Grant(ctx context.Context, key store.Key) ([]byte, error) {
	r, err := e.table.Get(ctx, key)
	if err != nil {
		return nil, err
	}
	var s State
	if err := e.readWithGrant(&s, &r); err != nil {
		return nil, err
	}
	return s.Grant, nil
}

func (e *Engine) readWithGrant(s *State, r *record.Record) error {
	if err := s.read(r); err != nil {
		return err
	}
	if !s.live(e.clock.Now()) || s.Grant == nil {
		return ErrEnded
	}
	return nil
}

// LiveGrant returns the grant in a session's record, or nil if it has ended or cannot be read, and whether a program holds it.
func LiveGrant(r record.Record, now time.Time) (grant []byte, held bool) {
	var s State
	if s.read(&r) != nil || !s.live(now) {
		return nil, false
	}
	return s.Grant, s.Holder != nil
}

// A GrantChange is what becomes of a session's grant.
type GrantChange struct {
	// Dead ends the session, in the same write.
	Dead  bool
	Grant []byte
	// Window is the idle time that suits the grant's tokens.
	Window time.Duration
}

// UpdateGrant changes a session's grant atomically. Change gets the stored
// grant, and the most bytes that the new one may take. If the session has
// ended, the error is [ErrEnded].
func (e *Engine) UpdateGrant(ctx context.Context, key store.Key, change func(stored []byte, room int) (GrantChange, error)) error {
	var ended []Ending
	_, err := e.table.Update(ctx, key, func(r *record.Record) error {
		ended = nil
		var s State
		if err := e.readWithGrant(&s, r); err != nil {
			return err
		}
		next, err := change(s.Grant, s.grantRoom())
		switch {
		case err != nil:
			return err
		case next.Dead:
			ended = []Ending{{Key: key, User: s.User}} // without the grant: there is nothing left to revoke
			s = State{flags: tombstone, retainUntil: s.retainUntil}
		default:
			s.Grant = next.Grant
			e.config.Rolling.suggest(&s, next.Window)
		}
		return s.write(r, e.clock.Now())
	})
	if err == nil {
		e.announce(ctx, ended, "dead_grant")
	}
	return err
}
