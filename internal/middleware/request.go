package middleware

import (
	"context"
	"net/http"
	"net/netip"
	"sync"

	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/store"
)

// A request is one request inside the handler, and the engine's [session.Visitor].
// The handler's context has it under its manager, so that managers can nest.
type request struct {
	m *Manager
	// http is the handler's request. Having it here saves an allocation, and 4% of a read.
	http   http.Request
	route  Route
	cookie *http.Cookie // the attributes of the session's cookie on this route
	writer writer
	// outage is why the session is unknown, on an optional route.
	outage error
	// loaded is whether the session was looked up without an error.
	loaded bool
	// credentials are the values that could stand for a session. Most requests have one.
	credentials []string
	room        [1]string

	// changing lines up the request's own changes, and is held across calls
	// to the store and the app. mu guards the fields below, and never is.
	changing  sync.Mutex
	mu        sync.Mutex
	session   session.Session
	sent      bool // the headers have gone
	consulted bool // the response may depend on the session
	// admission is nil unless the session at the key admitted has one.
	admission Admission
	admitted  store.Key
}

// request returns the request that ctx belongs to, or nil.
func (m *Manager) request(ctx context.Context) *request {
	r, _ := ctx.Value(m).(*request)
	return r
}

// read calls look with the session, and reports true, if that is live. A nil request has none.
func (r *request) read(look func(*session.Session)) bool {
	if r == nil {
		return false
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.consulted = true
	if r.session.Status != session.Live {
		return false
	}
	look(&r.session)
	return true
}

// change runs one change of the request's session, on a copy.
// The copy replaces the session only if do succeeds.
func (m *Manager) change(ctx context.Context, do func(r *request, s *session.Session) error) error {
	r := m.request(ctx)
	if r == nil {
		return errNoHandler
	}
	r.changing.Lock()
	defer r.changing.Unlock()
	r.mu.Lock()
	draft := new(r.session)
	r.mu.Unlock()

	err := do(r, draft)

	r.mu.Lock()
	wasPending := r.session.Pending != 0
	r.consulted = true
	switch {
	case err == nil:
		r.session = *draft
	case draft.Status == session.Ended:
		r.session.Status, r.session.Pending = session.Ended, 0
	}
	isPending := r.session.Pending != 0
	r.mu.Unlock()
	if wasPending || isPending {
		r.writer.stage()
	}
	return err
}

// markEnded tells the request that its own session was just ended, if ended picks that. A nil request has none.
func (r *request) markEnded(ended func(*session.Session) bool) {
	if r == nil {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.consulted = true
	if r.session.Status == session.Live && ended(&r.session) {
		r.session.Status, r.session.Pending = session.Ended, 0
	}
}

// unknown returns the outage, if any, that hides whether there is a session.
func (r *request) unknown(s *session.Session) error {
	if s.Status == session.Live {
		return nil
	}
	return r.outage
}

// Device describes the client that sent r.
func (m *Manager) Device(r *http.Request) session.Device {
	return session.NewDevice(m.proxies.Client(r), r.UserAgent())
}

// ClientAddress returns the address of the client that sent r, and whether that is known to be no proxy's.
func (m *Manager) ClientAddress(r *http.Request) (address netip.Addr, isOwn bool) {
	return m.proxies.Client(r), m.proxies.ShowsClient(r)
}

func (r *request) Device() session.Device { return r.m.Device(&r.http) }

func (r *request) Credentials() []string { return r.credentials }

func (r *request) Passive() bool { return r.route.Passive }

func (r *request) CanDeliver() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.sent || r.writer.bypassed() {
		return ErrHeadersSent
	}
	return nil
}

func (r *request) TicketSeed() string {
	if on := r.signedOn(); on.id != "" {
		return "sign-on " + string(on.ticket[:])
	}
	return ""
}
