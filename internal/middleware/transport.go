package middleware

import (
	"cmp"
	"net/http"
	"slices"
	"time"

	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/web/cookies"
	"github.com/coatcheck/coatcheck/internal/web/header"
)

// A transport is how a session's credential travels to and from the client.
type transport interface {
	// receive appends the request's credentials to list.
	receive(r *request, list []string) []string
	// send puts in the headers what is pending for s.
	send(r *request, h http.Header, s *session.Session)
	// vary names the request header that receive reads.
	vary() string
}

// setCookie sets a cookie that lasts until then. For a session's own cookie
// that is its absolute limit, so the record decides even if a proxy drops every
// later Set-Cookie.
func (r *request) setCookie(h http.Header, name, value string, s *session.Session, until time.Time) {
	c := *r.cookie //nolint:gosec // see Cookie.template
	c.Name, c.Value = name, value
	if !s.Transient() {
		c.MaxAge = cookies.MaxAge(r.m.engine.Clock().Until(until))
	}
	cookies.Set(h, &c)
}

func (r *request) clearCookie(h http.Header, name string) {
	c := *r.cookie //nolint:gosec // see Cookie.template
	c.Name, c.MaxAge = name, -1
	cookies.Set(h, &c)
}

// A ticketCookie carries a stored session's ticket.
type ticketCookie struct{}

func (ticketCookie) vary() string { return "Cookie" }

func (ticketCookie) receive(r *request, list []string) []string {
	for name, value := range cookies.All(r.http.Header) {
		if value != "" && r.m.isTicket(r.cookie.Name, name, value) && !slices.Contains(list[:min(len(list), session.MaxCandidates)], value) {
			list = append(list, value)
		}
	}
	return list
}

func (ticketCookie) send(r *request, h http.Header, s *session.Session) {
	name := cmp.Or(r.m.config.TicketName, r.cookie.Name)
	switch {
	case s.Pending.Has(session.Clear):
		r.clearCookie(h, name)
		if r.m.onSignOut != nil {
			r.m.onSignOut(h)
		}
	case s.Pending.Has(session.NewCredential):
		r.setCookie(h, name, s.Credential, s, s.Limit)
	}
	r.sendBackup(h, s)
}

// isTicket tells our cookies from the app's. Usual is the name that the attributes give.
func (m *Manager) isTicket(usual, name, value string) bool {
	if m.config.TicketName == "" {
		return name == usual
	}
	if name == usual {
		return session.IsTicket(value)
	}
	return name == m.config.TicketName
}

// lacksOwnName reports whether a ticket can only have come under the usual name, which the app may overwrite.
func (r *request) lacksOwnName() bool {
	own := r.m.config.TicketName
	if own == "" {
		return false
	}
	for name := range cookies.All(r.http.Header) {
		if name == own {
			return false
		}
	}
	return true
}

// IsTicket reports whether a cookie is the session's.
func (m *Manager) IsTicket(name, value string) bool { return m.isTicket(m.cookie.Name, name, value) }

// A bearerToken carries a ticket for a client that uses no cookies.
type bearerToken struct{}

func (bearerToken) vary() string { return "Authorization" }

func (bearerToken) receive(r *request, list []string) []string {
	token, _ := header.Bearer(r.http.Header)
	if token == "" {
		return list
	}
	return append(list, token)
}

func (bearerToken) send(_ *request, h http.Header, s *session.Session) {
	if s.Pending.Has(session.NewCredential) {
		h.Set("Session-Token", s.Credential)
		cookies.NoStore(h)
	}
}

// A sealedCookie carries a whole session, in chunks.
type sealedCookie struct{}

func (sealedCookie) vary() string { return "Cookie" }

func (sealedCookie) receive(r *request, list []string) []string {
	return cookies.JoinChunks(list, r.http.Header, r.cookie.Name, session.MaxCandidates)
}

func (sealedCookie) send(r *request, h http.Header, s *session.Session) {
	var chunks []string
	if !s.Pending.Has(session.Clear) {
		chunks = cookies.Split(s.Credential)
	}
	for i, chunk := range chunks {
		r.setCookie(h, cookies.ChunkName(r.cookie.Name, i), chunk, s, s.Limit)
	}
	for i := len(chunks); i < cookies.MaxChunks; i++ {
		name := cookies.ChunkName(r.cookie.Name, i)
		if _, err := r.http.Cookie(name); i == 0 || err == nil {
			r.clearCookie(h, name)
		}
	}
}
