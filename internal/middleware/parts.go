package middleware

import (
	"context"
	"errors"
	"net/http"

	"github.com/coatcheck/coatcheck/internal/session"
)

// This file is what package signin and the binary use, and the root package does not forward.
// A ctx is a request's, inside the manager's handler.

// Engine returns the manager's engine.
func (m *Manager) Engine() *session.Engine { return m.engine }

// Cookie returns the session cookie's full name and attributes. It fails if
// browsers do not get a plain cookie, with a session of its own behind it.
func (m *Manager) Cookie() (http.Cookie, error) {
	if !m.config.hasTicketCookie() {
		return http.Cookie{}, errors.New("tokens never go into a cookie, so sessions must be stored ones, with no backup, Bearer or SignOn")
	}
	return *m.cookie, nil
}

// TrustedOrigins returns those of the config. The caller must not change them.
func (m *Manager) TrustedOrigins() []string { return m.config.TrustedOrigins }

// OnSignOut has add called for the response of each request that signs out. Call it before the first request.
func (m *Manager) OnSignOut(add func(http.Header)) { m.onSignOut = add }

// Live is the gist of a live session.
type Live struct {
	session.Ref
	User  string
	Grant []byte
}

// Live returns the request's session, if it is live.
func (m *Manager) Live(ctx context.Context) (live Live, ok bool) {
	ok = m.request(ctx).read(func(s *session.Session) { live = Live{s.Ref(), s.User, s.Grant} })
	return live, ok
}

// Session returns a copy of the request's live session, or nil.
func (m *Manager) Session(ctx context.Context) (copied *session.Session) {
	m.request(ctx).read(func(s *session.Session) { copied = new(*s) })
	return copied
}

// Outage returns why a request on an optional route has no session, if that is unknown.
func (m *Manager) Outage(ctx context.Context) error {
	if r := m.request(ctx); r != nil {
		return r.outage
	}
	return errNoHandler
}

// TreatAsGuest has the request go on as if it had come with no session. Its cookie stays.
func (m *Manager) TreatAsGuest(ctx context.Context) { m.Withhold(ctx, nil) }

// Withhold takes the session from the request, because of err. The request can then change
// nothing, and sets no cookie. It reports whether the route is optional.
func (m *Manager) Withhold(ctx context.Context, err error) (optional bool) {
	_ = m.change(ctx, func(r *request, s *session.Session) error { // outside a request there is nothing to withhold
		r.outage, optional = err, r.route.Optional
		*s = session.Session{}
		return nil
	})
	return optional
}

// Resume is [session.Engine.Resume] for the request.
func (m *Manager) Resume(ctx context.Context, ref session.Ref) error {
	return m.change(ctx, func(_ *request, s *session.Session) error { return m.engine.Resume(ctx, s, ref) })
}

// An Admission is a decision to let a request's user in, which a stream must ask for again and again.
type Admission interface {
	// Recheck gets the session as it has just been read. An error closes the stream.
	Recheck(ctx context.Context, s *session.Session) error
}

// Admit notes the request's admission.
func (m *Manager) Admit(ctx context.Context, a Admission) {
	r := m.request(ctx)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.admission, r.admitted = a, r.session.Key
}

// Admission returns the request's, or nil if its session has since ended or changed hands.
func (m *Manager) Admission(ctx context.Context) (a Admission) {
	r := m.request(ctx)
	r.read(func(s *session.Session) {
		if s.Key == r.admitted {
			a = r.admission
		}
	})
	return a
}
