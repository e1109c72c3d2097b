package gateway_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/gateway"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/testing/randomroutes"
	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/provider/providertest"
)

const (
	asJSON = "Content-Type: application/json"
	asForm = "Content-Type: application/x-www-form-urlencoded"
	nobody = "Cookie: none="
)

// both sends a request like "GET [host]/path" through the proxy, and asks the check about it.
func (s *site) both(request string, headers ...string) (proxied, checked int) {
	s.Helper()
	method, target, _ := strings.Cut(request, " ")
	host, _, _ := strings.Cut(target, "/")
	target = target[len(host):]
	if host != "" {
		headers = append(headers, "X-Forwarded-Host: "+host)
	}
	proxied = s.guest.Do(method, s.URL+target, "", headers...).Status
	return proxied, s.guest.Get(s.URL+"/auth/check", append(headers, "X-Forwarded-Method: "+method, "X-Forwarded-Uri: "+target)...).Status
}

func (s *site) wantAdmitted(want bool, request string, headers ...string) {
	s.Helper()
	proxied, checked := s.both(request, headers...)
	for _, status := range []int{proxied, checked} {
		if (status == http.StatusOK) != want || status >= http.StatusInternalServerError {
			s.Errorf("%.80s: the proxy says %d and the check %d, want admitted: %v", request, proxied, checked, want)
			return
		}
	}
}

func TestNoOrdinarySettingLetsTheWrongPersonIn(t *testing.T) {
	const admin = "{path: /admin/, allow: ['group:ops']}, "
	s := newSite(t, behindProxy+"upstream: ${APP}")
	bob, ops := s.signIn(providertest.User{Subject: "bob"}).Cookies(s.URL), s.signIn(alice).Cookies(s.URL)
	for _, c := range []struct{ routes, request, header string }{
		{admin + "{path: /admin/help/}", "GET /admin/help/x", asJSON},
		{admin + "{pattern: '/poll$', passive: true}", "GET /admin/poll", asJSON},
		{admin + "{path: /admin/, methods: [PUT]}", "PUT /admin/x", asJSON},
		{admin + "{host: b.test, upstream: '${APP}'}", "GET b.test/admin/x", asJSON},
		{admin + `{pattern: '^/.*\.json$', public: true}`, "GET /admin/users.json", asJSON},
		{"{host: OPS.example., allow: ['group:ops']}", "GET ops.example/x", asJSON},
		{"{host: Bücher.example, allow: ['group:ops']}", "GET xn--bcher-kva.example/x", asJSON},
		{"{host: '*.bücher.example', allow: ['group:ops']}", "GET a.xn--bcher-kva.example/x", asJSON},
		{"{path: /admin/, upstream: '${APP}/internal/', allow: ['group:ops']}", "GET /internal/x", asJSON},
		{"{methods: [DELETE], allow: ['group:ops']}", "POST /x?_method=DELETE" + strings.Repeat("&", 10_000), asJSON},
		{"{methods: [DELETE], allow: ['group:ops']}", "POST /x", asForm},
	} {
		must(t, s.reload(behindProxy+"upstream: ${APP}\nallow: ['*']\nroutes: ["+c.routes+"]"))
		s.wantAdmitted(false, c.request, c.header, nobody)
		s.wantAdmitted(false, c.request, c.header, bob)
		s.wantAdmitted(true, c.request, c.header, ops)
	}
	for _, c := range []struct {
		settings, request string
		admitted          bool
	}{
		{"routes: [{methods: [DELETE], allow: ['group:none']}]\nmethod_override: false", "POST /x?_method=DELETE", true},
		{"routes: [{path: /a/, max_age: 1s}, {path: /a/b/, allow: ['group:ops']}]", "GET /a/b/", false},
		{"routes: [{path: /tools, upstream: '${APP}/mcp', mcp: true}]", "POST /mcp", false},
		{"routes: [{path: /a/}]", "GET /" + strings.Repeat("%41", 37_000), false},
	} {
		must(t, s.reload(behindProxy+"upstream: ${APP}\nallow: ['*']\n"+c.settings))
		testserver.Await(t, c.settings, func() bool {
			proxied, checked := s.both(c.request, asForm, ops)
			return (proxied == http.StatusOK) == c.admitted && (checked == http.StatusOK) == c.admitted
		})
	}
}

