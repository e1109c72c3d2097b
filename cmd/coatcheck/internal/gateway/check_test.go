package gateway_test

import (
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/provider/providertest"
)

const (
	behindProxy = "trusted_proxy: [127.0.0.1]\n"
	checkRoutes = `
routes:
  - {path: /assets/, public: true}
  - {path: /admin/, allow: ["group:ops"]}
  - {host: ops.example.com, allow: ["group:ops"]}
`
)

func TestCheckNamesTheUser(t *testing.T) {
	s := newSite(t, "")
	s.guest.Get(s.URL + "/auth/check").Want(http.StatusUnauthorized)
	got := s.signIn(alice).Get(s.URL + "/auth/check").Want(http.StatusOK).Header
	wantHeaders(t, got, "X-Auth-Request-User: oidc:alice", "X-Auth-Request-Email: alice@example.com", "X-Auth-Request-Groups: staff,ops")
	wantNoHeaders(t, got, "X-Auth-Request-Access-Token")

	got = s.signIn(providertest.User{Subject: "bare"}).Get(s.URL + "/auth/check").Want(http.StatusOK).Header
	wantHeaders(t, got, "X-Auth-Request-Email: ", "X-Auth-Request-Groups: ")
}

func TestCheckGivesTheTokenOnlyWhereBrowsersCannotAsk(t *testing.T) {
	s := newSite(t, behindProxy+"pass_access_token: true")
	user := s.signIn(alice)
	if _, ok := s.idp.Active(user.Get(s.URL + "/auth/check").Header.Get("X-Auth-Request-Access-Token")); !ok {
		t.Error("forward-auth gave no working token")
	}
	for _, spelling := range []string{"/auth/%63heck", "/auth%2Fcheck", "/auth//check"} {
		user.Get(s.URL + spelling).Want(http.StatusNotFound)
	}
	wantNoHeaders(t, user.Get(s.URL+"/auth/check/").Want(http.StatusOK).Header, "X-Auth-Request-Access-Token")

	s = newSite(t, "pass_access_token: true\npass_id_token: true\nupstream: ${APP}")
	wantNoHeaders(t, s.signIn(alice).Get(s.URL+"/auth/check").Want(http.StatusOK).Header, "X-Auth-Request-Access-Token", "Authorization")
}

func TestSessionSurvivesAProxyThatDropsCookies(t *testing.T) {
	t.Parallel()
	const idle = 6 * time.Second
	s := newSiteWith(t, time.Second, behindProxy+"pass_access_token: true\nrolling_interval: 0s\nidle_timeout: "+idle.String())
	cookie := s.signIn(alice).Cookies(s.URL)
	began := time.Now()
	testserver.Await(t, "three refreshes, and the first idle timeout to pass", func() bool {
		s.guest.Get(s.URL+"/auth/check", cookie).Want(http.StatusOK)
		return s.idp.Refreshes() >= 3 && time.Since(began) > idle+time.Second
	})
}

func TestCheckAppliesTheRoutes(t *testing.T) {
	s := newSite(t, behindProxy+checkRoutes)
	bob, ops := s.signIn(providertest.User{Subject: "bob"}), s.signIn(alice)
	for _, c := range []struct {
		headers         string
		guest, bob, ops int
	}{
		{"X-Forwarded-Uri: /x", 401, 200, 200},
		{"X-Forwarded-Uri: /assets/x", 200, 200, 200},
		{"X-Original-Url: https://app.example.com/assets/x", 200, 200, 200},
		{"X-Forwarded-Uri: /x?/assets/", 401, 200, 200},
		{"X-Forwarded-Uri: /admin/x", 401, 403, 200},
		{"X-Forwarded-Uri: /assets/../admin/x", 403, 403, 403},
		{"X-Forwarded-Uri: /admin#/x", 403, 403, 403},
		{"X-Forwarded-Uri: /a%2fb/../admin/x | X-Original-Url: https://app.example.com/x", 403, 403, 403},
		{"X-Forwarded-Uri: /x | X-Forwarded-Host: ops.example.com", 401, 403, 200},
		{"X-Original-Url: https://ops.example.com/assets/x", 401, 403, 200},
		// One header is the proxy's, and the other the client's.
		{"X-Forwarded-Uri: /admin/x | X-Original-Url: https://app.example.com/assets/x", 401, 403, 200},
		{"X-Forwarded-Uri: /assets/x | X-Original-Url: https://app.example.com/admin/x", 401, 403, 200},
		// The client chose the host that the proxy put in.
		{"X-Original-Url: https://app.example.com?/admin/x", 401, 403, 403},
		{"X-Original-Url: https://ops.example.com:1@app.example.com/x", 401, 403, 403},
		{"X-Forwarded-Uri: nonsense", 401, 403, 403},
		{"X-Nothing: names the URL", 401, 403, 403},
	} {
		status := func(client *testserver.Client) int {
			return client.Get(s.URL+"/auth/check", strings.Split(c.headers, " | ")...).Status
		}
		if got, want := [...]int{status(s.guest), status(bob), status(ops)}, [...]int{c.guest, c.bob, c.ops}; got != want {
			t.Errorf("%s: a guest, a user and an operator got %v, want %v", c.headers, got, want)
		}
	}
}

