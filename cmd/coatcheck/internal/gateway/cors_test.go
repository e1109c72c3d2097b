package gateway_test

import (
	"net/http"
	"testing"

	"github.com/coatcheck/coatcheck/internal/testing/faultstore"
	"github.com/coatcheck/coatcheck/provider/providertest"
)

const (
	withOrigin = behindProxy + `
upstream: ${APP}
trusted_origin: ["https://SPA.example.com/"]
routes:
  - {path: /admin/, allow: ["group:ops"]}
  - {path: /acme/, upstream: "${APP}/api/", token: oidc}
`
	fromSPA    = "Origin: https://spa.example.com"
	fromOther  = "Origin: https://other.example.com"
	asksForPut = "Access-Control-Request-Method: PUT"
)

func TestOnlyAPreflightPassesWithoutSignIn(t *testing.T) {
	s := newSite(t, withOrigin)
	checked := []string{"X-Forwarded-Method: OPTIONS", "X-Forwarded-Uri: /admin/x"}
	for _, c := range []struct {
		headers []string
		want    int
	}{
		{[]string{fromSPA, asksForPut}, http.StatusOK},
		{[]string{fromOther, asksForPut}, http.StatusUnauthorized},
		{[]string{fromSPA}, http.StatusUnauthorized},
		{[]string{fromSPA, asksForPut, "X-HTTP-Method-Override: GET"}, http.StatusUnauthorized},
	} {
		s.guest.Do(http.MethodOptions, s.URL+"/admin/x", "", c.headers...).Want(c.want)
		s.guest.Get(s.URL+"/auth/check", append(c.headers, checked...)...).Want(c.want)
	}
	s.guest.Do(http.MethodOptions, s.URL+"/admin/x", "a body", fromSPA, asksForPut).Want(http.StatusUnauthorized)
	s.guest.Get(s.URL+"/admin/x", fromSPA, asksForPut).Want(http.StatusUnauthorized)

	s = newSite(t, withOrigin+"pass_preflight: true")
	answer := s.guest.Do(http.MethodOptions, s.URL+"/x", "", fromOther, asksForPut, "X-Forwarded-User: root")
	wantNoHeaders(t, seen(t, answer).Header, "X-Forwarded-User")
}

func TestATrustedOriginCanReadOurAnswers(t *testing.T) {
	s := newSite(t, withOrigin)
	bob := s.signIn(providertest.User{Subject: "bob"})
	shared := func(method, path string, status int) {
		t.Helper()
		got := bob.Do(method, s.URL+path, "", fromSPA, asksForPut).Want(status).Header
		wantHeaders(t, got, "Access-Control-Allow-Origin: https://spa.example.com", "Access-Control-Allow-Credentials: true")
	}
	shared(http.MethodGet, "/auth/user", http.StatusOK)
	shared(http.MethodOptions, "/auth/logout", http.StatusNoContent)
	shared(http.MethodOptions, "/acme/x", http.StatusNoContent)
	shared(http.MethodGet, "/acme/x", http.StatusConflict)
	shared(http.MethodGet, "/admin/", http.StatusForbidden)
	wantNoHeaders(t, bob.Get(s.URL+"/auth/user", fromOther).Header, "Access-Control-Allow-Origin")
	wantNoHeaders(t, bob.Get(s.URL+"/auth/account", fromSPA).Header, "Access-Control-Allow-Origin")
	wantHeaders(t, bob.Get(s.URL+"/?answer=Access-Control-Allow-Origin", fromSPA).Header, "Access-Control-Allow-Origin: from=app")
	s.store.Set(faultstore.Down)
	shared(http.MethodGet, "/", http.StatusServiceUnavailable)
	bob = s.guest
	shared(http.MethodGet, "/", http.StatusUnauthorized)
}
