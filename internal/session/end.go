package session

import (
	"context"
	"errors"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/store"
)

// This file has the ways to end sessions. Each goes on when its context is
// cancelled: a user who closes the tab at once still meant it.

// SignOut ends s, and every other session that the caller's credentials stand
// for: otherwise the next request would be signed in by one that this request
// did not use. LoadNext loads from those credentials again.
func (e *Engine) SignOut(ctx context.Context, s *Session, loadNext func(context.Context, *Session) error) error {
	if e.table != nil {
		if err := e.endPresented(record.Urgent(context.WithoutCancel(ctx)), *s, loadNext); err != nil {
			return err
		}
	}
	if s.Status == Live && s.User != "" {
		e.EmitFor(ctx, event.SignOut, s)
	}
	*s = Session{Pending: Clear}
	return nil
}

// CanSignOut fails if signing out would have no effect. With no store, all that it does is clear the cookie.
func (e *Engine) CanSignOut(c Caller) error {
	if e.table == nil {
		return c.CanDeliver()
	}
	return nil
}

func (e *Engine) endPresented(ctx context.Context, s Session, loadNext func(context.Context, *Session) error) error {
	var ended []Ending
	defer func() { e.announce(ctx, ended, "sign_out") }()
	for range MaxCandidates + 1 {
		if s.Status == Absent && s.lapsed != nil {
			s.Key = *s.lapsed
		}
		if s.Status != Absent || s.lapsed != nil {
			retainUntil := s.retainUntil
			if e.cookiesStandAlone {
				retainUntil = later(retainUntil, s.Limit)
			}
			one, err := e.end(ctx, record.Record{Key: s.Key}, retainUntil, nil)
			if err != nil {
				return err
			}
			ended = append(ended, one...)
		}
		s = Session{}
		err := loadNext(ctx, &s)
		if errors.Is(err, record.ErrUnavailable) && !record.Unreadable(err) {
			return err
		}
		if s.Status == Absent && s.lapsed == nil {
			break
		}
	}
	return nil
}

// CanRevoke fails if there is no store, or no such user could exist.
func (e *Engine) CanRevoke(user string) error {
	if e.table == nil {
		return ErrNeedsStore
	}
	return CheckUser(user)
}

// KeyOf returns where the user's session with the given id would be, or [ErrNoSession].
func (e *Engine) KeyOf(user, id string) (store.Key, error) {
	if !isID(id) {
		return store.Key{}, ErrNoSession
	}
	return e.key(e.group(user), id), nil
}

// Revoke ends the session at key. It returns [ErrNoSession] if there is known to be none,
// and its user must then authenticate again all the same.
func (e *Engine) Revoke(ctx context.Context, key store.Key) error {
	ctx = context.WithoutCancel(ctx)
	var retainUntil time.Time
	if e.cookiesStandAlone {
		retainUntil = e.clock.Now().Add(LongestLife) // the cookie's limit is not known here
	}
	fromProvider, err := e.mayBeFromProvider(ctx, key)
	if err == nil && fromProvider {
		err = e.noteTime(ctx, e.epochNote(key.Group))
	}
	if err != nil {
		return err
	}
	ended, err := e.end(ctx, record.Record{Key: key}, retainUntil, nil)
	if err != nil {
		return err
	}
	e.announce(ctx, ended, "revoked")
	if fromProvider {
		if err := e.endUnfinished(ctx, key.Group); err != nil {
			return err
		}
	}
	if len(ended) == 0 && !e.cookiesStandAlone {
		return ErrNoSession
	}
	return nil
}

// endUnfinished ends the sessions of programs that have no tokens yet. No list shows
// those, and the device that was revoked may be the one that can still finish them.
func (e *Engine) endUnfinished(ctx context.Context, group string) error {
	return unlessUnreadable(e.endListed(ctx, group, "revoked", func(_ store.Key, s *State) bool {
		_, listed := s.holderName()
		return !listed
	}))
}

// RevokeAll ends all of a user's sessions. If it fails, some may have ended.
func (e *Engine) RevokeAll(ctx context.Context, user string) error {
	ctx = context.WithoutCancel(ctx)
	if err := e.noteTime(ctx, e.revokeAllNote(e.group(user))); err != nil {
		return err
	}
	if _, err := e.endGroup(ctx, e.group(user), "everywhere", nil); err != nil {
		return err
	}
	e.Emit(ctx, event.Event{Kind: event.SignOutEverywhere, User: user})
	return nil
}

// ProveLive checks with the store that s is live, and frees it from its epoch,
// which [Engine.RevokeOthers] is about to replace.
func (e *Engine) ProveLive(ctx context.Context, c Caller, s *Session) error {
	return e.Update(record.Urgent(context.WithoutCancel(ctx)), c, s, func(st *State) error {
		st.set(checkEpoch, false)
		return nil
	})
}

// RevokeOthers ends all of the user's sessions but s. Call [Engine.ProveLive] first.
func (e *Engine) RevokeOthers(ctx context.Context, c Caller, s *Session) error {
	if err := e.storage.endOthers(context.WithoutCancel(ctx), c, s); err != nil {
		return err
	}
	e.Emit(ctx, event.Event{Kind: event.SignOutEverywhere, Reason: "others", User: s.User, Session: e.ID(s.Key)})
	return nil
}

// endGroup ends the picked sessions that have records, and all that have only a
// cookie. It returns the user's new epoch.
func (e *Engine) endGroup(ctx context.Context, group, reason string, pick filter) (epoch string, err error) {
	epoch, err = e.newEpoch(ctx, group, nil)
	if err != nil {
		return "", err
	}
	return epoch, e.endListed(ctx, group, reason, pick)
}
