package session

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/store"
)

// A session's passes are in its record. So a call by pass is one read, and whatever ends the
// session ends them in the same write. A pass's hash is never taken for a ticket's, so its
// holder can neither change the session nor keep it alive.

// PassKind starts the token of each pass.
const PassKind TokenKind = "ccp_"

const (
	// maxPasses is for one session. Together they may take maxPassesSize, since each of its requests reads them.
	maxPasses     = 100
	maxPassesSize = 64 << 10
	// passUseInterval is how often a pass's use is written down.
	passUseInterval = time.Minute
)

// These are the failures of a change to a session's passes, besides [ErrNoSession].
var (
	ErrTooManyPasses = errors.New("coatcheck: there is no room for another pass")
	ErrNoPass        = errors.New("coatcheck: there is no such pass")
)

// AddPass gives the live session at key a pass that lasts for life, or until the session's limit.
// It returns the pass as it was stored, and the only copy of its token.
func (e *Engine) AddPass(ctx context.Context, key store.Key, p Pass, life time.Duration) (Pass, Token, error) {
	signers, err := e.Signers()
	if err != nil {
		return p, Token{}, err
	}
	token := e.MintToken(signers[0], PassKind, key, "")
	p.digest, p.ID, p.Created = token.Digest(), record.RandomID(), e.clock.Now()
	s, err := e.editPasses(ctx, key, func(s *State, passes []Pass) ([]Pass, error) {
		if _, listed := s.holderName(); !listed || s.SignOn != "" {
			return nil, ErrNoSession // a client has yet to get it, or it ends with a sign-on that we do not read
		}
		if len(passes) >= maxPasses {
			return nil, ErrTooManyPasses
		}
		p.Expires = earlier(p.Created.Add(life), s.Limit)
		return append(passes, p), nil
	})
	if err != nil {
		return p, Token{}, err
	}
	e.emitForPass(ctx, event.PassCreated, s.User, key, &p)
	return p, token, nil
}

func (e *Engine) emitForPass(ctx context.Context, kind event.Kind, user string, key store.Key, p *Pass) {
	e.Emit(ctx, event.Event{Kind: kind, User: user, Session: e.ID(key), Pass: p.ID, PassName: p.Name})
}

// StartPass stores a session that exists only for a pass, and lasts for life. It has in's own tokens.
func (e *Engine) StartPass(ctx context.Context, p Pass, life time.Duration, from Device, in SignIn) (store.Key, Token, error) {
	const firstIdle = time.Minute // if we fail before it has its pass
	in.Lifetime = Lifetime{Idle: life, Max: life}
	ref, err := e.StartHeld(ctx, passHolder(p.Name), from, in, firstIdle)
	if err == nil {
		_, err = e.Edit(ctx, ref.Key, func(s *State) error {
			s.IdleAt(s.Limit)
			return nil
		})
	}
	if err != nil {
		return ref.Key, Token{}, err
	}
	_, token, err := e.AddPass(ctx, ref.Key, p, life)
	return ref.Key, token, err
}

// editPasses changes the live passes of the session at key atomically, and drops those that have expired.
func (e *Engine) editPasses(ctx context.Context, key store.Key, edit func(*State, []Pass) ([]Pass, error)) (State, error) {
	return e.Edit(ctx, key, func(s *State) error {
		passes, complete := s.Passes(e.clock.Now())
		if !complete {
			return record.ErrLaterFormat
		}
		passes, err := edit(s, passes)
		if err != nil {
			return err
		}
		s.passes = encodePasses(passes)
		if len(s.passes) > maxPassesSize {
			return ErrTooManyPasses
		}
		return nil
	})
}

func indexOfPass(passes []Pass, id string) int {
	return slices.IndexFunc(passes, func(p Pass) bool { return p.ID == id })
}

// EditPass changes one pass atomically. If that has ended, the error is [ErrNoSession].
func (e *Engine) EditPass(ctx context.Context, key store.Key, id string, edit func(*Pass) error) error {
	_, err := e.editPasses(ctx, key, func(_ *State, passes []Pass) ([]Pass, error) {
		i := indexOfPass(passes, id)
		if i < 0 {
			return nil, ErrNoSession
		}
		return passes, edit(&passes[i])
	})
	return err
}

// EndPass ends the pass with this id, if mayEnd agrees, and a session that existed only for it.
func (e *Engine) EndPass(ctx context.Context, key store.Key, id string, mayEnd func(*Pass) bool) error {
	var ended Pass
	ctx = record.Urgent(context.WithoutCancel(ctx))
	s, err := e.editPasses(ctx, key, func(_ *State, passes []Pass) ([]Pass, error) {
		i := indexOfPass(passes, id)
		if i < 0 || !mayEnd(&passes[i]) {
			return nil, ErrNoPass
		}
		ended = passes[i]
		if ended.HasOwnSession() {
			return nil, record.ErrUnchanged
		}
		return slices.Delete(passes, i, i+1), nil
	})
	if err == nil && ended.HasOwnSession() {
		err = e.End(ctx, key, "revoked")
	}
	if err == nil {
		e.emitForPass(ctx, event.PassRevoked, s.User, key, &ended)
	}
	return err
}

// HasOwnSession reports whether p came from [Engine.StartPass].
func (p *Pass) HasOwnSession() bool { return p.Maker == "" }

// LoadPass returns the live session that has the pass with this token, or [ErrNoSession].
func (e *Engine) LoadPass(ctx context.Context, text string) (*Session, error) {
	t, ok := ParseToken(PassKind, text)
	if !ok {
		return nil, ErrNoSession
	}
	verdict, err := e.inspect(e.signingContext(PassKind), string(t.ticket))
	if err != nil {
		return nil, err
	}
	if verdict == forged {
		return nil, ErrNoSession
	}
	s := &Session{Key: e.KeyOfToken(t), Presented: t.Digest(), byPass: true}
	if err := e.fetch(ctx, s); err != nil {
		return nil, err
	}
	if s.Status != Live {
		return nil, ErrNoSession
	}
	return s, nil
}

// NotePassUse writes down that s's pass is in use, if that is due. The write runs beside the caller, and is no activity of the session's.
func (e *Engine) NotePassUse(ctx context.Context, s *Session) *Touch {
	isDue := func(p *Pass) bool { return e.clock.Since(p.LastUsed) >= passUseInterval }
	if !isDue(s.Pass) {
		return nil
	}
	key, id := s.Key, s.Pass.ID
	return e.touches.start(touchKey{key, id}, record.Record{}, func(*Touch) {
		// If this fails, the next call tries again.
		_ = e.EditPass(context.WithoutCancel(ctx), key, id, func(p *Pass) error {
			if !isDue(p) {
				return record.ErrUnchanged
			}
			p.LastUsed = e.clock.Now()
			return nil
		})
	})
}
