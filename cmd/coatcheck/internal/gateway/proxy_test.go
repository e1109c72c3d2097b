package gateway_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/coatcheck/coatcheck/internal/testing/faultstore"
	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/provider/providertest"
)

const withAssets = `
upstream: ${APP}
routes: [{path: /assets/, public: true}]
`

func TestSignInLeadsBackToThePage(t *testing.T) {
	s := newSite(t, withAssets)
	s.idp.SetUser(alice)
	const page = "/a%2Fb/c?x=1&y=%20;z"
	got := seen(t, testserver.NewClient(t).Visit(s.URL+page))
	if got.URI != page || "http://"+got.Host != s.URL {
		t.Errorf("the app got %s at %s, want %s at %s", got.URI, got.Host, page, s.URL)
	}
	wantHeaders(t, got.Header, "X-Forwarded-User: oidc:alice", "X-Forwarded-Email: alice@example.com", "X-Forwarded-Groups: staff,ops")
	wantNoHeaders(t, got.Header, "X-Forwarded-Access-Token", "Authorization", "Cookie")
}

func TestOnlyPageLoadsAreSentToSignIn(t *testing.T) {
	s := newSite(t, withAssets)
	s.guest.Get(s.URL+"/x", testserver.PageLoad).Want(http.StatusFound)
	for _, reply := range []testserver.Reply{
		s.guest.Get(s.URL + "/x"),
		s.guest.Get(s.URL+"/x", testserver.PageLoad, "Sec-Fetch-Dest: empty"),
		s.guest.Post(s.URL+"/x", "a=1", testserver.PageLoad),
	} {
		wantNoHeaders(t, reply.Want(http.StatusUnauthorized).Header, "Set-Cookie", "Location")
	}
}

func TestAppSeesOnlyOurIdentityHeaders(t *testing.T) {
	s := newSite(t, withAssets+"pass_access_token: true\ntrusted_proxy: [127.0.0.1]")
	user := s.signIn(alice)
	forged := []string{"Connection: X-Forwarded-User, X-Forwarded-Email, x-forwarded-for"}
	for _, family := range []string{"X-Forwarded-", "X-Auth-Request-"} {
		for _, field := range []string{"User", "Email", "Groups", "Access-Token", "Preferred-Username"} {
			for _, name := range []string{family + field, strings.ToLower(family + field), strings.ToUpper(family + field)} {
				for _, hyphen := range []string{"-", "_", "."} {
					forged = append(forged, strings.ReplaceAll(name, "-", hyphen)+": mallory")
				}
			}
		}
	}
	for _, c := range []struct {
		client *testserver.Client
		path   string
	}{{user, "/x"}, {user, "/assets/x"}, {s.guest, "/assets/x"}} {
		reply := c.client.Get(s.URL+c.path, forged...)
		got := seen(t, reply).Header
		if strings.Contains(reply.Body, "mallory") {
			t.Errorf("%s: the app got %s", c.path, reply.Body)
		}
		if c.client == s.guest {
			wantNoHeaders(t, got, "X-Forwarded-User", "X-Forwarded-Access-Token")
			continue
		}
		wantHeaders(t, got, "X-Forwarded-User: oidc:alice", "X-Forwarded-Email: alice@example.com", "X-Forwarded-For: 127.0.0.1")
		if subject, _ := s.idp.Active(got.Get("X-Forwarded-Access-Token")); subject != "alice" {
			t.Errorf("%s: the app's token is %q's", c.path, subject)
		}
	}
}