func TestForwardedURICountsOnlyFromATrustedProxy(t *testing.T) {
	s := newSite(t, checkRoutes)
	s.guest.Get(s.URL+"/auth/check", "X-Forwarded-Uri: /assets/x").Want(http.StatusUnauthorized)
	s.signIn(providertest.User{Subject: "bob"}).Get(s.URL+"/auth/check", "X-Forwarded-Uri: /admin/x").Want(http.StatusForbidden)
	if !strings.Contains(s.logged(), "--trusted-proxy") {
		t.Errorf("the log does not say what to set:\n%s", s.logged())
	}
}

func TestCheckSaysWhereToSignIn(t *testing.T) {
	s := newSite(t, behindProxy+"public_url: https://auth.example.com\ncookie_domain: example.com")
	const page = "https://wiki.example.com/a?b=1&c=2"
	want := "Location: https://auth.example.com/auth/login?rd=" + url.QueryEscape(page)
	for _, original := range [][]string{
		{"X-Original-Url: http://wiki.example.com/a?b=1&c=2"},
		{"X-Forwarded-Host: wiki.example.com", "X-Forwarded-Uri: /a?b=1&c=2"},
	} {
		check := s.URL + "/auth/check"
		wantNoHeaders(t, s.guest.Get(check+"?redirect=1", original...).Want(http.StatusUnauthorized).Header, "Location")
		original = append(original, testserver.PageLoad)
		wantHeaders(t, s.guest.Get(check, original...).Want(http.StatusUnauthorized).Header, want)
		wantHeaders(t, s.guest.Get(check+"?redirect=1", original...).Want(http.StatusFound).Header, want)
	}
}

func TestCheckRefusesCrossSiteWrites(t *testing.T) {
	s := newSite(t, behindProxy)
	user := s.signIn(alice)
	for headers, want := range map[[2]string]int{
		{"X-Forwarded-Method: POST", "Sec-Fetch-Site: same-origin"}: http.StatusOK,
		{"X-Forwarded-Method: GET", "Sec-Fetch-Site: cross-site"}:   http.StatusOK,
		{"X-Forwarded-Method: POST", "Sec-Fetch-Site: cross-site"}:  http.StatusForbidden,
		{"X-Original-Method: DELETE", "Sec-Fetch-Site: same-site"}:  http.StatusForbidden,
	} {
		user.Get(s.URL+"/auth/check", "X-Forwarded-Uri: /x", headers[0], headers[1]).Want(want)
	}
}

func TestCheckRefusesIdentityHeadersInDisguise(t *testing.T) {
	t.Parallel()
	s := newSite(t, "")
	user := s.signIn(alice)
	user.Get(s.URL+"/auth/check", "X-Auth-Request-User: root", "X_Other: x").Want(http.StatusOK)
	for _, name := range []string{"X_Auth_Request_User", "x-auth-request_groups", "X.Auth.Request.Email"} {
		user.Get(s.URL+"/auth/check", name+": root").Want(http.StatusForbidden)
	}
}
