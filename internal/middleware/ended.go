package middleware

import (
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/web/cookies"
)

// Chrome keeps even no-store pages in its back/forward cache until a cookie changes. So when a
// session has ended elsewhere, the answer to the browser's next request must change one.
// Clearing the session's own could undo a sign-in in another tab, so we change a cookie that
// nothing depends on. It names the dead credential, and so changes once for each.

// EndedSuffix follows the session cookie's name in the name of that cookie.
const EndedSuffix = "-ended"

// endedHashSize is enough to tell one browser's credentials apart.
const endedHashSize = 6

// cameWithDeadCookie reports whether the browser's session is known to be over. The caller holds r.mu.
func (r *request) cameWithDeadCookie() bool {
	isOver := r.session.Status == session.Absent || r.session.Status == session.Ended
	isKnown := r.outage == nil || errors.Is(r.outage, ErrEnded)
	return isOver && isKnown && r.loaded && len(r.credentials) > 0 && !r.m.config.Bearer
}

// sendEnded sets the cookie, unless the browser has it already.
func (r *request) sendEnded(h http.Header) {
	hash := sha256.Sum256([]byte(strings.Join(r.credentials, ";")))
	c := *r.cookie //nolint:gosec // see Cookie.template
	c.Name, c.Value, c.HttpOnly = c.Name+EndedSuffix, base64.RawURLEncoding.EncodeToString(hash[:endedHashSize]), true
	if !slices.ContainsFunc(r.http.CookiesNamed(c.Name), func(sent *http.Cookie) bool { return sent.Value == c.Value }) {
		cookies.Set(h, &c)
	}
}