func TestTheProxyAndTheCheckAgree(t *testing.T) {
	other := httptest.NewServer(appHandler())
	defer other.Close()
	const settings = behindProxy + "upstream: ${APP}\nallow: ['*']\n"
	s := newSite(t, settings)
	cookies := []string{nobody}
	for _, group := range []string{"none", "admins", "staff"} {
		cookies = append(cookies, s.signIn(providertest.User{Subject: group, Groups: []string{group}}).Cookies(s.URL))
	}
	outcomes := map[bool]int{}
	for seed := range uint64(100) {
		random := randomroutes.New(seed, s.app.URL, other.URL)
		routes := randomroutes.YAML(random.Routes()...)
		if s.reload(settings+routes) != nil {
			continue
		}
		for i := range 40 {
			line, headers := random.Request()
			headers = append(headers, cookies[i%len(cookies)])
			if i%5 == 0 {
				headers = append(headers, "Sec-Fetch-Site: same-site")
			}
			proxied, checked := s.both(line, headers...)
			admitted := proxied == http.StatusOK || proxied == http.StatusConflict // the second is a token route, not connected
			if admitted != (checked == http.StatusOK) {
				t.Fatalf("seed %d: for %s %q the proxy says %d and the check %d\n%s", seed, line, headers, proxied, checked, routes)
			}
			outcomes[admitted]++
		}
	}
	if outcomes[true] < 500 || outcomes[false] < 500 {
		t.Errorf("too few requests were admitted, or refused: %v", outcomes)
	}
}

func TestAWildcardAndAGroupCoverNoBearerOnlyIssuer(t *testing.T) {
	ci := providertest.New(providertest.Options{})
	defer ci.Close()
	settings := behindProxy + "upstream: ${APP}\nproviders: {ci: {issuer: '" + ci.URL + "', bearer_audiences: [api]}}\nallow: "
	s, job := newSite(t, settings+"['*']"), bearer(ci, claims{"groups": []string{"admins"}})
	for rule, want := range map[string]bool{"*": false, "@*": false, "group:admins": false, "user:ci:*": true, "ci:group:admins": true} {
		must(t, s.reload(settings+"['"+rule+"']"))
		s.wantAdmitted(want, "GET /x", job)
	}
	must(t, s.reload(settings+"['user:ci:*']"))
	s.guest.Get(s.URL+"/auth/check?allowed_groups=admins", job).Want(http.StatusForbidden)
	s.guest.Get(s.URL+"/auth/check?allowed_groups=ci:group:admins", job).Want(http.StatusOK)
}

func TestARuleFollowsItsFile(t *testing.T) {
	t.Parallel()
	file := filepath.Join(t.TempDir(), "people.txt")
	var others strings.Builder
	for i := range 40_000 {
		fmt.Fprintf(&others, "person.number.%d@a-long-domain.example.com\r\n", i)
	}
	must(t, os.WriteFile(file, []byte("\ufeff# staff\r\n"+others.String()+"\r\n  \"Alice@Example.com\" , Alice # ops\r\n"), 0o600))
	s := newSite(t, behindProxy+"upstream: ${APP}\nallow: ['file:"+file+"']")
	cookie := s.signIn(alice).Cookies(s.URL)
	s.wantAdmitted(true, "GET /x", cookie)
	await := func(want int) {
		testserver.Await(t, "the file to count", func() bool {
			proxied, checked := s.both("GET /x", cookie)
			return proxied == want && checked == want
		})
	}
	must(t, os.WriteFile(file, []byte(others.String()+"#alice@example.com\n"), 0o600))
	await(http.StatusForbidden)
	must(t, os.WriteFile(file, []byte("alice@example.com\nBob <bob@example.com>"), 0o600))
	await(http.StatusOK)
	must(t, os.Remove(file))
	await(http.StatusForbidden)
	for _, want := range []string{"people.txt:2: this line", "admits nobody until it can be read"} {
		if !strings.Contains(s.logged(), want) {
			t.Errorf("the log lacks %q", want)
		}
	}
}

func TestOnlyATrustedProxyGetsSecretsFromTheCheck(t *testing.T) {
	const secrets = "pass_access_token: true\nheaders: {Authorization: 'Basic hush', X-Key: hush}\n"
	for settings, want := range map[string]bool{behindProxy: true, "trusted_proxy: [10.0.0.1]\n": false, behindProxy + "upstream: ${APP}\n": false} {
		s := newSite(t, settings+secrets)
		user := s.signIn(alice)
		got := user.Get(s.URL+"/auth/check", "X-Forwarded-Uri: /").Want(http.StatusOK).Header
		for _, name := range []string{"Authorization", "X-Key", "X-Auth-Request-Access-Token"} {
			if (got.Get(name) != "") != want {
				t.Errorf("with %q the answer has %s: %q", settings, name, got.Get(name))
			}
		}
		if appended := user.Get(s.URL + "/auth/check/x").Header; strings.Contains(fmt.Sprint(appended), "hush") {
			t.Errorf("with %q a browser gets %v", settings, appended)
		}
	}
	for _, s := range []*config.Settings{
		{PassAccessToken: true}, {PassIDToken: true}, {Headers: []string{"X-Key=hush"}},
		{Routes: []config.Route{{Path: "/", MCP: true, Tokens: []string{"oidc"}}}, Providers: map[string]config.Provider{"oidc": {SignIn: true}}},
	} {
		if _, err := gateway.New(s, nil); err == nil || !strings.Contains(err.Error(), "trusted_proxy: [") {
			t.Errorf("%+v: got %v", s, err)
		}
	}
}

