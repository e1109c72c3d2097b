package coatcheck_test

import (
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/coatcheck/coatcheck"
)

func TestUnsafeRequestsFromOtherOriginsAreRefused(t *testing.T) {
	s := newSite(t, coatcheck.Config{
		TrustedOrigins: []string{"https://partner.example"},
		Route:          func(r *http.Request) coatcheck.Route { return coatcheck.Route{AllowCrossOrigin: r.URL.Path == "/hook"} },
	})
	for _, c := range []struct {
		method, path, site, origin string
		want                       int
	}{
		{"POST", "/", "same-origin", "https://example.com", 200},
		{"POST", "/", "cross-site", "https://evil.example", 403},
		{"DELETE", "/", "same-site", "https://blog.example.com", 403},
		{"POST", "/", "", "https://evil.example", 403},
		{"POST", "/", "cross-site", "https://partner.example", 200},
		{"POST", "/hook", "cross-site", "https://evil.example", 200},
		{"GET", "/", "cross-site", "https://evil.example", 200},
		{"POST", "/", "", "", 200},
	} {
		r := newBrowser().Request(t.Context(), c.method, c.path)
		r.Header.Set("Sec-Fetch-Site", c.site)
		r.Header.Set("Origin", c.origin)
		if got := s.send(newBrowser(), r, nothing).Code; got != c.want {
			t.Errorf("%+v: status %d", c, got)
		}
	}
}

func TestCSRFTokens(t *testing.T) {
	for _, inCookie := range []bool{false, true} {
		s := newSite(t, coatcheck.Config{InCookie: inCookie, Route: func(*http.Request) coatcheck.Route {
			return coatcheck.Route{RequireCSRFToken: true}
		}})
		token := func(b *browser) (token string) {
			s.do(b, func(ctx context.Context) (err error) { token, err = s.CSRFToken(ctx); return err })
			return token
		}
		post := func(b *browser, header, field string) int {
			r := b.Request(t.Context(), http.MethodPost, "/")
			r.Header.Set("X-Csrf-Token", header)
			r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
			r.Body = io.NopCloser(strings.NewReader("csrf_token=" + field))
			return s.send(b, r, s.add).Code
		}
		b := newBrowser()
		first, second := token(b), token(b)
		wantEqual(t, "two tokens look alike", first == second, false)
		wantEqual(t, "in the header", post(b, first, ""), 200)
		wantEqual(t, "in the form", post(b, "", second), 200)
		wantEqual(t, "missing", post(b, "", ""), 403)
		wantEqual(t, "another session's", post(b, token(newBrowser()), ""), 403)
		wantEqual(t, "with no session", post(newBrowser(), first, ""), 403)
		s.do(b, s.signIn("ann"))
		wantEqual(t, "from before sign-in", post(b, first, ""), 403)
		wantEqual(t, "from after it", post(b, token(b), ""), 200)
	}
}

func TestAWebSocketsOriginIsCheckedAsAPostsIs(t *testing.T) {
	none := coatcheck.Cookie{SameSite: http.SameSiteNoneMode}
	sites := map[string]coatcheck.Config{
		"Lax":             {},
		"Strict":          {Cookie: coatcheck.Cookie{SameSite: http.SameSiteStrictMode}},
		"None":            {Cookie: none},
		"None on a route": {Route: func(*http.Request) coatcheck.Route { return coatcheck.Route{Cookie: &none} }},
		"exempt":          {Route: func(*http.Request) coatcheck.Route { return coatcheck.Route{AllowCrossOrigin: true} }},
	}
	handshakes := []struct{ method, header, value string }{
		{"GET", "Upgrade", "h2c, WebSocket"},
		{"GET", "Sec-Websocket-Version", "13"},
		{"GET", "Sec-Websocket-Key", "a2V5"},
		{"GET", "Sec-Fetch-Mode", "websocket"},
		{"CONNECT", ":protocol", "websocket"},
	}
	admitted := map[string]bool{
		"": true, "https://app.example": true, "https://partner.example": true, "http://plain.example": true,
		"https://other.example": false, "https://blog.app.example": false, "https://app.example:8443": false,
		"http://app.example": false, "null": false,
	}
	for name, config := range sites {
		config.TrustedOrigins = []string{"https://partner.example", "http://plain.example"}
		h := newSite(t, config).Handler(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
		for _, handshake := range handshakes {
			for origin, ok := range admitted {
				w, r := httptest.NewRecorder(), httptest.NewRequestWithContext(t.Context(), http.MethodGet, "https://app.example/socket", nil)
				r.Method = handshake.method
				r.Header.Set("Origin", origin)
				r.Header.Set(handshake.header, handshake.value)
				h.ServeHTTP(w, r)
				want := http.StatusForbidden
				if ok || name == "exempt" {
					want = http.StatusOK
				}
				if w.Code != want {
					t.Errorf("%s: %v from %q got %d, want %d", name, handshake, origin, w.Code, want)
				}
			}
		}
	}
}

func TestAPlainPageOpensOnlyPlainWebSocketsBehindAProxy(t *testing.T) {
	h := newSite(t, coatcheck.Config{}).Handler(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	for scheme, want := range map[string]int{"": 200, "http": 200, "ws": 200, "https": 403, "wss": 403} {
		w, r := httptest.NewRecorder(), httptest.NewRequestWithContext(t.Context(), http.MethodGet, "http://app.example/socket", nil)
		r.Header.Set("Origin", "http://app.example")
		r.Header.Set("Sec-Websocket-Version", "13")
		r.Header.Set("X-Forwarded-Proto", scheme)
		h.ServeHTTP(w, r)
		wantEqual(t, "over "+scheme, w.Code, want)
	}
}
