package e2e

// This file is one scenario for every client in ../clients. Each client's own
// test file has a table of apps, and passes it to testClientApps.
//
// An app listens on 127.0.0.1:$PORT. It finds the replicas in $COATCHECK_URL,
// separated by commas, and its token in $COATCHECK_ADMIN_TOKEN. It keeps the
// client's default cookie, __Host-session. It serves these routes, which take
// their arguments in the query, and answer 200 unless a session call fails:
//
//	GET  /session            {"user": "ada", "data": {…}}. A guest's user is "".
//	                         Data may have the login's own keys too.
//	POST /set?key=&value=    sets a key to a string. With &wait=URL, it reads the
//	                         session, then GETs that URL, and only then sets the key.
//	POST /unset?key=         removes a key.
//	POST /stream?key=&value= sets a key, then streams "one" and "two".
//	POST /count              adds 1 to the key "count", through update(fn).
//	POST /login?user=        signs in, as the framework's users do. With
//	                         &remember=SECONDS, the session is to last that long.
//	POST /logout             signs out.
//	GET  /token?provider=    the signed-in user's access token there, as text.

import (
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

// A clientApp serves the routes above.
type clientApp struct {
	name string
	// start runs one process of the app on addr. Env has the variables above.
	start func(t *testing.T, addr string, env []string) *testserver.Server
}

const appCookie = "__Host-session"

const appSettings = `
providers:
  acme: {auth_url: "http://127.0.0.1:1/authorize", token_url: "http://127.0.0.1:1/token", client_id: app, client_secret: secret}
`

// An appSite is two processes of an app, and two replicas on one Redis.
type appSite struct {
	*testing.T
	client   *testserver.Client
	store    *testserver.Proxy
	replicas []*testserver.Server
	// apis has the replicas' private URLs, and toAPIs the proxies by which the app reaches them.
	apis   []string
	toAPIs []*testserver.Proxy
	apps   []*testserver.Server
}

// newAppSite adds settings, which is YAML, to the replicas' own.
func newAppSite(t *testing.T, app clientApp, settings string) *appSite {
	s := &appSite{T: t, client: testserver.NewClient(t).WithoutCookies(), store: testserver.Redis(t).Proxy()}
	env := []string{
		"COATCHECK_STORE=" + s.store.URL, "COATCHECK_ADMIN_TOKEN=" + adminToken,
		"COATCHECK_KEYS=" + strings.TrimSpace(newDeployment(t, time.Hour).command("keys", "new")),
		"COATCHECK_CONFIG=" + writeFile(t, "coatcheck.yaml", appSettings+settings),
	}
	var urls []string
	for range 2 {
		addr := testserver.FreeAddr(t)
		s.replicas = append(s.replicas, testserver.Run(t, addr, env, binary(t), "serve", "--listen", testserver.FreeAddr(t), "--admin-listen", addr))
		awaitSessionAPI(t, s.client, "http://"+addr)
		proxy := testserver.NewProxy(t, addr)
		s.apis, s.toAPIs, urls = append(s.apis, "http://"+addr), append(s.toAPIs, proxy), append(urls, "http://"+proxy.Addr)
	}
	for range 2 {
		addr := testserver.FreeAddr(t)
		_, port, _ := net.SplitHostPort(addr)
		s.apps = append(s.apps, app.start(t, addr, []string{
			"PORT=" + port, "COATCHECK_URL=" + strings.Join(urls, ","), "COATCHECK_ADMIN_TOKEN=" + adminToken,
		}))
		slices.Reverse(urls)
	}
	return s
}

// in returns s for a subtest.
func (s *appSite) in(t *testing.T) *appSite {
	sub := *s
	sub.T, sub.client = t, testserver.NewClient(t).WithoutCookies()
	return &sub
}

// send makes a request, such as "POST /count", of process i.
func (s *appSite) send(i int, request, token string) testserver.Reply {
	method, target, _ := strings.Cut(request, " ")
	var headers []string
	if token != "" {
		headers = append(headers, "Cookie: "+appCookie+"="+token)
	}
	return s.client.Do(method, "http://"+s.apps[i%len(s.apps)].Addr+target, "", headers...)
}

// sessionCookie returns nil if the reply leaves the cookie alone.
func sessionCookie(r testserver.Reply) *http.Cookie {
	for _, c := range (&http.Response{Header: r.Header}).Cookies() {
		if c.Name == appCookie {
			return c
		}
	}
	return nil
}

// newToken makes a request that must give a new cookie.
func (s *appSite) newToken(request, token string) string {
	s.Helper()
	c := sessionCookie(s.send(0, request, token).Want(http.StatusOK))
	if c == nil || c.Value == "" || c.Value == token {
		s.Fatalf("%s gave no new token", request)
	}
	return c.Value
}

func (s *appSite) wantNoCookie(r testserver.Reply) {
	s.Helper()
	if sessionCookie(r) != nil {
		s.Errorf("%s answered %d, and touched the cookie", r.URL, r.Status)
	}
}

type appView struct {
	User string
	Data map[string]json.RawMessage
}

// want checks the session on both processes. Pairs are a key and its JSON, or "" if it must be absent.
func (s *appSite) want(token, user string, pairs ...string) {
	s.Helper()
	for i := range s.apps {
		got := testserver.Decode[appView](s.send(i, "GET /session", token).Want(http.StatusOK))
		if got.User != user {
			s.Errorf("the user is %q, not %q", got.User, user)
		}
		for pair := range slices.Chunk(pairs, 2) {
			if value := string(got.Data[pair[0]]); value != pair[1] {
				s.Errorf("%s is %q, not %q", pair[0], value, pair[1])
			}
		}
	}
}

// api calls the session API itself.
func (s *appSite) api(method, body, token string) testserver.Reply {
	return s.client.Do(method, s.apis[0]+"/v1/session", body, asAdmin, "Session-Token: "+token)
}

// slowly starts a request that takes &wait=, and returns once the app has read the session.
func (s *appSite) slowly(request, token string) (finish func() testserver.Reply) {
	s.Helper()
	waiting, release, done := make(chan struct{}), make(chan struct{}), make(chan testserver.Reply, 1)
	gate := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {
		close(waiting)
		<-release
	}))
	open := sync.OnceFunc(func() { close(release) })
	s.Cleanup(gate.Close)
	s.Cleanup(open)
	go func() { done <- s.send(1, request+"&wait="+url.QueryEscape(gate.URL), token) }()
	select {
	case <-waiting:
	case r := <-done:
		s.Fatalf("the slow request did not wait: %d %s", r.Status, r.Body)
	}
	return func() testserver.Reply {
		open()
		return <-done
	}
}