func TestClientAddressIsTheRightmostThatIsNoProxy(t *testing.T) {
	direct, proxied := newSite(t, withAssets), newSite(t, withAssets+"trusted_proxy: [127.0.0.1, 10.0.0.0/8]")
	for _, c := range []struct {
		lines []string
		want  string
	}{
		{[]string{"192.0.2.1"}, "192.0.2.1"},
		{[]string{"192.0.2.66, 192.0.2.1, 10.1.1.1"}, "192.0.2.1"},
		{[]string{"10.9.9.9, 192.0.2.66", "192.0.2.1:5000", "10.1.1.1"}, "192.0.2.1"},
		{[]string{"192.0.2.66, nonsense, 10.1.1.1"}, "10.1.1.1"},
		{[]string{"[2001:db8::1]:443"}, "2001:db8::1"},
	} {
		headers := []string{"X_Forwarded_For: 192.0.2.66", "Forwarded: for=192.0.2.66"}
		for _, line := range c.lines {
			headers = append(headers, "X-Forwarded-For: "+line)
		}
		got := seen(t, proxied.guest.Get(proxied.URL+"/assets/x", headers...)).Header
		wantHeaders(t, got, "X-Forwarded-For: "+c.want)
		wantNoHeaders(t, got, "X_Forwarded_For", "Forwarded")

		headers = append(headers, "X-Real-Ip: 192.0.2.66", "X-Forwarded-Host: other.example", "X-Original-Url: /admin")
		got = seen(t, direct.guest.Get(direct.URL+"/assets/x", headers...)).Header
		wantHeaders(t, got, "X-Forwarded-For: 127.0.0.1", "X-Forwarded-Host: "+strings.TrimPrefix(direct.URL, "http://"))
		wantNoHeaders(t, got, "X-Real-Ip", "X-Original-Url")
	}
}

func TestAppGetsItsCookiesAndNoneOfOurs(t *testing.T) {
	s := newSite(t, withAssets)
	user := s.signIn(alice)
	user.Get(s.URL + "/auth/login").Want(http.StatusFound)
	ours := strings.TrimPrefix(user.Cookies(s.URL+"/auth/callback"), "Cookie: ")
	if strings.Count(ours, "=") != 2 {
		t.Fatalf("want a session's cookie and a sign-in's, got %s", ours)
	}
	const before, after = `theme="a b"; json={"a":1}`, `session2=x; sessions=y; bare`
	for _, path := range []string{"/x", "/assets/x"} {
		got := seen(t, s.guest.Get(s.URL+path, "Cookie: "+before+"; "+ours+"; "+after))
		wantHeaders(t, got.Header, "Cookie: "+before+"; "+after, "X-Forwarded-User: oidc:alice")
	}
}

func TestPrivatePathCannotPassForPublic(t *testing.T) {
	s := newSite(t, withAssets)
	s.guest.Get(s.URL + "/assets/app.js?v=1").Want(http.StatusOK)
	for _, path := range []string{"/x?/assets/", "/assets", "/assetsx/"} {
		s.guest.Get(s.URL+path, "X-Forwarded-Uri: /assets/x", "X-Original-Url: /assets/x").Want(http.StatusUnauthorized)
	}
	for _, path := range []string{
		"/ASSETS/x", "//assets/x", "/x/../assets/x", "/assets/../x", "/assets/%2e%2e/x",
		"/assets/.%2E/x", "/assets/%252e%252e/x", "/assets/..;/x", "/assets/..%2fx", "/assets/..%5cx", "/assets%2Fx", "/assets/..%20/x",
	} {
		s.guest.Get(s.URL + path).Want(http.StatusBadRequest)
	}
}

func TestRoutesChooseTheUpstream(t *testing.T) {
	s := newSite(t, `
trusted_proxy: [127.0.0.1]
routes:
  - {path: /, upstream: "${APP}/root/", public: true}
  - {path: /api/, upstream: "${APP}/v1/", public: true}
  - {path: /api/old/, upstream: "${APP}/", public: true}
  - {path: /kept/, upstream: "${APP}", public: true}
  - {host: "*.example.com", upstream: "${APP}/wild/", public: true}
  - {host: docs.example.com, upstream: "${APP}/docs/", public: true}
`)
	for _, c := range []struct{ host, path, want string }{
		{"other.test", "/x", "/root/x"},
		{"other.test", "/api/a%20b?q=%2F", "/v1/a%20b?q=%2F"},
		{"other.test", "/apis", "/root/apis"},
		{"other.test", "/api/old/x", "/x"},
		{"other.test", "/kept/x", "/kept/x"},
		{"a.example.com", "/api/x", "/wild/api/x"},
		{"DOCS.example.com.:8443", "/x", "/docs/x"},
		{"notexample.com", "/x", "/root/x"},
	} {
		for _, header := range []string{"Host: ", "X-Forwarded-Host: "} {
			// An app that serves several hosts must see the one whose rules were applied.
			if got := seen(t, s.guest.Get(s.URL+c.path, header+c.host)); got.URI != c.want || got.Host != c.host {
				t.Errorf("%s%s %s: the app got %s at %s, want %s", header, c.host, c.path, got.URI, got.Host, c.want)
			}
		}
	}
	s.signIn(alice).Get(s.URL + "/api/../secret").Want(http.StatusBadRequest)
}

