package middleware

import (
	"context"
	"errors"

	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/session"
)

// Under a single sign-on, an app's session has the sign-on's id, and a ticket
// derived from the sign-on's. So parallel first requests to an app make one
// session, and revoking an id ends both.

// signOnState is the request's single sign-on. It is zero if nobody is signed on.
type signOnState struct {
	id, user string
	ticket   session.Digest
	lifetime session.Lifetime
}

func (r *request) signedOn() (on signOnState) {
	shared := r.m.config.SignOn
	if shared == nil {
		return on
	}
	shared.request(r.http.Context()).read(func(s *session.Session) {
		if s.User != "" {
			on = signOnState{shared.engine.ID(s.Key), s.User, s.Presented, session.Lifetime{UntilBrowserCloses: s.Transient()}}
		}
	})
	return on
}

// signOn signs the user in at the single sign-on, if there is one.
func (m *Manager) signOn(ctx context.Context, in session.SignIn) error {
	on := m.config.SignOn
	if on == nil {
		return nil
	}
	if in.Lifetime == m.engine.UsualLifetime() {
		return on.SignIn(ctx, in.User)
	}
	return on.SignInFor(ctx, in.User, in.Lifetime)
}

// atSignOnOf calls a method of the single sign-on that s depends on, if there is one.
func (m *Manager) atSignOnOf(ctx context.Context, s *session.Session, method func(*Manager, context.Context) error) error {
	if m.config.SignOn == nil || s.Status != session.Live || s.SignOn == "" {
		return nil
	}
	return method(m.config.SignOn, ctx)
}

// followSignOn drops a session whose sign-on has ended, and starts one for a
// user who has signed on at another app.
func (r *request) followSignOn(ctx context.Context, s *session.Session) error {
	on := r.signedOn()
	// A sign-on that needs a lost key is no reason to refuse a guest.
	outage := r.m.config.SignOn.request(ctx).outage
	matters := s.SignOn != "" || !record.Unreadable(outage)
	if outage != nil && matters {
		return outage
	}
	if s.Status == session.Live && s.SignOn != "" && s.SignOn != on.id {
		*s = session.Session{}
	}
	follows := s.Status == session.Live && s.SignOn == on.id
	if on.id == "" || s.Status == session.Replaced || follows {
		return nil
	}
	err := r.m.engine.SignIn(ctx, r, s, session.SignIn{User: on.user, Lifetime: on.lifetime, SignOn: on.id})
	if errors.Is(err, ErrEnded) {
		*s = session.Session{}
		return nil
	}
	return err
}
