package signin

import (
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/seal"
	"github.com/coatcheck/coatcheck/internal/web/cookies"
)

const (
	requestLifetime = 15 * time.Minute
	// requestMemory is how long its cookie lasts. Past its lifetime, that only says where to start again.
	requestMemory = 24 * time.Hour
	requestInfix  = "-login-"
	// requestBudget is how much of the Cookie header all requests may take.
	requestBudget = 3 << 10
)

func (f *Flows) requestCookie(state, value string, maxAge int) *http.Cookie {
	return f.ownCookie(requestInfix+state, value, maxAge)
}

// ownCookie returns a cookie beside the session's, which a callback gets too.
func (f *Flows) ownCookie(suffix, value string, maxAge int) *http.Cookie {
	c := f.cookie //nolint:gosec // Secure is as for the session
	c.Name += suffix
	c.Value, c.MaxAge, c.HttpOnly = value, maxAge, true
	// None stays: a browser would not take a Lax cookie from a sign-out that another site's script asked for.
	if c.SameSite == http.SameSiteStrictMode {
		c.SameSite = http.SameSiteLaxMode
	}
	return &c
}

// openRequest returns nil if value is not an authorization request.
func (f *Flows) openRequest(state, value string) (*authRequest, error) {
	plain, _, err := f.engine.Sealer("login", state).Open(value)
	if err != nil && !errors.Is(err, seal.ErrInvalidText) && !errors.Is(err, seal.ErrUnknownKey) {
		return nil, record.Unavailable(err)
	}
	if t := (&authRequest{state: state}); t.decode(plain) && f.clock.Since(t.started) < requestMemory {
		return t, nil
	}
	return nil, nil
}

// findRequest returns this browser's request with the given state, or nil.
func (f *Flows) findRequest(r *http.Request, state string) (*authRequest, error) {
	want := f.cookie.Name + requestInfix + state
	for name, value := range cookies.All(r.Header) {
		if name == want {
			if t, err := f.openRequest(state, value); t != nil || err != nil {
				return t, err
			}
		}
	}
	return nil, nil
}

// saveRequest sets t's cookie, and clears the oldest others until all fit the budget.
func (f *Flows) saveRequest(w http.ResponseWriter, r *http.Request, t *authRequest) error {
	value, err := f.engine.Sealer("login", t.state).Seal(t.encode())
	if err != nil {
		return record.Unavailable(err)
	}
	c := f.requestCookie(t.state, value, cookies.MaxAge(requestMemory))
	cookies.Set(w.Header(), c)

	type held struct {
		state   string
		size    int
		started time.Time
	}
	const separators, mostToClear = len("=; "), 200
	var others []held
	size := len(c.Name) + len(value) + separators
	for name, value := range cookies.All(r.Header) {
		state, ok := strings.CutPrefix(name, f.cookie.Name+requestInfix)
		if id, _, _ := strings.Cut(state, "."); ok && len(id) == record.IDLength && state != t.state && len(others) < mostToClear {
			other := held{state: state, size: len(name) + len(value) + separators}
			if t, _ := f.openRequest(state, value); t != nil { // one that does not open counts as the oldest
				other.started = t.started
			}
			others, size = append(others, other), size+other.size
		}
	}
	slices.SortStableFunc(others, func(a, b held) int { return a.started.Compare(b.started) })
	for _, oldest := range others {
		if size <= requestBudget {
			break
		}
		f.dropRequest(w, oldest.state)
		size -= oldest.size
	}
	return nil
}

func (f *Flows) isOver(t *authRequest) bool { return f.clock.Since(t.started) >= requestLifetime }

// keepForReload sets the cookie of a request that has failed, as one that is over. A reload of the page then starts again.
func (f *Flows) keepForReload(w http.ResponseWriter, r *http.Request, t *authRequest) {
	over := *t
	over.started, over.verifier, over.nonce = f.clock.Now().Add(-requestLifetime), "", ""
	_ = f.saveRequest(w, r, &over) // without it, a reload only loses the return address
}

func (f *Flows) dropRequest(w http.ResponseWriter, state string) {
	cookies.Set(w.Header(), f.requestCookie(state, "", -1))
}
