// Package header reads and writes the HTTP headers that all of our servers use.
package header

import (
	"net/http"
	"strconv"
	"strings"
	"time"
)

// Bearer returns the token in the first Authorization header (RFC 6750, section
// 2.1), and reports whether its scheme is Bearer. The token may still be empty.
func Bearer(h http.Header) (token string, ok bool) {
	scheme, token, _ := strings.Cut(h.Get("Authorization"), " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return "", false
	}
	return strings.TrimSpace(token), true
}

// SetRetryAfter sets Retry-After to wait.
func SetRetryAfter(h http.Header, wait time.Duration) {
	h.Set("Retry-After", strconv.Itoa(Seconds(wait)))
}

// Seconds rounds wait up to whole seconds.
func Seconds(wait time.Duration) int { return int((wait + time.Second - 1) / time.Second) }
