package gateway_test

import (
	"net/http"
	"testing"

	"github.com/coatcheck/coatcheck/provider/providertest"
)

const hostRoutes = behindProxy + `
upstream: ${APP}
routes:
  - {host: ops.example.com, path: /, allow: ["group:ops"]}
  - {host: www.example.com, path: /, public: true}
`

func TestNoSpellingOfAHostGetsPastItsRules(t *testing.T) {
	s := newSite(t, hostRoutes)
	bob := s.signIn(providertest.User{Subject: "bob"})
	cookie := bob.Cookies(s.URL)
	for _, host := range []string{
		"ops.example.com", "OPS.example.com.", "ops.example.com..", "ops.example.com:", "ops.example.com:80",
		"ops.example.com:x", "ops.example.com:1:2", "ops.example.com,x", "x,ops.example.com", "ops.example.com;x", "%6fps.example.com", "[ops.example.com]",
	} {
		for _, header := range []string{"Host: ", "X-Forwarded-Host: "} {
			for _, path := range []string{"/page", "/auth/check"} {
				if got := s.guest.Get(s.URL+path, cookie, header+host, "X-Forwarded-Uri: /page").Status; got != http.StatusForbidden && got != http.StatusBadRequest {
					t.Errorf("%s with %s%s: status %d", path, header, host, got)
				}
			}
		}
	}
	for _, host := range []string{"app.example.com:8443", "host1", "10.0.0.1", "[::1]:4180"} {
		s.guest.Get(s.URL+"/page", cookie, "Host: "+host).Want(http.StatusOK)
	}
}

func TestAClientsForwardedHostDoesNotChooseTheChecksRoute(t *testing.T) {
	s := newSite(t, hostRoutes)
	const public, uri = "X-Forwarded-Host: www.example.com", "X-Forwarded-Uri: /page"
	s.guest.Get(s.URL+"/auth/check", public, uri).Want(http.StatusOK)
	s.guest.Get(s.URL+"/auth/check", public, uri, "Host: ops.example.com").Want(http.StatusUnauthorized)
}

func TestACheckThatNamesNoURLIsRefusedBesideAnUpstreamToo(t *testing.T) {
	s := newSite(t, hostRoutes)
	s.signIn(alice).Get(s.URL + "/auth/check").Want(http.StatusForbidden)
}