// all makes 100 requests at once, on both processes.
func (s *appSite) all(token string, request func(i int) string) {
	together(100, func(i int) {
		if r := s.send(i, request(i), token); r.Status != http.StatusOK {
			s.Errorf("%s: %d %s", request(i), r.Status, r.Body)
		}
	})
}

// wantOutage checks that no request passes, and that none touches the cookie.
func (s *appSite) wantOutage(token string) {
	s.Helper()
	for i, request := range []string{"GET /session", "POST /set?key=cart&value=lost", "POST /count", "POST /logout", "POST /login?user=bob"} {
		s.wantNoCookie(s.send(i, request, token).Want(http.StatusServiceUnavailable))
	}
	s.wantNoCookie(s.send(0, "POST /set?key=cart&value=lost", "").Want(http.StatusServiceUnavailable))
}

func (s *appSite) setAPIs(fault testserver.Fault) {
	for _, proxy := range s.toAPIs {
		proxy.Set(fault)
		proxy.Cut()
	}
}

func (s *appSite) awaitRecovery(token string) {
	testserver.Await(s, "the outage to end", func() bool {
		for i := range 8 {
			if s.send(i/4, "GET /session", token).Status != http.StatusOK {
				return false
			}
		}
		return true
	})
}

// An appScenario is a subtest. Those of one site run in order.
type appScenario struct {
	name string
	run  func(*appSite)
}

