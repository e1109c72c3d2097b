package coatcheck

import (
	"context"
	"errors"

	"github.com/coatcheck/coatcheck/internal/bridge"
	"github.com/coatcheck/coatcheck/internal/record"
)

// Under a single sign-on, an app's session has the sign-on's id, and a ticket
// derived from the sign-on's. So parallel first requests to an app make one
// session, and revoking an id ends both.

// signOn is the request's single sign-on. It is zero if nobody is signed on.
type signOn struct {
	id, user string
	ticket   digest
	lifetime Lifetime
}

func (m *Manager) signedOn(ctx context.Context) (on signOn) {
	shared := m.config.SignOn
	if shared == nil {
		return on
	}
	shared.visit(ctx).peek(func(s *session) {
		if s.user != "" {
			on = signOn{shared.id(s.key), s.user, s.ticket, Lifetime{UntilBrowserCloses: s.is(transient)}}
		}
	})
	return on
}

// seed is what a new ticket is derived from, or "" for a random one.
func (m *Manager) seed(ctx context.Context) string {
	if on := m.signedOn(ctx); on.id != "" {
		return "sign-on " + string(on.ticket[:])
	}
	return ""
}

// followSignOn drops a session whose sign-on has ended, and starts one for a
// user who has signed on at another app.
func (v *visit) followSignOn() error {
	m, s := v.m, &v.session
	on := m.signedOn(v)
	// A sign-on that needs a lost key is no reason to refuse a guest.
	if outage := m.config.SignOn.visit(v).outage; outage != nil && (s.signOn != "" || !record.Unreadable(outage)) {
		return outage
	}
	if s.status == live && s.signOn != "" && s.signOn != on.id {
		*s = session{}
	}
	if on.id == "" || s.status == replaced || s.status == live && s.signOn == on.id {
		return nil
	}
	err := v.signIn(v, s, on.user, on.lifetime.or(m.config.Lifetime), bridge.Attachment{})
	if errors.Is(err, ErrEnded) {
		*s = session{}
		return nil
	}
	return err
}
