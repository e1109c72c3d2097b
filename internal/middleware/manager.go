// Package middleware carries sessions over HTTP: it finds the credential in a request, guards
// against other origins, and sets cookies when the response begins. Every rule about a session's
// life is package session's. The root package is its public front, and documents the methods that it forwards.
package middleware

import (
	"context"
	"fmt"
	"net/http"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/jsonobject"
	"github.com/coatcheck/coatcheck/internal/middleware/attempts"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/web/clientaddr"
)

// A Manager does everything with sessions that does not depend on the type of their data.
type Manager struct {
	config    Config
	name      string // the cookie's name, without a prefix
	cookie    *http.Cookie
	engine    *session.Engine
	transport transport

	proxies   clientaddr.Proxies
	origins   *http.CrossOriginProtection
	attempts  *attempts.Counter // nil if there is no store
	forgeries *attempts.Forgeries
	backup    *session.Backup
	adopters  Adopters

	// These depend on the type of the data. Fields is nil unless that is a struct in JSON.
	fields  *jsonobject.Fields
	decodes func(data []byte) bool
	migrate func(ctx context.Context, stored []byte, into any) error

	// onSignOut is set before the first request.
	onSignOut func(http.Header)
}

// start completes a manager whose config is checked, and whose options are applied.
func (m *Manager) start() error {
	c := &m.config
	m.name = c.Cookie.bareName()
	m.cookie, m.proxies = c.Cookie.template(m.name), c.TrustedProxies
	m.forgeries = attempts.NewForgeries(c.Attempts)

	engine := session.Config{
		Name: m.name, IDSalt: c.IDSalt, Ring: c.Ring, Clock: c.Clock,
		Lifetime: c.Lifetime, Rolling: c.Rolling, InCookie: c.InCookie, Backup: m.backup,
		MaxSessions: c.MaxSessions,
		Events:      c.Events, Describe: m.describe,
	}
	if c.Store != nil {
		engine.Table = record.NewTable(c.Store, engine.Ring, c.IDSalt, engine.Clock, c.Events)
		m.attempts = attempts.NewCounter(engine.Table, m.name, c.Attempts)
	}
	m.engine = session.New(engine)

	switch {
	case c.InCookie:
		m.transport = sealedCookie{}
	case c.Bearer:
		m.transport = bearerToken{}
	default:
		m.transport = ticketCookie{}
	}
	m.origins = http.NewCrossOriginProtection()
	for _, origin := range c.TrustedOrigins {
		if err := m.origins.AddTrustedOrigin(origin); err != nil {
			return fmt.Errorf("coatcheck: Config.TrustedOrigins: %w", err)
		}
	}
	return nil
}

// Format prints the cookie's name, and no secret.
func (m *Manager) Format(f fmt.State, _ rune) { fmt.Fprint(f, "sessions ", m.name) }

// describe adds the client's details to e, if ctx is a request's.
func (m *Manager) describe(ctx context.Context, e *event.Event) {
	if r := m.request(ctx); r != nil {
		device := r.Device()
		e.Address, e.UserAgent = device.Address, device.UserAgent
	}
}
