package gateway_test

import (
	"net/http"
	"net/url"
	"testing"

	"github.com/coatcheck/coatcheck/provider/providertest"
)

// These requests are shaped as the documents of Envoy's ext_authz filter say: the
// client's method, Host and cookies, with its path after path_prefix, and no body.
func TestEnvoysChecksAreAnswered(t *testing.T) {
	for name, c := range map[string]struct{ settings, prefix string }{
		"appended":      {"", "/auth/check"},
		"to static://":  {"upstream: static://200\n", ""},
		"in compat too": {"compat: oauth2-proxy\n", "/oauth2/auth"},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, c.settings+checkRoutes)
			at, admin, bob := s.URL+c.prefix, s.signIn(alice), s.signIn(providertest.User{Subject: "bob"})
			got := admin.Do(http.MethodPut, at+"/admin/x?allowed_groups=none", "").Want(http.StatusOK)
			wantHeaders(t, got.Header, "X-Auth-Request-Email: alice@example.com")
			bob.Get(at + "/").Want(http.StatusOK)
			bob.Get(at+"/admin/x", "X-Forwarded-Uri: /").Want(http.StatusForbidden)
			if got := bob.Get(at + "/x/%2e%2e/admin/x").Status; got < http.StatusBadRequest {
				t.Errorf("a path that climbs got %d", got)
			}
			s.guest.Get(at + "/assets/x").Want(http.StatusOK)
			s.guest.Get(at + "/x").Want(http.StatusUnauthorized)

			login, err := url.Parse(s.guest.Get(at+"/list?a=1&b=2", "Accept: text/html").Want(http.StatusFound).Header.Get("Location"))
			must(t, err)
			if got := login.Query().Get("rd"); got != s.URL+"/list?a=1&b=2" {
				t.Errorf("the way back is %q", got)
			}
		})
	}
}

func TestTraefikCanAskAStaticUpstream(t *testing.T) {
	s := newSite(t, behindProxy+"upstream: static://202\npass_access_token: true"+checkRoutes)
	bob := s.signIn(providertest.User{Subject: "bob"})
	if bob.Get(s.URL+"/", "X-Forwarded-Uri: /x").Want(http.StatusAccepted).Header.Get("X-Auth-Request-Access-Token") == "" {
		t.Error("the answer has no token")
	}
	bob.Get(s.URL+"/", "X-Forwarded-Uri: /admin/").Want(http.StatusForbidden)
	// A front proxy may send these to us as they come from a browser.
	for _, path := range []string{"/auth/x", "/AUTH/x", "/auth/%2e%2e/x", "//auth/x", "/auth/check/x"} {
		wantNoHeaders(t, bob.Get(s.URL+path).Header, "X-Auth-Request-Access-Token")
	}
}

func TestAProxyTakesNoAppendedCheck(t *testing.T) {
	s := newSite(t, "upstream: ${APP}\nroutes: [{path: /up, public: true, upstream: 'static://204'}]")
	seen(t, s.signIn(alice).Get(s.URL+"/auth/check/x"))
	s.guest.Get(s.URL + "/up").Want(http.StatusNoContent)
}
