package coatcheck

import (
	"net/http"

	"github.com/coatcheck/coatcheck/internal/middleware"
)

var (
	// ErrUnavailable means that the store, the key service or a provider
	// failed. Nobody was signed out. A change that returns it may or may not
	// have been made.
	ErrUnavailable = middleware.ErrUnavailable

	// ErrEnded means that the session ended, or got a new cookie, while the
	// request was on its way or running. Nothing was changed.
	ErrEnded = middleware.ErrEnded

	// ErrHeadersSent means that a call needed to set a cookie after the
	// response had begun. Nothing was changed.
	ErrHeadersSent = middleware.ErrHeadersSent

	// ErrTooLarge means that the data is over its limit: 256 KiB; 16 KiB for a
	// guest whose cookie has not come back yet; about 11 KiB with InCookie.
	// Nothing was changed.
	ErrTooLarge = middleware.ErrTooLarge

	// ErrNoSession means that there is no such session to act on.
	ErrNoSession = middleware.ErrNoSession

	// ErrUndecodable means that the stored data does not fit its type. Signing
	// in or out drops such data, and [WithMigration] can mend it.
	ErrUndecodable = middleware.ErrUndecodable

	// ErrCSRF means that a request came from another origin, or lacks its token.
	ErrCSRF = middleware.ErrCSRF

	// ErrTooManyAttempts means that [Config.Attempts] is used up.
	ErrTooManyAttempts = middleware.ErrTooManyAttempts
)

// Error answers a request with the status that suits err: 503 or 429 with
// Retry-After, 401, 403 or 413 for this package's errors, and otherwise 500.
// The response does not quote err.
func (m *Manager) Error(w http.ResponseWriter, r *http.Request, err error) {
	m.inner().Error(w, r, err)
}