func TestAllowRules(t *testing.T) {
	s := newSite(t, `
upstream: ${APP}
allow: ["@example.com"]
routes: [{path: /admin/, allow: ["group:ops"]}]
`)
	bob := s.signIn(providertest.User{Subject: "bob", Email: "bob@example.com", EmailVerified: true})
	bob.Get(s.URL + "/x").Want(http.StatusOK)
	s.signIn(alice).Get(s.URL + "/admin/x").Want(http.StatusOK)
	bob.Get(s.URL + "/admin").Want(http.StatusForbidden)
	bob.Get(s.URL + "/admin/x").Want(http.StatusForbidden)
	for _, path := range []string{"/Admin/x", "//admin/x", "/x/../admin/", "/admin;a/x", "/%2561dmin/", "//host/admin/", "/admin%23x"} {
		bob.Get(s.URL + path).Want(http.StatusBadRequest)
	}
	for _, stranger := range []providertest.User{
		{Subject: "eve", Email: "eve@example.org", EmailVerified: true, Groups: []string{"ops"}},
		{Subject: "unverified", Email: "boss@example.com"},
	} {
		s.signIn(stranger).Get(s.URL + "/admin/x").Want(http.StatusUnauthorized)
	}
}

func TestUnverifiedAddressNeedsTrust(t *testing.T) {
	for settings, want := range map[string]string{"": "", "trust_email: true": "bob@example.com"} {
		s := newSite(t, withAssets+settings)
		bob := s.signIn(providertest.User{Subject: "bob", Email: "bob@example.com"})
		wantHeaders(t, seen(t, bob.Get(s.URL+"/x")).Header, "X-Forwarded-Email: "+want)
	}
}

func TestCrossSiteWritesAreRefused(t *testing.T) {
	s := newSite(t, "upstream: ${APP}\nroutes: [{path: /hooks/, allow_cross_origin: true}]")
	user := s.signIn(alice)
	user.Post(s.URL+"/x", "", "Sec-Fetch-Site: same-origin").Want(http.StatusOK)
	user.Post(s.URL+"/hooks/x", "", "Sec-Fetch-Site: cross-site").Want(http.StatusOK)
	for _, path := range []string{"/x", "/hooks/../x", "/auth/logout"} {
		user.Post(s.URL+path, "", "Sec-Fetch-Site: cross-site").Want(http.StatusForbidden)
	}
	user.Do(http.MethodTrace, s.URL+"/x", "").Want(http.StatusMethodNotAllowed)
}

func TestOutageIsA503ExceptOnPublicRoutes(t *testing.T) {
	s := newSite(t, withAssets)
	user := s.signIn(alice)
	s.store.Set(faultstore.Down)
	for _, path := range []string{"/x", "/auth/check", "/auth/user"} {
		reply := user.Get(s.URL+path, testserver.PageLoad).Want(http.StatusServiceUnavailable)
		if wantNoHeaders(t, reply.Header, "Set-Cookie", "Location"); reply.Header.Get("Retry-After") == "" {
			t.Errorf("%s: no Retry-After", path)
		}
	}
	wantNoHeaders(t, seen(t, user.Get(s.URL+"/assets/x")).Header, "X-Forwarded-User")
	s.store.Set(nil)
	user.Get(s.URL + "/x").Want(http.StatusOK)

	s.app.Close()
	if reply := user.Get(s.URL + "/x").Want(http.StatusBadGateway); strings.Contains(reply.Body, "127.0.0.1") {
		t.Errorf("the answer gives the app's address away: %s", reply.Body)
	}
}

