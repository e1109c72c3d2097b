package middleware

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/web/cookies"
	"github.com/coatcheck/coatcheck/internal/web/header"
)

// The root package documents these.
var (
	ErrUnavailable     = record.ErrUnavailable
	ErrEnded           = session.ErrEnded
	ErrHeadersSent     = errors.New("coatcheck: the response's headers are already sent: change the session before writing")
	ErrTooLarge        = session.ErrTooLarge
	ErrNoSession       = session.ErrNoSession
	ErrUndecodable     = errors.New("coatcheck: the session's data does not decode")
	ErrCSRF            = errors.New("coatcheck: the request may be forged by another site")
	ErrTooManyAttempts = errors.New("coatcheck: too many failed attempts")
	errNoHandler       = errors.New("coatcheck: the context is not a request's from inside this manager's Handler")
	errHiddenClient    = errors.New("coatcheck: a proxy hides the client's address, so all its users would share one limit on attempts: " +
		"list the proxy in Config.TrustedProxies and have it set X-Forwarded-For, or pass a key such as the user's name")
)

// limited is ErrTooManyAttempts, with the time until the next is allowed.
type limited struct{ wait time.Duration }

func (limited) Error() string { return ErrTooManyAttempts.Error() }
func (limited) Unwrap() error { return ErrTooManyAttempts }

// Error answers a request with the status that suits err: 503 or 429 with Retry-After, 401, 403 or 413 for this package's errors,
// and otherwise 500. The response does not quote err.
func (m *Manager) Error(w http.ResponseWriter, r *http.Request, err error) {
	status, wait := statusOf(err)
	if wait > 0 {
		header.SetRetryAfter(w.Header(), wait)
	}
	if status == http.StatusServiceUnavailable && !errors.Is(r.Context().Err(), context.Canceled) {
		m.engine.Emit(r.Context(), event.Event{Kind: event.Unavailable, Err: err})
	}
	cookies.NoStore(w.Header())
	if m.config.ErrorPage != nil {
		m.config.ErrorPage(w, r, status, err)
		return
	}
	http.Error(w, http.StatusText(status), status)
}

func statusOf(err error) (status int, retryAfter time.Duration) {
	if l, ok := errors.AsType[limited](err); ok {
		return http.StatusTooManyRequests, max(l.wait, time.Second)
	}
	switch {
	case errors.Is(err, ErrUnavailable):
		return http.StatusServiceUnavailable, record.RetryAfter(err)
	case errors.Is(err, ErrEnded), errors.Is(err, ErrNoSession):
		return http.StatusUnauthorized, 0
	case errors.Is(err, ErrCSRF):
		return http.StatusForbidden, 0
	case errors.Is(err, ErrTooLarge):
		return http.StatusRequestEntityTooLarge, 0
	default:
		return http.StatusInternalServerError, 0
	}
}