func TestTheCheckRefusesHeadersThatTheAppWouldTakeForOurs(t *testing.T) {
	s := newSite(t, behindProxy+"routes: [{path: /open/, public: true}, {path: /x/, headers: {X-Role: admin}}]")
	user := s.signIn(alice)
	for _, name := range []string{"X-Forwarded-User", "X_Forwarded_Groups", "X-Forwarded-Client-Id", "X-Auth-Request-Preferred-Username", "X-Role", "x.role"} {
		user.Get(s.URL+"/auth/check", "X-Forwarded-Uri: /", name+": root").Want(http.StatusForbidden)
		s.guest.Get(s.URL+"/auth/check", "X-Forwarded-Uri: /open/", name+": root").Want(http.StatusForbidden)
	}
	user.Get(s.URL+"/auth/check", "X-Forwarded-Uri: /", "X-Auth-Request-Redirect: /", "X-Forwarded-Port: 443").Want(http.StatusOK)
}

func TestOtherOriginsAreRefusedWhoeverNamesTheMethod(t *testing.T) {
	for _, settings := range []string{"", behindProxy} {
		s := newSite(t, settings+"upstream: ${APP}")
		cookie := s.signIn(alice).Cookies(s.URL)
		handshake := "Sec-WebSocket-Version: 13"
		s.wantAdmitted(false, "POST /x", cookie, "Sec-Fetch-Site: same-site")
		s.wantAdmitted(false, "POST /x", cookie, "Origin: http://127.0.0.1:1")
		s.wantAdmitted(false, "GET /x", cookie, handshake, "Origin: http://127.0.0.1:1")
		s.wantAdmitted(true, "GET /x", cookie, handshake, "Origin: "+s.URL)
		s.wantAdmitted(true, "GET /x", cookie, "Sec-Fetch-Site: cross-site")
		s.guest.Get(s.URL+"/auth/check", cookie, "X-Forwarded-Method: GET", "X-Original-Method: POST", "Sec-Fetch-Site: same-site").Want(http.StatusForbidden)
	}
}

func TestACheckThatNamesNoPathIsPublicOnlyIfAllAre(t *testing.T) {
	s := newSite(t, "routes: [{path: /, public: true}, {path: /app/}]")
	s.guest.Get(s.URL+"/auth/check", "X-Forwarded-Uri: /app/").Want(http.StatusUnauthorized)
	must(t, s.reload("allow: ['*']\nroutes: [{path: /, public: true}]"))
	s.guest.Get(s.URL + "/auth/check").Want(http.StatusOK)
}

func TestInCompatOnlyTheForwardedURIOpensARoute(t *testing.T) {
	s := newSite(t, compat+behindProxy+"routes: [{pattern: '^/open', public: true}]")
	s.guest.Get(s.URL+"/oauth2/auth", "X-Forwarded-Uri: /open").Want(http.StatusAccepted)
	s.guest.Get(s.URL+"/oauth2/auth", "X-Original-Url: https://app.test/open").Want(http.StatusUnauthorized)
	s.guest.Get(s.URL+"/oauth2/auth", "X-Original-Uri: /open").Want(http.StatusUnauthorized)
}

func TestARedirectToTheUpstreamStaysBehindUs(t *testing.T) {
	app := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		http.Redirect(w, r, "http://"+r.Host+r.URL.Path+"/", http.StatusTemporaryRedirect)
	}))
	defer app.Close()
	for _, settings := range []string{"", "pass_host_header: false\n"} {
		s := newSite(t, settings+"routes: [{path: /tools, upstream: '"+app.URL+"/mcp'}]")
		wantHeaders(t, s.signIn(alice).Get(s.URL+"/tools").Header, "Location: "+s.URL+"/tools/")
	}
}

func TestAnOpenStreamKeepsNoLaterRoutesAlive(t *testing.T) {
	var routes strings.Builder
	for i := range 1000 {
		fmt.Fprintf(&routes, "- {path: /area%d/, allow: ['group:ops']}\n", i)
	}
	settings := "upstream: ${APP}\nallow: ['*']\nroutes:\n" + routes.String()
	s := newSite(t, settings)
	s.openStreams(s.signIn(alice), "/")
	heap := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	before := heap()
	must(t, s.reload(settings))
	one := heap() - before
	for range 20 {
		must(t, s.reload(settings))
	}
	testserver.Await(t, "the old routes to be freed", func() bool { return heap()-before < 5*one })
}