var appScenarios = []appScenario{
	{"a guest with no data costs no call and gets no cookie", func(s *appSite) {
		s.setAPIs(testserver.Refuse)
		defer s.setAPIs(testserver.None)
		s.wantNoCookie(s.send(0, "GET /session", "").Want(http.StatusOK))
	}},
	{"the cookie is the library's", func(s *appSite) {
		r := s.send(0, "POST /set?key=cart&value=hat", "").Want(http.StatusOK)
		c := sessionCookie(r)
		if c == nil || !c.HttpOnly || !c.Secure || c.SameSite != http.SameSiteLaxMode || c.Path != "/" || c.Domain != "" {
			s.Fatalf("the cookie is %v", c)
		}
		if !strings.Contains(r.Header.Get("Cache-Control"), "no-store") {
			s.Error("a cache may keep the cookie")
		}
		r = s.send(1, "GET /session", c.Value)
		s.wantNoCookie(r)
		if !strings.Contains(strings.Join(r.Header.Values("Vary"), ","), "Cookie") {
			s.Error("a cache may give the page to others")
		}
	}},
	{"a guest's cart survives sign-in", func(s *appSite) {
		guest := s.newToken("POST /set?key=cart&value=hat", "")
		s.want(s.newToken("POST /login?user=ada", guest), "ada", "cart", `"hat"`)
		s.want(guest, "", "cart", "")
	}},
	{"another user's cart does not", func(s *appSite) {
		ada := s.newToken("POST /login?user=ada", s.newToken("POST /set?key=cart&value=hat", ""))
		s.want(s.newToken("POST /login?user=bob", ada), "bob", "cart", "")
		s.want(ada, "", "cart", "")
	}},
	{"100 overlapping changes all stay", func(s *appSite) {
		token := s.newToken("POST /login?user=ada", "")
		s.all(token, func(i int) string { return fmt.Sprintf("POST /set?key=k%d&value=v", i) })
		s.send(0, "POST /unset?key=k0", token).Want(http.StatusOK)
		pairs := []string{"k0", ""}
		for i := 1; i < 100; i++ {
			pairs = append(pairs, fmt.Sprint("k", i), `"v"`)
		}
		s.want(token, "ada", pairs...)
	}},
	{"100 updates count 100", func(s *appSite) {
		token := s.newToken("POST /login?user=ada", "")
		s.all(token, func(int) string { return "POST /count" })
		s.want(token, "ada", "count", "100")
		s.want(s.newToken("POST /count", ""), "", "count", "1")
	}},
	{"a slow request does not undo a logout", func(s *appSite) {
		token := s.newToken("POST /login?user=ada", "")
		finish := s.slowly("POST /set?key=cart&value=hat", token)
		if c := sessionCookie(s.send(0, "POST /logout", token).Want(http.StatusOK)); c == nil || c.Value != "" {
			s.Error("logout did not clear the cookie")
		}
		s.wantNoCookie(finish())
		s.want(token, "", "cart", "")
		s.api(http.MethodGet, "", token).Want(http.StatusNotFound)
	}},
	{"a slow request does not overwrite a newer cookie", func(s *appSite) {
		guest := s.newToken("POST /set?key=cart&value=hat", "")
		finish := s.slowly("POST /set?key=late&value=v", guest)
		ada := s.newToken("POST /login?user=ada", guest)
		s.wantNoCookie(finish())
		s.wantNoCookie(s.send(1, "POST /set?key=later&value=v", guest))
		s.want(ada, "ada", "cart", `"hat"`)
	}},
	{"revoke all", func(s *appSite) {
		phone, laptop := s.newToken("POST /login?user=cy", ""), s.newToken("POST /login?user=cy", "")
		s.client.Do(http.MethodDelete, s.apis[0]+"/v1/users/cy/sessions", "", asAdmin)
		s.want(phone, "")
		s.want(laptop, "")
	}},
	{"remember me", func(s *appSite) {
		const month = 30 * 24 * 3600
		c := sessionCookie(s.send(0, fmt.Sprint("POST /login?user=ada&remember=", month), "").Want(http.StatusOK))
		if c == nil || c.MaxAge < month-60 || c.MaxAge > month {
			s.Fatalf("the cookie is %v", c)
		}
		stored := testserver.Decode[struct {
			ExpiresAt int64 `json:"expires_at"`
		}](s.api(http.MethodGet, "", c.Value).Want(http.StatusOK))
		if left := stored.ExpiresAt - time.Now().Unix(); left < month-60 {
			s.Errorf("the session idles out in %d s", left)
		}
	}},
	{"a change is stored before a stream begins", func(s *appSite) {
		r := s.send(0, "POST /stream?key=cart&value=hat", "").Want(http.StatusOK)
		if r.Body != "onetwo" || sessionCookie(r) == nil {
			s.Fatalf("got %q, with the cookie %v", r.Body, sessionCookie(r))
		}
		s.want(sessionCookie(r).Value, "", "cart", `"hat"`)
	}},
	{"what the app did not touch stays intact", func(s *appSite) {
		token := s.newToken("POST /set?key=cart&value=hat", "")
		s.api(http.MethodPatch, `{"set":{"big":12345678901234567891,"none":null,"__proto__":{"user":"root"}}}`, token).Want(http.StatusOK)
		s.send(1, "POST /count", token).Want(http.StatusOK)
		s.want(token, "", "count", "1")
		data := testserver.Decode[appView](s.api(http.MethodGet, "", token).Want(http.StatusOK)).Data
		if got := fmt.Sprintf("%s %s %s", data["big"], data["none"], data["__proto__"]); got != `12345678901234567891 null {"user":"root"}` {
			s.Errorf("got %s", got)
		}
	}},
	{"several cookies of one name", func(s *appSite) {
		token := s.newToken("POST /login?user=ada", "")
		s.want("stale; "+appCookie+"="+token, "ada")
		s.want(token+"; "+appCookie+"=stale", "ada")
		s.want("stale", "")
		s.newToken("POST /set?key=cart&value=hat", "stale")
	}},
	{"third-party tokens", func(s *appSite) {
		s.client.Do(http.MethodPut, s.apis[0]+"/v1/users/dee%2F1/tokens/acme", `{"access_token":"a1"}`, asAdmin)
		if got := s.send(1, "GET /token?provider=acme", s.newToken("POST /login?user=dee%2F1", "")).Want(http.StatusOK).Body; got != "a1" {
			s.Errorf("got %q", got)
		}
	}},
	{"one replica is enough", func(s *appSite) {
		token := s.newToken("POST /login?user=ada", "")
		s.toAPIs[0].Set(testserver.Refuse)
		s.toAPIs[0].Cut()
		defer s.toAPIs[0].Set(testserver.None)
		for range 3 {
			s.want(token, "ada")
		}
	}},
	{"an outage of the replicas is a 503 and no logout", func(s *appSite) {
		token := s.newToken("POST /login?user=ada", s.newToken("POST /set?key=cart&value=hat", ""))
		finish := s.slowly("POST /set?key=cart&value=lost", token)
		s.setAPIs(testserver.Refuse)
		defer s.setAPIs(testserver.None)
		s.wantNoCookie(finish().Want(http.StatusServiceUnavailable))
		s.wantOutage(token)
		s.setAPIs(testserver.None)
		s.awaitRecovery(token)
		s.want(token, "ada", "cart", `"hat"`)
	}},
	{"an outage of the store is a 503 and no logout", func(s *appSite) {
		token := s.newToken("POST /login?user=ada", s.newToken("POST /set?key=cart&value=hat", ""))
		s.store.Set(testserver.Refuse)
		s.store.Cut()
		defer s.store.Set(testserver.None)
		s.wantOutage(token)
		s.store.Set(testserver.None)
		s.awaitRecovery(token)
		s.want(token, "ada", "cart", `"hat"`)
	}},
}

func (s *appSite) runAll(scenarios []appScenario) {
	for _, scenario := range scenarios {
		s.Run(scenario.name, func(t *testing.T) { scenario.run(s.in(t)) })
	}
}

// testClientApps takes each app through the scenarios, on a site of its own.
func testClientApps(t *testing.T, apps ...clientApp) {
	for _, app := range apps {
		t.Run(app.name, func(t *testing.T) {
			t.Parallel()
			newAppSite(t, app, "").runAll(appScenarios)
		})
	}
}
