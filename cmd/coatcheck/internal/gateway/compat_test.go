package gateway_test

import (
	"net/http"
	"strings"
	"testing"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

const compat = "compat: oauth2-proxy\n"

func TestCompatRoutes(t *testing.T) {
	s := newSite(t, compat+"upstream: ${APP}")
	s.idp.SetUser(alice)
	s.guest.Get(s.URL + "/ping").Want(http.StatusOK)
	s.guest.Get(s.URL + "/oauth2/userinfo").Want(http.StatusUnauthorized)
	s.guest.Get(s.URL + "/oauth2/auth").Want(http.StatusUnauthorized)
	if to := s.guest.Get(s.URL + "/oauth2/start").Want(http.StatusFound).Header.Get("Location"); !strings.Contains(to, "%2Foauth2%2Fcallback") {
		t.Errorf("the redirect URI has changed: %s", to)
	}
	for _, c := range []struct{ path, redirect, want string }{
		{"/oauth2/start?rd=%2Fa%3Fb%3D1", "/ignored", "/a?b=1"},
		{"/oauth2/start?rd=" + s.URL + "/list?a=1&b=x%26y+z;&rd=2", "", "/list?a=1&b=x%26y+z;&rd=2"},
		{"/oauth2/sign_in?x=1&rd=/list?a=1&b=2", "", "/list?a=1&b=2"},
		{"/oauth2/start?rd=" + s.URL + "%2Flist%3Fa%3D1%26b%3D2&x=1", "", "/list?a=1&b=2"},
		{"/oauth2/start?rd=/list&x=what?", "", "/list"},
		{"/oauth2/sign_in", s.URL + "/b", "/b"},
		{"/oauth2/start?rd=https://evil.example/", "", "/"},
	} {
		user := testserver.NewClient(t)
		if got := seen(t, user.Visit(s.URL+c.path, "X-Auth-Request-Redirect: "+c.redirect)).URI; got != c.want {
			t.Errorf("%s led to %s, want %s", c.path, got, c.want)
		}
		const want = `{"user":"alice","email":"alice@example.com","groups":["staff","ops"],"preferredUsername":"al"}`
		if got := strings.TrimSpace(user.Get(s.URL + "/oauth2/userinfo").Body); got != want {
			t.Errorf("userinfo is %s, want %s", got, want)
		}
	}
}

func TestCompatSignsOutByALinkOfOurOwn(t *testing.T) {
	s := newSite(t, compat)
	user := s.signIn(alice)
	cookie := user.Cookies(s.URL)
	for _, unasked := range []string{"Sec-Fetch-Site: cross-site", "Sec-Purpose: prefetch"} {
		user.Get(s.URL+"/oauth2/sign_out", unasked).Want(http.StatusOK)
		user.Get(s.URL + "/oauth2/auth").Want(http.StatusAccepted)
	}
	wantHeaders(t, user.Get(s.URL+"/oauth2/sign_out?rd=/bye", "Sec-Fetch-Site: same-site").Want(http.StatusSeeOther).Header, "Location: /bye")
	s.guest.Get(s.URL+"/oauth2/auth", cookie).Want(http.StatusUnauthorized)
}

func TestCompatHeaders(t *testing.T) {
	s := newSite(t, compat+behindProxy+"pass_id_token: true")
	got := s.signIn(alice).Get(s.URL + "/oauth2/auth").Want(http.StatusAccepted).Header
	wantHeaders(t, got, "X-Auth-Request-User: alice", "X-Auth-Request-Preferred-Username: al", "X-Auth-Request-Groups: staff,ops")
	if !strings.HasPrefix(got.Get("Authorization"), "Bearer eyJ") {
		t.Errorf("the check gave %q, want an ID token", got.Get("Authorization"))
	}

	s = newSite(t, compat+withAssets+"pass_id_token: true")
	got = seen(t, s.signIn(alice).Post(s.URL+"/x", "", "Sec-Fetch-Site: cross-site", "Authorization: Bearer forged")).Header
	wantHeaders(t, got, "X-Forwarded-User: alice", "X-Forwarded-Preferred-Username: al")
	if !strings.HasPrefix(got.Get("Authorization"), "Bearer eyJ") {
		t.Errorf("the app got %q, want an ID token", got.Get("Authorization"))
	}
	wantNoHeaders(t, seen(t, s.guest.Get(s.URL+"/assets/x", "Authorization: Bearer forged")).Header, "Authorization")
}

func TestCompatRestrictionsInTheQuery(t *testing.T) {
	s := newSite(t, compat+behindProxy+"routes: [{path: /assets/, public: true}]")
	user := s.signIn(alice)
	for query, want := range map[string]int{
		"allowed_groups=ops":                                202,
		"allowed_groups=a,ops":                              202,
		"allowed_groups=a&allowed_groups=ops":               202,
		"allowed_groups=":                                   202,
		"allowed_emails=Alice@Example.com":                  202,
		"allowed_email_domains=example.com&other=1":         202,
		"allowed_groups=op":                                 403,
		"allowed_emails=bob@example.com":                    403,
		"allowed_email_domains=ample.com":                   403,
		"allowed_groups=ops&allowed_emails=bob@example.com": 403,
		"allowed_users=alice":                               403,
		"Allowed_Groups=ops":                                403,
		"allowed-groups=ops":                                403,
		"allowed_groups=nobody;x":                           403,
		"allowed_groups=nobody%zz":                          403,
	} {
		user.Get(s.URL + "/oauth2/auth?" + query).Want(want)
	}
	s.guest.Get(s.URL+"/oauth2/auth?allowed_groups=ops", "X-Forwarded-Uri: /assets/x").Want(http.StatusUnauthorized)
}
