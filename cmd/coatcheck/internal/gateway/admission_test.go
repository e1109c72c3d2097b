package gateway_test

import (
	"encoding/base64"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/provider/providertest"
)

func TestRequireIsOnTopOfAllow(t *testing.T) {
	s := newSite(t, "upstream: ${APP}\nallow: ['@example.com']\nrequire: ['group:ops', 'group:dev']")
	for _, c := range []struct {
		email, group string
		want         int
	}{
		{"ada@example.com", "ops", http.StatusOK},
		{"bob@example.com", "dev", http.StatusOK},
		{"cy@example.com", "sales", http.StatusUnauthorized},
		{"eve@example.org", "ops", http.StatusUnauthorized},
	} {
		user := s.signIn(providertest.User{Subject: c.email, Email: c.email, EmailVerified: true, Groups: []string{c.group}})
		user.Get(s.URL + "/x").Want(c.want)
		user.Get(s.URL + "/auth/check").Want(c.want)
	}
}

// newEntra imitates Entra's endpoint for many tenants, at which ada@example.com of one tenant signs in.
func newEntra(t *testing.T, tenant string) *providertest.Server {
	idp := providertest.New(providertest.Options{})
	t.Cleanup(idp.Close)
	idp.SetUser(providertest.User{Subject: "ada", Email: "ada@example.com"})
	idp.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		r.URL.Path = strings.NewReplacer("/common/v2.0", "", "/common/oauth2/v2.0", "").Replace(r.URL.Path)
		isToken := r.URL.Path == "/token"
		if !isToken && r.URL.Path != "/.well-known/openid-configuration" {
			next.ServeHTTP(w, r)
			return
		}
		original, answer := httptest.NewRecorder(), map[string]any{}
		next.ServeHTTP(original, r)
		if err := json.Unmarshal(original.Body.Bytes(), &answer); err != nil {
			t.Error(err)
		}
		if isToken {
			answer["id_token"] = idp.LogoutToken("ada", "", func(claims map[string]any) {
				delete(claims, "events")
				claims["iss"], claims["tid"] = idp.URL+"/"+tenant+"/v2.0", tenant
				claims["nonce"], claims["email"] = nonceOf(t, answer["id_token"].(string)), "ada@example.com"
			})
		} else {
			answer["issuer"] = idp.URL + "/{tenantid}/v2.0"
		}
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(answer)
	})
	return idp
}

func nonceOf(t *testing.T, idToken string) string {
	var claims struct{ Nonce string }
	payload := base64.NewDecoder(base64.RawURLEncoding, strings.NewReader(strings.Split(idToken, ".")[1]))
	if err := json.NewDecoder(payload).Decode(&claims); err != nil {
		t.Error(err)
	}
	return claims.Nonce
}

func TestTrustEmailCountsOnlyForListedTenants(t *testing.T) {
	for _, c := range []struct{ listed, tenant, want string }{
		{"[ours]", "ours", "ada@example.com"},
		{"[ours]", "theirs", ""},
		{"[]", "theirs", ""},
	} {
		s := newSite(t, `
upstream: ${APP}
providers:
  work:
    preset: entra
    url: `+newEntra(t, c.tenant).URL+`/common
    client_id: providertest
    client_secret: providertest-secret
    auth_style: basic
    sign_in: true
    trust_email: true
    trusted_tenants: `+c.listed)
		got := seen(t, testserver.NewClient(t).Visit(s.URL+"/auth/login?provider=work&rd=/x"))
		wantHeaders(t, got.Header, "X-Forwarded-User: work:ada", "X-Forwarded-Email: "+c.want)
	}
}

func TestAReplacedPathIsNoWayRoundAnotherRoutesRules(t *testing.T) {
	s := newSite(t, `
upstream: ${APP}
routes:
  - {path: /admin/, allow: ["group:ops"]}
  - {path: /v2/, upstream: "${APP}/", public: true}
  - {path: /logo/, upstream: "${APP}/admin/logo/", public: true}
`)
	bob, ops := s.signIn(providertest.User{Subject: "bob"}), s.signIn(alice)
	s.guest.Get(s.URL + "/v2/x").Want(http.StatusOK)
	s.guest.Get(s.URL + "/logo/a.png").Want(http.StatusOK)
	s.guest.Get(s.URL + "/v2//host/admin/x").Want(http.StatusBadRequest)
	for _, path := range []string{"/v2/admin/x", "/v2/Admin/x"} {
		s.guest.Get(s.URL + path).Want(http.StatusUnauthorized)
		bob.Get(s.URL + path).Want(http.StatusForbidden)
		ops.Get(s.URL + path).Want(http.StatusOK)
	}
}

func TestMaxSessionsEndsTheOldest(t *testing.T) {
	s := newSite(t, "upstream: ${APP}\nmax_sessions: 1")
	first, second := s.signIn(alice), s.signIn(alice)
	first.Get(s.URL + "/x").Want(http.StatusUnauthorized)
	second.Get(s.URL + "/x").Want(http.StatusOK)
}
