package gateway_test

import (
	"encoding/base64"
	"io"
	"maps"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/provider/providertest"
)

const withBearers = `
upstream: ${APP}
bearer_audience: [api, other-api]
allow: ["@example.com", "user:oidc:job"]
routes:
  - {path: /assets/, public: true}
  - {path: /admin/, allow: ["group:ops"]}
  - {path: /billing/, max_age: 5m}
`

type claims = map[string]any

// bearer returns the header of a JWT for the audience "api". A nil value leaves a claim out.
func bearer(idp *providertest.Server, changes claims) string {
	return "Authorization: Bearer " + idp.LogoutToken("job", "", func(c claims) {
		c["aud"], c["events"] = "api", nil
		maps.Copy(c, changes)
		maps.DeleteFunc(c, func(_ string, value any) bool { return value == nil })
	})
}

func TestABearerIsTreatedAsAUserWithNoSession(t *testing.T) {
	s := newSite(t, withBearers)
	ada := bearer(s.idp, claims{"sub": "ada", "aud": []string{"x", "other-api"}, "email": "ada@example.com", "email_verified": true, "groups": []string{"ops"}})

	answer := s.guest.Do(http.MethodPut, s.URL+"/admin/x", "", ada, "X-Forwarded-User: root")
	wantHeaders(t, seen(t, answer).Header, "X-Forwarded-User: oidc:ada", "X-Forwarded-Email: ada@example.com", "X-Forwarded-Groups: ops", "X-Forwarded-Session: ", ada)
	wantNoHeaders(t, answer.Header, "Set-Cookie")

	job := bearer(s.idp, nil)
	seen(t, s.guest.Get(s.URL+"/", strings.Replace(job, "Bearer", "bearer", 1)))
	s.guest.Get(s.URL+"/admin/x", job).Want(http.StatusForbidden)
	s.guest.Get(s.URL+"/", bearer(s.idp, claims{"sub": "eve", "email": "eve@example.com", "email_verified": false})).Want(http.StatusForbidden)
	s.guest.Get(s.URL+"/auth/user", job).Want(http.StatusUnauthorized)

	stale := s.guest.Get(s.URL+"/billing/", job).Want(http.StatusUnauthorized)
	wantHeaders(t, stale.Header, `WWW-Authenticate: Bearer error="insufficient_user_authentication", max_age="300"`)
	seen(t, s.guest.Get(s.URL+"/billing/", bearer(s.idp, claims{"auth_time": time.Now().Unix()})))
}

func TestABadBearerGets401AndNoRedirect(t *testing.T) {
	s, stranger := newSite(t, withBearers), providertest.New(providertest.Options{})
	defer stranger.Close()
	good := bearer(s.idp, nil)
	parts := strings.Split(good, ".")
	for name, header := range map[string]string{
		"another audience":  bearer(s.idp, claims{"aud": "elsewhere"}),
		"our own client id": bearer(s.idp, claims{"aud": s.idp.Config("oidc").ClientID}),
		"another issuer":    bearer(s.idp, claims{"iss": stranger.URL}),
		"another key":       bearer(stranger, claims{"iss": s.idp.URL}),
		"expired":           bearer(s.idp, claims{"exp": time.Now().Add(-10 * time.Minute).Unix()}),
		"no expiry":         bearer(s.idp, claims{"exp": nil}),
		"not yet valid":     bearer(s.idp, claims{"nbf": time.Now().Add(time.Hour).Unix()}),
		"no subject":        bearer(s.idp, claims{"sub": nil}),
		"a logout token":    bearer(s.idp, claims{"events": claims{}}),
		"too large":         bearer(s.idp, claims{"padding": strings.Repeat("x", 64<<10)}),
		"unsigned":          "Authorization: Bearer " + base64.RawURLEncoding.EncodeToString([]byte(`{"alg":"none"}`)) + "." + parts[1] + ".",
		"no JWT":            "Authorization: Bearer opaque",
	} {
		for _, path := range []string{"/", "/auth/check"} {
			got := s.guest.Get(s.URL+path+"?redirect=1", header, "Accept: text/html", "X-Forwarded-Uri: /")
			if got.Status != http.StatusUnauthorized || got.Header.Get("Location") != "" || got.Header.Get("WWW-Authenticate") != `Bearer error="invalid_token"` {
				t.Errorf("%s at %s: got %d with %v", name, path, got.Status, got.Header)
			}
		}
	}
	s.guest.Get(s.URL+"/", good, "Authorization: Bearer unchecked").Want(http.StatusUnauthorized)
	wantHeaders(t, s.guest.Get(s.URL+"/").Want(http.StatusUnauthorized).Header, "WWW-Authenticate: Bearer")
	if log := s.logged(); !strings.Contains(log, "elsewhere") || strings.Contains(log, parts[1]) {
		t.Errorf("the log must name the audience, and hold no token:\n%s", log)
	}
}

