package coatcheck

import (
	"context"
	"fmt"
	"net/http"

	"github.com/coatcheck/coatcheck/internal/middleware"
)

// A Manager does everything with sessions that does not depend on the type of
// their data. It is the Manager field of what [New] returns. It is safe for
// concurrent use, and needs no closing.
//
// Methods that act on "the session" take the context of a request from inside
// [Manager.Handler]. Those that take a user work with any context.
type Manager middleware.Manager

func (m *Manager) inner() *middleware.Manager { return (*middleware.Manager)(m) }

// Handler loads each request's session before it calls next, and sets cookies
// when the response begins. It answers by itself with 403 to an unsafe request
// or a WebSocket from another origin, 503 when the session cannot be read, and
// 429 to a forged cookie from an address that has sent many.
func (m *Manager) Handler(next http.Handler) http.Handler { return m.inner().Handler(next) }

// RouteHandler is [Manager.Handler] with a fixed route, for programs that wrap
// their handlers one by one. Where the two nest, the outer one decides.
func (m *Manager) RouteHandler(route Route, next http.Handler) http.Handler {
	return m.inner().RouteHandler(route.inner(), next)
}

// AddFlash keeps a message for [Manager.Flashes], usually across a redirect.
// It gives a visitor with no session a guest's.
func (m *Manager) AddFlash(ctx context.Context, message string) error {
	return m.inner().AddFlash(ctx, message)
}

// Flashes returns the waiting messages and removes them, so that only one
// request gets each. With none waiting, it does not call the store.
func (m *Manager) Flashes(ctx context.Context) ([]string, error) { return m.inner().Flashes(ctx) }

// CSRFToken returns a token for a form's csrf_token field or the X-CSRF-Token
// header. It gives a visitor with no session a guest's.
//
// [Manager.Handler] refuses cross-origin requests without any token. A token
// also covers browsers too old to say where a request came from. Each call
// masks it differently, so that compression cannot leak it. Signing in ends
// all earlier tokens.
func (m *Manager) CSRFToken(ctx context.Context) (string, error) { return m.inner().CSRFToken(ctx) }

// CheckCSRFToken returns [ErrCSRF] unless r has a token of its own session, in
// the X-CSRF-Token header or else in the csrf_token field of its form.
func (m *Manager) CheckCSRFToken(r *http.Request) error { return m.inner().CheckCSRFToken(r) }

// Reload reads the session again, for a request that runs long. It returns
// [ErrEnded] if the session has ended since the request began.
func (m *Manager) Reload(ctx context.Context) error { return m.inner().Reload(ctx) }

// Watch returns a context that ends when the request's session does, on any
// replica, for a WebSocket or an event stream. Its cause is then [ErrEnded].
// With no session it has ended already. Call stop when the stream is over.
//
// It reads the session every 3 seconds, once for all of its streams, and does
// not keep it alive. While the store is down it goes by the last expiry that it saw.
// Inside package login's handler it also ends once Allow refuses the user.
func (m *Manager) Watch(ctx context.Context) (watched context.Context, stop context.CancelFunc) {
	return m.inner().Watch(ctx)
}

// Format prints the cookie's name, and no secret.
func (m *Manager) Format(f fmt.State, verb rune) { m.inner().Format(f, verb) }