func TestForgedCookiesLockNobodyOut(t *testing.T) {
	s := newSite(t, withAssets)
	user := s.signIn(alice)
	forged := func(n int) string { return fmt.Sprint("Cookie: session=1.forged", n) }
	for n := range 5 {
		s.guest.Get(s.URL+"/x", forged(n)).Want(http.StatusUnauthorized)
	}
	s.guest.Get(s.URL+"/x", forged(5)).Want(http.StatusTooManyRequests)
	s.guest.Get(s.URL+"/x", forged(6), testserver.PageLoad).Want(http.StatusFound)
	s.guest.Get(s.URL+"/auth/check", forged(7)).Want(http.StatusUnauthorized) // nginx would make a 429 a 500
	user.Get(s.URL + "/x").Want(http.StatusOK)
	s.signIn(alice).Get(s.URL + "/x").Want(http.StatusOK)
}

func TestTokenRoute(t *testing.T) {
	s := newSite(t, `
upstream: ${APP}
pass_access_token: true
providers:
  acme: {issuer: "${IDP}", client_id: providertest, client_secret: providertest-secret}
routes: [{path: /api/, upstream: "${APP}/v1/", token: acme}]
`)
	user := s.signIn(alice)
	s.guest.Get(s.URL + "/api/x").Want(http.StatusUnauthorized)
	user.Get(s.URL + "/api/x").Want(http.StatusConflict)
	s.idp.SetUser(providertest.User{Subject: "alice-at-acme"})
	user.Visit(s.URL + "/api/x").Want(http.StatusOK) // by way of consent

	policies := []string{"Set-Cookie", "Clear-Site-Data", "Access-Control-Allow-Origin", "Strict-Transport-Security", "Alt-Svc"}
	reply := s.guest.Get(s.URL+"/api/x?"+url.Values{"answer": policies}.Encode(),
		user.Cookies(s.URL)+"; theme=dark", "Authorization: Basic abc", "Referer: "+s.URL+"/private", "X-Forwarded-User: mallory")
	got := seen(t, reply)
	if subject, _ := s.idp.Active(strings.TrimPrefix(got.Header.Get("Authorization"), "Bearer ")); subject != "alice-at-acme" {
		t.Errorf("the API got the token of %q", subject)
	}
	if "http://"+got.Host != s.app.URL {
		t.Errorf("the API got the host %s", got.Host)
	}
	wantNoHeaders(t, got.Header, "Cookie", "Referer", "X-Forwarded-User", "X-Forwarded-For", "X-Forwarded-Access-Token")
	wantNoHeaders(t, reply.Header, policies...)
	wantHeaders(t, reply.Header, "Content-Security-Policy: sandbox")

	s.signIn(providertest.User{Subject: "bob"}).Get(s.URL + "/api/x").Want(http.StatusConflict)
	user.Post(s.URL+"/auth/disconnect/acme", "").Want(http.StatusSeeOther)
	user.Get(s.URL + "/api/x").Want(http.StatusConflict)
}

func TestHostileNamesStayText(t *testing.T) {
	const markup = `"><script>alert(1)</script>`
	s := newSite(t, withAssets)
	user := s.signIn(providertest.User{
		Subject: "eve\r\nX-Admin: 1", Name: markup + "\n", Email: markup + "@example.com", EmailVerified: true, Groups: []string{"a,admin", " b", "100%"},
	}, "User-Agent: "+markup)

	got := seen(t, user.Get(s.URL+"/x")).Header
	wantHeaders(t, got, "X-Forwarded-User: oidc:eve%0D%0AX-Admin: 1", "X-Forwarded-Groups: a%2Cadmin,%20b,100%25")
	wantNoHeaders(t, got, "X-Admin")
	for _, page := range []string{"/auth/account", "/auth/logout"} {
		if body := user.Visit(s.URL + page).Want(http.StatusOK).Body; strings.Contains(body, "<script>alert") || !strings.Contains(body, "&lt;script") {
			t.Errorf("%s does not show the name as text:\n%s", page, body)
		}
	}
	if !strings.Contains(s.logged(), `eve\r\nX-Admin`) {
		t.Errorf("the log does not name the user:\n%s", s.logged())
	}
	for line := range strings.Lines(s.logged()) {
		if !json.Valid([]byte(line)) {
			t.Errorf("a log line is not JSON: %q", line)
		}
	}
}
