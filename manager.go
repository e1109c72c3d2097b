package coatcheck

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/bridge"
	"github.com/coatcheck/coatcheck/internal/clock"
	"github.com/coatcheck/coatcheck/internal/jsonobject"
	"github.com/coatcheck/coatcheck/internal/middleware/attempts"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/seal"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/web/clientaddr"
)

// A Manager does everything with sessions that does not depend on the type of
// their data. It is the Manager field of what [New] returns. It is safe for
// concurrent use, and needs no closing.
//
// Methods that act on "the session" take the context of a request from inside
// [Manager.Handler]. Those that take a user work with any context.
type Manager struct {
	port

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
	adopters  []adopter

	// These depend on the type of the data. Fields is nil unless that is a struct in JSON.
	fields  *jsonobject.Fields
	decodes func(data []byte) bool
	migrate func(ctx context.Context, stored []byte, into any) error

	// These are set through the bridge, before the first request.
	spareCookie string
	onSignOut   func(http.Header)
	onLoad      func(ctx context.Context, user string)
}

// port is embedded under this name so that it is not an exported field.
type port = bridge.Port

// start completes a manager whose config is checked, and whose options are applied.
func (m *Manager) start() error {
	c := &m.config
	m.name = c.Cookie.bareName()
	m.cookie, m.proxies = c.Cookie.template(m.name), c.TrustedProxies
	m.port = bridge.NewPort(requests{m})
	m.forgeries = attempts.NewForgeries(attempts.Limit(c.Attempts))

	engine := session.Config{
		Name: m.name, IDSalt: c.IDSalt, Ring: (*seal.Ring)(c.Keys), Clock: clock.In(c.clockSetting),
		Lifetime: session.Lifetime(c.Lifetime), Rolling: session.Rolling(c.Rolling), InCookie: c.InCookie, Backup: m.backup,
		MaxSessions: c.MaxSessions,
		Events:      c.Events, Describe: m.describe,
	}
	if c.Store != nil {
		engine.Table = record.NewTable(c.Store, engine.Ring, c.IDSalt, engine.Clock, c.Events)
		m.attempts = attempts.NewCounter(engine.Table, m.name, attempts.Limit(c.Attempts))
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

// requests implements [bridge.Requests], which documents its methods.
type requests struct{ m *Manager }

func (b requests) Engine() *session.Engine { return b.m.engine }

func (b requests) Cookie() (http.Cookie, error) {
	if !b.m.config.hasTicketCookie() {
		return http.Cookie{}, errors.New("tokens never go into a cookie, so sessions must be stored ones, with no backup, Bearer or SignOn")
	}
	return *b.m.cookie, nil
}

func (b requests) TrustedOrigins() []string { return b.m.config.TrustedOrigins }

func (b requests) UseSpareCookie(name string) { b.m.spareCookie = name }

func (b requests) OnSignOut(add func(http.Header)) { b.m.onSignOut = add }

func (b requests) OnLoad(note func(context.Context, string)) { b.m.onLoad = note }

func (b requests) Current(ctx context.Context) (current bridge.Current, ok bool) {
	ok = b.m.request(ctx).read(func(s *session.Session) {
		current = bridge.Current{Ref: session.Ref{Key: s.Key, Ticket: s.Presented}, User: s.User, Grant: s.Grant}
	})
	return current, ok
}

func (b requests) Outage(ctx context.Context) error {
	if r := b.m.request(ctx); r != nil {
		return r.outage
	}
	return errNoHandler
}

func (b requests) Degrade(ctx context.Context, err error) (optional bool) {
	_ = b.m.change(ctx, func(r *request, s *session.Session) error { // outside a request there is nothing to degrade
		r.outage, optional = err, r.route.Optional
		*s = session.Session{}
		return nil
	})
	return optional
}

func (b requests) Resume(ctx context.Context, ref session.Ref) error {
	return b.m.change(ctx, func(_ *request, s *session.Session) error { return b.m.engine.Resume(ctx, s, ref) })
}

func (b requests) SignIn(ctx context.Context, in session.SignIn) error { return b.m.signIn(ctx, in) }

func (b requests) Device(r *http.Request) session.Device { return b.m.device(r) }

func (b requests) Serve(w http.ResponseWriter, r *http.Request, s *session.Session, passive bool, next http.Handler) {
	m := b.m
	req := &request{m: m, route: Route{Passive: passive, Optional: true}, cookie: m.cookie, session: *s, sent: true}
	req.http = *r.WithContext(context.WithValue(r.Context(), m, req))
	if m.onLoad != nil {
		m.onLoad(req.http.Context(), s.User)
	}
	m.engine.Roll(req.http.Context(), req, &req.session)
	defer req.session.Touch.Wait()
	next.ServeHTTP(w, &req.http)
}
