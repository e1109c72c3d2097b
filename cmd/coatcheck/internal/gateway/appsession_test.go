package gateway_test

import (
	"net/http"
	"strings"
	"testing"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

func TestASessionFromTheAPIPassesNoSignIn(t *testing.T) {
	s := newSite(t, "upstream: ${APP}")
	owner := s.signIn(alice)
	made := testserver.Decode[struct{ Token string }](s.admin(http.MethodPost, "/v1/session", `{"user": "oidc:alice"}`).Want(http.StatusCreated))
	cookie := "Cookie: session=" + made.Token
	for _, path := range []string{"/x", "/auth/check", "/auth/user", "/auth/account", "/auth/connect/oidc"} {
		s.guest.Get(s.URL+path, cookie).Want(http.StatusUnauthorized)
	}
	s.guest.Post(s.URL+"/auth/logout", "everywhere=1", cookie).Want(http.StatusUnauthorized)
	owner.Get(s.URL + "/x").Want(http.StatusOK)
}

func TestTheAppGetsTheSessionsIDAndCanKeepDataInIt(t *testing.T) {
	s := newSite(t, withAssets)
	user := s.signIn(alice)
	got := seen(t, user.Get(s.URL+"/x", "X-Forwarded-Session: forged", "X_Forwarded_Session: forged"))
	id := got.Header.Get("X-Forwarded-Session")
	wantNoHeaders(t, got.Header, "X_Forwarded_Session")
	wantNoHeaders(t, seen(t, s.guest.Get(s.URL+"/assets/x", "X-Forwarded-Session: "+id)).Header, "X-Forwarded-Session")
	wantHeaders(t, user.Get(s.URL+"/auth/check").Header, "X-Auth-Request-Session: "+id)

	path := "/v1/users/oidc:alice/sessions/" + id
	s.admin(http.MethodPatch, path, `{"set": {"cart": ["hat"]}}`).Want(http.StatusOK)
	user.Get(s.URL + "/x").Want(http.StatusOK)
	if body := s.admin(http.MethodGet, path, "").Body; !strings.Contains(body, `"data":{"cart":["hat"]}`) {
		t.Errorf("got %s", body)
	}
	user.Post(s.URL+"/auth/logout", "")
	s.admin(http.MethodGet, path, "").Want(http.StatusNotFound)
}
