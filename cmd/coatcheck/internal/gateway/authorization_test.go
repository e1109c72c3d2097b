package gateway_test

import (
	"net/http"
	"testing"
)

func TestCheckRepeatsAuthorizationOnlyIfAskedAndNotOurs(t *testing.T) {
	const own, asking = "Authorization: Basic YTpi", "/auth/check?keep_authorization=1"
	s := newSite(t, "")
	user := s.signIn(alice)
	wantHeaders(t, user.Get(s.URL+asking, own).Want(http.StatusOK).Header, own)
	wantNoHeaders(t, user.Get(s.URL+"/auth/check", own).Want(http.StatusOK).Header, "Authorization")

	for _, settings := range []string{
		"upstream: ${APP}", // a script could ask, and learn a password that the browser holds
		"pass_id_token: true",
		`headers: {Authorization: "Bearer {access_token}"}`,
	} {
		s = newSite(t, behindProxy+"routes: [{path: /open, public: true}]\n"+settings)
		if got := s.guest.Get(s.URL+asking, own, "X-Forwarded-Uri: /open").Want(http.StatusOK).Header.Get("Authorization"); got != "" {
			t.Errorf("with %s the answer has %q", settings, got)
		}
	}
}
