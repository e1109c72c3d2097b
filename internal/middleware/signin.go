package middleware

import (
	"cmp"
	"context"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/session"
)

// User returns who is signed in, or "" for a guest.
func (m *Manager) User(ctx context.Context) (user string) {
	m.request(ctx).read(func(s *session.Session) { user = s.User })
	return user
}

// SignIn makes the session the user's.
func (m *Manager) SignIn(ctx context.Context, user string) error {
	return m.SignInFor(ctx, user, m.engine.UsualLifetime())
}

// SignInFor is [Manager.SignIn] with a lifetime for this session, as for "remember me". Durations that are zero come from the
// configuration.
func (m *Manager) SignInFor(ctx context.Context, user string, l Lifetime) error {
	return m.SignInAs(ctx, session.SignIn{User: user, Lifetime: l})
}

// SignInAs is [session.Engine.SignIn] for the request.
func (m *Manager) SignInAs(ctx context.Context, in session.SignIn) error {
	if err := cmp.Or(session.CheckUser(in.User), checkLifetime(in.Lifetime)); err != nil {
		return err
	}
	return m.change(ctx, func(r *request, s *session.Session) error {
		// A record that we cannot read is left alone, and blocks nothing.
		if r.outage != nil && !record.Unreadable(r.outage) {
			return r.outage
		}
		if err := r.CanDeliver(); err != nil {
			return err
		}
		if err := m.signOn(ctx, in); err != nil {
			return err
		}
		in.SignOn, in.Edit = r.signedOn().id, m.dropUndecodable(ctx)
		if err := m.engine.SignIn(ctx, r, s, in); err != nil {
			return err
		}
		m.engine.EmitFor(ctx, event.SignIn, s)
		return nil
	})
}

// Renew gives the session a new cookie and kills the old one, so that a stolen copy is worthless.
func (m *Manager) Renew(ctx context.Context) error {
	return m.change(ctx, func(r *request, s *session.Session) error {
		if err := r.unknown(s); err != nil || s.Status == session.Absent {
			return err
		}
		if err := m.atSignOnOf(ctx, s, (*Manager).Renew); err != nil {
			return err
		}
		return m.engine.Rotate(ctx, r, s)
	})
}

// SetLifetime changes when the session ends, and renews its cookie.
func (m *Manager) SetLifetime(ctx context.Context, l Lifetime) error {
	if err := checkLifetime(l); err != nil {
		return err
	}
	return m.change(ctx, func(r *request, s *session.Session) error {
		if err := r.unknown(s); err != nil {
			return err
		}
		if err := m.atSignOnOf(ctx, s, (*Manager).Renew); err != nil {
			return err
		}
		return m.engine.SetLifetime(ctx, r, s, l)
	})
}

// SignOut ends the session for good, and clears its cookie.
func (m *Manager) SignOut(ctx context.Context) error {
	return m.change(ctx, func(r *request, s *session.Session) error {
		outage := r.unknown(s)
		if record.NeverOpens(outage) {
			outage = r.CanDeliver() // all that we can end is the cookie
		}
		if err := cmp.Or(outage, m.engine.CanSignOut(r)); err != nil {
			return err
		}
		if on := m.config.SignOn; on != nil {
			if err := on.SignOut(ctx); err != nil {
				return err
			}
		}
		return m.engine.SignOut(ctx, s, r.load)
	})
}
