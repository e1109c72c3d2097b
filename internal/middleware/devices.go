package middleware

import (
	"cmp"
	"context"
	"errors"

	"github.com/coatcheck/coatcheck/internal/session"
)

// Current describes the request's session, if it has one.
func (m *Manager) Current(ctx context.Context) (info Info, ok bool) {
	ok = m.request(ctx).read(func(s *session.Session) { info = m.engine.Info(s.Key, &s.State) })
	return info, ok
}

// List returns a user's sessions, the most recently seen first.
func (m *Manager) List(ctx context.Context, user string) ([]Info, error) {
	return m.engine.List(ctx, user)
}

// Revoke ends the user's session with the given id.
func (m *Manager) Revoke(ctx context.Context, user, id string) error {
	if err := m.canRevoke(user); err != nil {
		return err
	}
	key, err := m.engine.KeyOf(user, id)
	if err != nil {
		return err
	}
	if on := m.config.SignOn; on != nil {
		if err := on.Revoke(ctx, user, id); err != nil {
			return err
		}
	}
	err = m.engine.Revoke(ctx, key)
	if err == nil || errors.Is(err, ErrNoSession) {
		m.request(ctx).markEnded(func(s *session.Session) bool { return s.Key == key })
	}
	return err
}

// RevokeAll ends all of a user's sessions, on every device.
func (m *Manager) RevokeAll(ctx context.Context, user string) error {
	if err := m.canRevoke(user); err != nil {
		return err
	}
	if on := m.config.SignOn; on != nil {
		if err := on.RevokeAll(ctx, user); err != nil {
			return err
		}
	}
	if err := m.engine.RevokeAll(ctx, user); err != nil {
		return err
	}
	m.request(ctx).markEnded(func(s *session.Session) bool { return s.User == user })
	return nil
}

// RevokeEveryone ends every session of every user and guest, with the cookie sessions, backups and adoptable cookies that stand for
// them.
func (m *Manager) RevokeEveryone(ctx context.Context) error {
	if on := m.config.SignOn; on != nil {
		if err := on.RevokeEveryone(ctx); err != nil {
			return err
		}
	}
	if err := m.engine.RevokeEveryone(ctx, func(int) {}); err != nil {
		return err
	}
	m.request(ctx).markEnded(func(*session.Session) bool { return true })
	return nil
}

// RevokeOthers ends all of the signed-in user's sessions but this one.
func (m *Manager) RevokeOthers(ctx context.Context) error {
	return m.change(ctx, func(r *request, s *session.Session) error {
		if s.Status == session.Replaced || s.Status == session.Ended {
			return ErrEnded
		}
		if s.User == "" {
			return cmp.Or(r.outage, ErrNoSession)
		}
		if err := m.canRevoke(s.User); err != nil {
			return err
		}
		if err := m.engine.ProveLive(ctx, r, s); err != nil {
			return err
		}
		if err := m.atSignOnOf(ctx, s, (*Manager).RevokeOthers); err != nil {
			return err
		}
		return m.engine.RevokeOthers(ctx, r, s)
	})
}

func (m *Manager) canRevoke(user string) error {
	if on := m.config.SignOn; on != nil {
		return cmp.Or(on.engine.CanRevoke(user), m.engine.CanRevoke(user))
	}
	return m.engine.CanRevoke(user)
}
