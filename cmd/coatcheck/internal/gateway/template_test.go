package gateway_test

import (
	"net/http"
	"strings"
	"testing"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/gateway"
	"github.com/coatcheck/coatcheck/provider/providertest"
)

const withHeaders = `
bearer_audience: [api]
headers:
  X-WEBAUTH-USER: "{email}"
  Remote-Name: "{claim.name}"
routes:
  - {path: /assets/, public: true}
  - {path: /api/, headers: {Authorization: "Bearer {access_token}", X-Role: "{claim.realm.roles}"}}
`

func TestHeadersAreMadeFromClaims(t *testing.T) {
	s := newSite(t, "upstream: ${APP}"+withHeaders)
	user := s.signIn(providertest.User{Subject: "ada", Email: "ada@example.com", EmailVerified: true, Name: "{access_token}\r\nX-Role: admin"})
	forged := []string{"X-Webauth-User: root", "X_WebAuth.User: root", "x_role: admin", "Connection: X-Webauth-User"}

	got := seen(t, user.Get(s.URL+"/", forged...)).Header
	wantHeaders(t, got, "X-Webauth-User: ada@example.com", "Remote-Name: {access_token}%0D%0AX-Role: admin")
	wantNoHeaders(t, got, "X_WebAuth.User", "X_role", "X-Role", "Authorization")
	wantNoHeaders(t, seen(t, s.guest.Get(s.URL+"/assets/x", forged[:3]...)).Header, "X-Webauth-User", "X_WebAuth.User", "X_role")

	got = seen(t, user.Get(s.URL+"/api/x", "Authorization: Basic mine", "X-Role: admin")).Header
	if _, ok := s.idp.Active(strings.TrimPrefix(got.Get("Authorization"), "Bearer ")); !ok {
		t.Errorf("the route's Authorization is %q", got.Values("Authorization"))
	}
	wantNoHeaders(t, got, "X-Role")
	user.Get(s.URL + "/x/../api/x").Want(http.StatusBadRequest)

	got = seen(t, s.guest.Get(s.URL+"/api/x", bearer(s.idp, claims{"realm": claims{"roles": []string{"a,b", "c"}}}))).Header
	wantHeaders(t, got, "X-Role: a%2Cb,c")
}

func TestTheCheckAnswersWithEveryConfiguredHeader(t *testing.T) {
	s := newSite(t, behindProxy+withHeaders)
	got := s.signIn(alice).Get(s.URL+"/auth/check", "X-Forwarded-Uri: /").Want(http.StatusOK).Header
	wantHeaders(t, got, "X-Webauth-User: alice@example.com", "X-Role: ")
	wantHeaders(t, s.guest.Get(s.URL+"/auth/check", "X-Forwarded-Uri: /assets/x").Want(http.StatusOK).Header, "X-Webauth-User: ")
	s.guest.Get(s.URL+"/auth/check", "X-Forwarded-Uri: /assets/x", "X_Webauth_User: root").Want(http.StatusForbidden)
}

func TestBadTemplatesAreRefused(t *testing.T) {
	for item, want := range map[string]string{
		"X-User":             "a header's name and a template",
		"X User={user}":      "a header's name and a template",
		"Host={user}":        "Host cannot be set",
		"Set_Cookie={user}":  "cannot be set",
		"X-User=hush\n":      "",
		"X-User=hush\nX: y":  "line break",
		"X-User=hush {mail}": "braces must be one of",
		"X-User={claim.}":    "braces must be one of",
		"X-User={user":       "braces must be one of",
	} {
		_, err := gateway.Compile(&config.Settings{Headers: []string{item}}, nil)
		if (err == nil) != (want == "") || err != nil && (!strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hush")) {
			t.Errorf("%q: got %v, want %q", item, err, want)
		}
	}
}
