package middleware

import (
	"context"
	"errors"
	"net/http"

	"github.com/coatcheck/coatcheck/internal/session"
)

// Handler loads each request's session before it calls next, and sets cookies when the response begins.
func (m *Manager) Handler(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var route Route
		if m.config.Route != nil && m.request(r.Context()) == nil {
			route = m.config.Route(r)
		}
		m.Serve(w, r, route, next)
	})
}

// RouteHandler is [Manager.Handler] with a fixed route, for programs that wrap their handlers one by one.
func (m *Manager) RouteHandler(route Route, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { m.Serve(w, r, route, next) })
}

// Serve is [Manager.RouteHandler] for one request.
func (m *Manager) Serve(w http.ResponseWriter, r *http.Request, route Route, next http.Handler) {
	if m.request(r.Context()) != nil {
		next.ServeHTTP(w, r)
		return
	}
	if !route.AllowCrossOrigin {
		if err := m.CheckOrigin(r, r.Method, r.Host); err != nil {
			m.Error(w, r, err)
			return
		}
	}
	if on := m.config.SignOn; on != nil && on.request(r.Context()) == nil {
		// The sign-on goes on through an outage, so that we are the one to answer.
		shared := Route{Passive: route.Passive, Optional: true, AllowCrossOrigin: true}
		on.Serve(w, r, shared, m.RouteHandler(route, next))
		return
	}

	req := &request{m: m, route: route, cookie: m.cookie}
	req.http = *r.WithContext(context.WithValue(r.Context(), m, req))
	req.writer = writer{ResponseWriter: w, request: req}
	err := req.begin(req.http.Context())
	defer req.finish(req.session.Touch)
	if err != nil {
		m.Error(&req.writer, &req.http, err)
		return
	}
	req.writer.stage()
	defer keepPattern(r, &req.http)
	next.ServeHTTP(&req.writer, &req.http)
}

// keepPattern gives the outer request the pattern that a ServeMux has noted in
// our copy of it, as that would have without us. Tracing middleware reads it there.
func keepPattern(outer, inner *http.Request) {
	if inner.Pattern != outer.Pattern {
		outer.Pattern = inner.Pattern
	}
}

// begin loads the session. An error is the request's answer.
func (r *request) begin(ctx context.Context) error {
	m, s := r.m, &r.session
	if c := r.route.Cookie; c != nil {
		if err := c.check(); err != nil {
			return err
		}
		r.cookie = c.template(m.name)
	}
	r.credentials = m.transport.receive(r, r.room[:0])
	err := r.load(ctx, s)
	if err == nil && m.config.SignOn != nil {
		err = r.followSignOn(ctx, s)
	}
	r.loaded = err == nil
	if err != nil {
		*s = session.Session{}
		if !r.route.Optional {
			return err
		}
		if !errors.Is(err, ErrTooManyAttempts) {
			r.outage = err
		}
	}
	if m.config.OnLoad != nil && s.Status == session.Live {
		m.config.OnLoad(ctx, s.User)
	}
	m.engine.Roll(ctx, r, s)
	if r.route.RequireCSRFToken && !IsSafe(r.http.Method) {
		return m.CheckCSRFToken(&r.http)
	}
	return nil
}

func (r *request) load(ctx context.Context, s *session.Session) error {
	forged, err := r.m.engine.Find(ctx, r, s)
	if err == nil && s.Status == session.Live && r.lacksOwnName() {
		s.Pending |= session.NewCredential
	}
	if err != nil || s.Status != session.Absent {
		return err
	}
	return r.countForgery(ctx, forged)
}

func (r *request) finish(touch *session.Touch) {
	r.writer.sendHeaders()
	touch.Wait()
}
