package grant

import (
	"context"
	"errors"
	"time"

	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/store"
)

// A sessionSlot is the grant inside a session's record.
type sessionSlot struct {
	engine  *session.Engine
	revoker *Revoker
	key     store.Key
	admits  bool
}

// IdleWindow returns how long a session with this grant may idle: twice its token's life.
func (g *Grant) IdleWindow() time.Duration { return 2 * g.Life() }

// SID returns the user's session at the provider.
func (g *Grant) SID() session.SID { return session.SID{Provider: g.Provider, ID: g.Account.SessionID} }

func (s sessionSlot) Key() store.Key { return s.key }

func (s sessionSlot) Discard(ctx context.Context, g *Grant) { s.revoker.Discard(ctx, g, false) }

func (s sessionSlot) Admits() bool { return s.admits }

func (s sessionSlot) Load(ctx context.Context) (*Grant, error) {
	body, err := s.engine.Grant(ctx, s.key)
	if errors.Is(err, session.ErrEnded) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	return Decode(body)
}

// Update ends the session in the same write that finds its grant dead.
func (s sessionSlot) Update(ctx context.Context, change func(*Grant) error) error {
	err := s.engine.UpdateGrant(ctx, s.key, func(stored []byte, room int) (session.GrantChange, error) {
		g, err := Decode(stored)
		if err != nil {
			return session.GrantChange{}, err
		}
		if err := change(g); err != nil {
			return session.GrantChange{}, err
		}
		body := g.EncodeWithin(room, s.engine.Clock().Now())
		return session.GrantChange{Dead: g.Dead, Grant: body, Window: g.IdleWindow()}, nil
	})
	if errors.Is(err, session.ErrEnded) {
		return ErrGone
	}
	return err
}