func TestAnAppsOwnBearerPassesBesideASessionOrOnAPublicRoute(t *testing.T) {
	s := newSite(t, withBearers)
	const own = "Authorization: Bearer the-apps-own"
	wantHeaders(t, seen(t, s.signIn(alice).Get(s.URL+"/", own)).Header, "X-Forwarded-User: oidc:alice", own)
	wantNoHeaders(t, seen(t, s.guest.Get(s.URL+"/assets/x", own)).Header, "X-Forwarded-User")
}

func TestAnIssuerWithNoClientHasBearersOfItsOwn(t *testing.T) {
	ci := providertest.New(providertest.Options{})
	defer ci.Close()
	s := newSite(t, "allow: ['user:ci:*']\ncompat: oauth2-proxy\nproviders: {ci: {issuer: '"+ci.URL+"', bearer_audiences: [api]}}")
	got := s.guest.Get(s.URL+"/oauth2/auth", bearer(ci, nil)).Want(http.StatusAccepted)
	wantHeaders(t, got.Header, "X-Auth-Request-User: ci:job")
	s.guest.Get(s.URL+"/oauth2/auth", bearer(s.idp, nil)).Want(http.StatusUnauthorized)
}

func TestCompatUserinfoKnowsABearer(t *testing.T) {
	s := newSite(t, "compat: oauth2-proxy"+withBearers)
	userinfo := s.URL + "/oauth2/userinfo"
	if got := s.guest.Get(userinfo, bearer(s.idp, nil)).Want(http.StatusOK).Body; !strings.Contains(got, `"user":"job"`) {
		t.Errorf("got %s", got)
	}
	s.guest.Get(userinfo, bearer(s.idp, claims{"sub": "eve"})).Want(http.StatusForbidden)
	s.guest.Get(userinfo, bearer(s.idp, claims{"aud": "elsewhere"})).Want(http.StatusUnauthorized)
}

func TestABearerGets503WhileItsIssuerIsDown(t *testing.T) {
	s := newSite(t, withBearers)
	s.idp.Intercept(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) { w.WriteHeader(http.StatusBadGateway) })
	s.guest.Get(s.URL+"/", bearer(s.idp, nil)).Want(http.StatusServiceUnavailable)
}

func TestABearersStreamClosesWhenItsTokenExpires(t *testing.T) {
	t.Parallel()
	s := newSite(t, withBearers)
	r, err := http.NewRequestWithContext(t.Context(), http.MethodGet, s.URL+"/events", nil)
	must(t, err)
	r.Header.Set("Authorization", strings.TrimPrefix(bearer(s.idp, claims{"exp": time.Now().Unix() + 3}), "Authorization: "))
	stream, err := s.guest.HTTP.Do(r)
	must(t, err)
	defer stream.Body.Close()
	if got, _ := io.ReadAll(stream.Body); string(got) != "data: hello\n" {
		t.Errorf("the stream held %q", got)
	}
}
