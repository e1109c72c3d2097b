package middleware

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/base64"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/coatcheck/coatcheck/internal/session"
)

// IsSafe reports whether a method only reads.
func IsSafe(method string) bool {
	return method == http.MethodGet || method == http.MethodHead || method == http.MethodOptions
}

// CheckOrigin returns [ErrCSRF] if a page on another origin has sent an unsafe request with r's headers.
// The method and the host are r's own, unless a front proxy asks about another request.
func (m *Manager) CheckOrigin(r *http.Request, method, host string) error {
	if m.config.Bearer { // a browser never adds a bearer token by itself
		return nil
	}
	return CheckOrigin(m.origins, r, method, host)
}

// CheckOrigin is [Manager.CheckOrigin], for a caller who has its own trusted origins.
func CheckOrigin(origins *http.CrossOriginProtection, r *http.Request, method, host string) error {
	// A WebSocket begins with a GET, yet the page can read and write it.
	// SameSite is no defence, since a sibling host or port is the same site.
	isHandshake := isWebSocket(r.Header)
	if isHandshake {
		method = http.MethodPost
	}
	if IsSafe(method) {
		return nil
	}
	asked := *r
	asked.Method, asked.Host = method, host
	if isHandshake && isFromPlainPage(r) {
		asked.Header = http.Header{"Origin": r.Header["Origin"], "Sec-Fetch-Site": {"cross-site"}}
	}
	if err := origins.Check(&asked); err != nil {
		return fmt.Errorf("%w: %w", ErrCSRF, err)
	}
	return nil
}

// isWebSocket reports whether h is a handshake's. Any one sign is enough: HTTP/2
// has no Upgrade or key (RFC 8441, section 5), and a proxy that asks us about a
// request drops its Upgrade.
func isWebSocket(h http.Header) bool {
	for _, name := range [...]string{"Sec-Websocket-Version", "Sec-Websocket-Key", ":protocol"} {
		if len(h[name]) > 0 {
			return true
		}
	}
	namesIt := func(value string) bool { return strings.Contains(strings.ToLower(value), "websocket") }
	return slices.ContainsFunc(h["Upgrade"], namesIt) || slices.ContainsFunc(h["Sec-Fetch-Mode"], namesIt)
}

// isFromPlainPage reports whether a page without TLS has opened a socket with it. A handshake may lack
// Sec-Fetch-Site, and net/http then compares hosts but not schemes. X-Forwarded-Proto is believed
// from anyone, since it can only refuse.
func isFromPlainPage(r *http.Request) bool {
	scheme := r.Header.Get("X-Forwarded-Proto")
	secure := r.TLS != nil || scheme == "https" || scheme == "wss"
	return secure && strings.HasPrefix(r.Header.Get("Origin"), "http://") && r.Header.Get("Sec-Fetch-Site") == ""
}

const csrfSize = sha256.Size

// csrfSecret is derived from the ticket, so it changes whenever the cookie is replaced.
func (r *request) csrfSecret() (secret [csrfSize]byte, ok bool) {
	ok = r.read(func(s *session.Session) { secret = sha256.Sum256(append([]byte("csrf "), s.Presented[:]...)) })
	return secret, ok
}

// CSRFToken returns a token for a form's csrf_token field or the X-CSRF-Token header.
func (m *Manager) CSRFToken(ctx context.Context) (string, error) {
	req := m.request(ctx)
	if req == nil {
		return "", errNoHandler
	}
	secret, ok := req.csrfSecret()
	if !ok {
		if err := m.update(ctx, func(*session.State) error { return nil }); err != nil {
			return "", err
		}
		secret, _ = req.csrfSecret()
	}
	var token [2 * csrfSize]byte
	rand.Read(token[:csrfSize])
	subtle.XORBytes(token[csrfSize:], token[:csrfSize], secret[:])
	return base64.RawURLEncoding.EncodeToString(token[:]), nil
}

// CheckCSRFToken returns [ErrCSRF] unless r has a token of its own session, in the X-CSRF-Token header or else in the csrf_token
// field of its form.
func (m *Manager) CheckCSRFToken(r *http.Request) error {
	req := m.request(r.Context())
	if req == nil {
		return errNoHandler
	}
	if secret, ok := req.csrfSecret(); ok {
		text := r.Header.Get("X-Csrf-Token")
		if text == "" {
			text = r.PostFormValue("csrf_token")
		}
		token, err := base64.RawURLEncoding.Strict().DecodeString(text)
		if err == nil && len(token) == 2*csrfSize {
			var unmasked [csrfSize]byte
			subtle.XORBytes(unmasked[:], token[:csrfSize], token[csrfSize:])
			if subtle.ConstantTimeCompare(unmasked[:], secret[:]) == 1 {
				return nil
			}
		}
	} else if req.outage != nil {
		return req.outage
	}
	return fmt.Errorf("%w: its CSRF token is missing or not this session's", ErrCSRF)
}
