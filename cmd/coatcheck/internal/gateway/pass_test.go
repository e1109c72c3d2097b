package gateway_test

import (
	"context"
	"encoding/base64"
	"html"
	"io"
	"net/http"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/testing/faultstore"
	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/provider/providertest"
	"github.com/coatcheck/coatcheck/store"
)

const forAcme = `{"name": "<b>report", "routes": ["/api/acme/"]}`

func basic(user, password string) string {
	return "Authorization: Basic " + base64.StdEncoding.EncodeToString([]byte(user+":"+password))
}

func TestAPassReachesTheServiceInEveryFormThatToolsSend(t *testing.T) {
	t.Parallel()
	s := newServiceSite(t, "")
	s.connect("work", "")
	pass := s.makePass(s.passes(), forAcme).Pass
	if !regexp.MustCompile(`^ccp_1\.[A-Za-z0-9_.-]{145}$`).MatchString(pass) {
		t.Errorf("the pass is not as the manual tells scanners: %s", pass)
	}
	for _, line := range []string{
		"Authorization: Bearer " + pass, "Authorization: bearer  " + pass, "Authorization: token " + pass,
		basic("agent", pass), basic(pass, ""), basic(pass, "x-oauth-basic"),
	} {
		reply := s.guest.Get(s.URL+"/api/acme/issues", line)
		s.wantAccount(reply, "work")
		if strings.Contains(reply.Body, "ccp_") || strings.Contains(reply.Body, "X-Forwarded") {
			t.Errorf("the service got %s", reply.Body)
		}
	}

	const refs = "/api/acme/site.git/info/refs?service=git-upload-pack"
	if got := s.guest.Get(s.URL+refs, "User-Agent: git/2.39").Want(http.StatusUnauthorized).Header.Get("WWW-Authenticate"); !strings.HasPrefix(got, "Basic ") {
		t.Errorf("git is asked for %q", got)
	}
	wantNoHeaders(t, s.guest.Get(s.URL+refs, "User-Agent: Mozilla/5.0").Want(http.StatusUnauthorized).Header, "WWW-Authenticate")
	user, token, _ := (&http.Request{Header: seen(t, s.guest.Get(s.URL+refs, basic("agent", pass))).Header}).BasicAuth()
	if subject, _ := s.idp.Active(token); user != "oauth2" || subject != "work" {
		t.Errorf("git's request went as %q, with the token of %q", user, subject)
	}
}

func TestAServicesAnswerLeadsBackThroughUsAndHasNoToken(t *testing.T) {
	t.Parallel()
	s := newServiceSite(t, "")
	s.connect("work", "")
	pass := s.makePass(s.passes(), forAcme).Pass
	listed := s.get(pass, "/api/acme/issues")
	want := `<` + s.URL + `/api/acme/issues?page=2&a=b,c>; rel="next",<` + s.URL + `/api/acme/issues?page=9>; rel="last"` + "\n" +
		`<https://docs.example/v1/>; rel="help"; title="<` + s.service.URL + `/v1/>"`
	if got := strings.Join(listed.Header["Link"], "\n"); got != want {
		t.Errorf("the links are\n%s\nwant\n%s", got, want)
	}
	quoted := s.with(pass, http.MethodGet, "/api/acme/quote", "", "Accept-Encoding: br, gzip").Want(http.StatusUnprocessableEntity)
	wantMasked := func(text, want string) {
		if got := regexp.MustCompile(`\*{8,}`).ReplaceAllString(text, "*"); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
	wantMasked(quoted.Header.Get("Location"), "https://files.example/?access_token=*")
	wantMasked(quoted.Body, "Bearer * may not do that")
	wantMasked(s.with(pass, http.MethodGet, "/api/acme/graphql", "").Want(http.StatusMultiStatus).Body, `{"data":null,"errors":[{"message":"Bearer * is not valid"}]}`)
	byServer := s.call("/mcp/quote", s.makePass(s.passes(), `{"routes": ["/mcp"]}`).Pass).Want(http.StatusUnprocessableEntity)
	wantMasked(byServer.Header.Get("Location"), "https://files.example/?access_token=*")
	wantMasked(byServer.Body, "Bearer * may not do that")
}

func TestAPassGainsNoServiceByAReload(t *testing.T) {
	t.Parallel()
	s := newServiceSite(t, "")
	s.browser.Post(s.URL+"/auth/connect/keyed", "key=the-first-key").Want(http.StatusSeeOther)
	pass := s.makePass(s.passes(), forAcme).Pass
	must(t, s.reload(strings.Replace(s.settings, `/v1/", token: acme`, `/v1/", token: keyed`, 1)))
	refused := s.with(pass, http.MethodGet, "/api/acme/", "", "User-Agent: git/2.39").Want(http.StatusForbidden)
	if !strings.HasPrefix(refused.Body, "this route now uses a service") {
		t.Errorf("git would show %q", refused.Body)
	}
}

func TestAPassCountsOnlyWithinItsBounds(t *testing.T) {
	t.Parallel()
	s := newServiceSite(t, "")
	s.connect("work", "")
	reads := s.makePass(s.passes(), `{"routes": ["/api/acme"], "methods": ["get"]}`).Pass
	posts := s.makePass(s.passes(), `{"routes": ["/api/acme/"], "methods": ["POST"]}`).Pass
	const asForm, asParts = "Content-Type: application/x-www-form-urlencoded", "Content-Type: multipart/form-data; boundary=b"
	for _, c := range []struct{ pass, request, body, header string }{
		{reads, "POST /api/acme/issues", "{}", "Content-Type: application/json"},
		{reads, "DELETE /api/acme/issues/1", "", "A: b"},
		{reads, "GET /api/acme/issues/1", "", "X-HTTP-Method-Override: DELETE"},
		{reads, "GET /api/acme/issues/1?_method=DELETE", "", "A: b"},
		{reads, "GET /api/acme/socket", "", "Upgrade: websocket"},
		{reads, "GET /api/other/issues", "", "A: b"},
		{reads, "GET /mcp", "", "A: b"},
		{reads, "GET /page", "", testserver.PageLoad},
		{posts, "GET /api/acme/issues", "", "A: b"},
		{posts, "POST /api/acme/issues/1", "a=b&%5Fmethod=DELETE", asForm},
		{posts, "POST /api/acme/issues/1", "--b\r\nContent-Disposition: form-data; name=\"_\\method\"\r\n\r\nDELETE\r\n--b--", asParts},
		{posts, "POST /api/acme/issues/1", strings.Repeat("a=b&", 1<<18) + "_method=DELETE", asForm},
		{posts, "POST /api/acme/issues/1", `{"\u005fmethod": "DELETE"}`, "Content-Type: application/vnd.api+json"},
	} {
		method, path, _ := strings.Cut(c.request, " ")
		if reply := s.with(c.pass, method, path, c.body, c.header); reply.Status != http.StatusForbidden {
			t.Errorf("%s with %s got %d", c.request, c.header, reply.Status)
		}
	}
	s.get(reads, "/api/acme/../other/issues").Want(http.StatusBadRequest)
	if n := s.called(); n != 0 {
		t.Errorf("the service had %d requests", n)
	}
	s.with(reads, http.MethodHead, "/api/acme/issues", "").Want(http.StatusOK)
	wantHeaders(t, seen(t, s.with(posts, http.MethodPost, "/api/acme/pay", "payment_method=card", asForm)).Header, "Body: payment_method=card")
	s.with(posts, http.MethodPost, "/api/acme/issues", `{"title": "About _method"}`, "Content-Type: application/json").Want(http.StatusOK)
	s.admin(http.MethodPost, s.passes(), `{"routes": ["/mcp"], "methods": ["GET"]}`).Want(http.StatusBadRequest)

	// Elsewhere it is nobody's credential, and the app does not get it.
	s.get(reads, "/auth/user").Want(http.StatusUnauthorized)
	wantNoHeaders(t, seen(t, s.get(reads, "/public/")).Header, "Authorization", "X-Forwarded-User")
	wantNoHeaders(t, seen(t, s.browser.Get(s.URL+"/page", "Authorization: Bearer "+reads)).Header, "Authorization")
	s.guest.Get(s.URL+"/auth/check", "Authorization: Bearer "+reads).Want(http.StatusForbidden)
	s.guest.Get(s.adminURL+"/v1/users", "Authorization: Bearer "+reads).Want(http.StatusUnauthorized)
}

func TestAPassAndOtherCredentialsNeverStandForEachOther(t *testing.T) {
	t.Parallel()
	s := newServiceSite(t, "")
	s.connect("work", "")
	pass := s.makePass(s.passes(), `{"routes": ["/api/acme/", "/mcp"]}`).Pass
	name, ticket, _ := strings.Cut(strings.TrimPrefix(s.browser.Cookies(s.URL), "Cookie: "), "=")
	ticket, _, _ = strings.Cut(ticket, ";")
	s.guest.Get(s.URL+"/auth/user", "Cookie: "+name+"="+ticket).Want(http.StatusOK)

	bare := strings.TrimPrefix(pass, "ccp_")
	s.guest.Get(s.URL+"/auth/user", "Cookie: "+name+"="+bare).Want(http.StatusUnauthorized)
	s.guest.Get(s.adminURL+"/v1/session", "Authorization: Bearer "+adminToken, "Session-Token: "+bare).Want(http.StatusNotFound)
	s.call("/mcp", "cca_"+bare).Want(http.StatusUnauthorized)
	for _, other := range []string{"ccp_" + ticket, "ccp_", pass[:len(pass)-1], pass + "A", pass[:80] + "!" + pass[81:]} {
		s.get(other, "/api/acme/").Want(http.StatusUnauthorized)
	}
}

func TestACallByPassReadsItsSessionOnceAndNamesItInTheLog(t *testing.T) {
	t.Parallel()
	s := newServiceSite(t, "access_log: true")
	s.connect("work", "")
	made := s.makePass(s.passes(), forAcme)
	wantPage(t, s.browser.Get(s.URL+"/auth/account"), http.StatusOK, "Never used")
	s.get(made.Pass, "/api/acme/").Want(http.StatusOK)
	testserver.Await(t, "its use to be written", func() bool { return strings.Contains(s.browser.Get(s.URL+"/auth/account").Body, "Last used") })

	var calls atomic.Int32
	s.store.Set(func(_ context.Context, _ faultstore.Op, key store.Key, call func() error) error {
		if strings.Contains(key.Name, ":s:") {
			calls.Add(1)
		}
		return call()
	})
	s.get(made.Pass, "/api/acme/").Want(http.StatusOK)
	if calls.Load() != 1 {
		t.Errorf("a call made %d calls for its session", calls.Load())
	}
	s.get(made.Pass, "/api/other/").Want(http.StatusForbidden)

	page := s.browser.Get(s.URL + "/auth/account")
	wantPage(t, page, http.StatusOK, "&lt;b&gt;report")
	id := regexp.MustCompile(`name="revoke_pass" value="([^"]+)"`).FindStringSubmatch(page.Body)[1]
	s.signIn(providertest.User{Subject: "bob"}).Post(s.URL+"/auth/account", "revoke_pass="+id)
	s.get(made.Pass, "/api/acme/").Want(http.StatusOK)
	for range 2 {
		s.browser.Post(s.URL+"/auth/account", "revoke_pass="+id).Want(http.StatusSeeOther)
	}
	s.get(made.Pass, "/api/acme/").Want(http.StatusUnauthorized)
	s.browser.Get(s.URL + "/page").Want(http.StatusOK)

	s.stop()
	for _, kind := range []string{"pass_created", "token_read", "invalid_credentials", "request", "pass_revoked"} {
		if !regexp.MustCompile(`"msg":"` + kind + `".*"user":"oidc:alice".*"pass":"` + made.ID + `"`).MatchString(s.logged()) {
			t.Errorf("no %s line names the user and the pass", kind)
		}
	}
	if strings.Contains(s.logged(), made.Pass) {
		t.Error("the log has the pass")
	}
}

func TestAPassOutlastsANewCookieAndEndsAStreamOfAnyType(t *testing.T) {
	t.Parallel()
	s := newServiceSite(t, "")
	s.connect("work", "")
	at := s.passes()
	made := s.makePass(at, forAcme)
	req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, s.URL+"/api/acme/lines", nil)
	must(t, err)
	req.Header.Set("Authorization", "Bearer "+made.Pass)
	res, err := http.DefaultTransport.RoundTrip(req)
	must(t, err)
	closed := make(chan struct{})
	go func() {
		_, _ = io.Copy(io.Discard, res.Body)
		_ = res.Body.Close()
		close(closed)
	}()
	s.browser.Visit(s.URL + "/auth/login?rd=/auth/user").Want(http.StatusOK)
	select {
	case <-closed:
		t.Fatal("a new sign-in of the same user has closed the stream")
	case <-time.After(4 * time.Second):
	}
	s.admin(http.MethodDelete, at+"/"+made.ID, "").Want(http.StatusNoContent)
	awaitClosing(t, closed)
}

func TestAnAppsOwnUserMeetsNoRuleAboutClaims(t *testing.T) {
	t.Parallel()
	s := newServiceSite(t, "")
	passFor := func(user, route string) testserver.Reply {
		made := testserver.Decode[struct{ ID string }](s.admin(http.MethodPost, "/v1/session", `{"user": "`+user+`"}`).Want(http.StatusCreated))
		s.admin(http.MethodPut, "/v1/users/"+user+"/tokens/acme", `{"access_token": "token of `+user+`"}`).Want(http.StatusNoContent)
		return s.admin(http.MethodPost, "/v1/users/"+user+"/sessions/"+made.ID+"/passes", `{"routes": ["`+route+`"]}`)
	}
	passFor("carol", "/api/acme/").Want(http.StatusBadRequest)
	for _, c := range []struct {
		user, route string
		want        int
	}{
		{"carol", "/api/other/", http.StatusOK}, {"carol", "/api/ops/", http.StatusOK},
		{"dan@example.com", "/api/ops/", http.StatusForbidden}, {"group:ops", "/api/ops/", http.StatusForbidden},
	} {
		s.get(testserver.Decode[madePass](passFor(c.user, c.route).Want(http.StatusCreated)).Pass, c.route).Want(c.want)
	}
	pass := testserver.Decode[madePass](passFor("carol", "/api/other/")).Pass
	wantHeaders(t, seen(t, s.get(pass, "/api/other/")).Header, "Authorization: Bearer token of carol")
	must(t, s.reload(strings.ReplaceAll(s.settings, ", app_passes: true", "")))
	s.get(pass, "/api/other/").Want(http.StatusForbidden)
}

func TestAPassAtAnMCPServer(t *testing.T) {
	t.Parallel()
	for name, rules := range map[string]string{"with rules": toolRules, "with none": ""} {
		t.Run(name, func(t *testing.T) {
			s := newToolSite(t, rules+"\nupstream: ${APP}")
			browser := s.signIn(alice)
			at := passesOf(seen(t, browser.Get(s.URL+"/page")))
			lister := &agent{toolSite: s, token: s.makePass(at, `{"routes": ["/mcp"], "tools": ["list_*"]}`).Pass}
			if got := lister.send(`{"jsonrpc":"2.0","id":1,"method":"tools/list"}`).Body; !strings.Contains(got, "list_repos") || strings.Contains(got, "delete_repo") {
				t.Errorf("the list is %s", got)
			}
			s.got()
			for _, tool := range []string{"delete_draft", "LIST_repos", "xlist_repos"} {
				if got := lister.callTool(tool, "{}"); !strings.Contains(got, "may not call") {
					t.Errorf("%s got %q", tool, got)
				}
			}
			lister.send("[" + toolCall("delete_draft", "{}") + "]").Want(http.StatusBadRequest)
			if got := s.got(); got != nil || lister.callTool("list_repos", "{}") != "the result" {
				t.Errorf("the server got %q", got)
			}
			if rules == "" {
				return
			}

			one, other := s.makePass(at, `{"name": "cleaner", "routes": ["/mcp"]}`), s.makePass(at, `{"routes": ["/mcp"]}`)
			a, b := &agent{toolSite: s, token: one.Pass}, &agent{toolSite: s, token: other.Pass}
			link := a.ask("delete_issue", "{}")
			wantPage(t, browser.Get(link), http.StatusOK, "Let <bdi>cleaner</bdi> make this call?")
			wantPage(t, browser.Get(s.URL+"/auth/account"), http.StatusOK, link)
			s.answer(s.guest, link, "allow", "Authorization: Bearer "+one.Pass)
			a.ask("delete_issue", "{}")
			s.answer(browser, link, "allow").Want(http.StatusSeeOther)
			waiting := b.ask("delete_issue", "{}")
			if got := a.callTool("delete_issue", "{}"); got != "the result" {
				t.Errorf("the approved call got %q", got)
			}
			a.ask("delete_issue", "{}")
			s.admin(http.MethodDelete, at+"/"+other.ID, "").Want(http.StatusNoContent)
			browser.Get(waiting).Want(http.StatusNotFound)
		})
	}
}

func TestAPassThatLacksAConnectionEndsNothing(t *testing.T) {
	t.Parallel()
	s := newServiceSite(t, "")
	pass := s.makePass(s.passes(), `{"routes": ["/api/acme/", "/mcp"]}`).Pass
	for _, path := range []string{"/api/acme/", "/mcp"} {
		reply := s.with(pass, http.MethodGet, path, "", testserver.PageLoad)
		wantPage(t, reply, http.StatusConflict, s.URL+"/auth/connect/acme")
	}
	s.connect("work", "")
	got := seen(t, s.call("/mcp", pass))
	if id := got.Header.Get("X-Forwarded-Client-Id"); !strings.HasPrefix(id, "pass:") {
		t.Errorf("the server is told of the client %q", id)
	}
	s.connect("personal", "")
	s.get(pass, "/api/acme/").Want(http.StatusConflict) // it has kept the first account that it used
}

const ownPasses = "passes: {routes: [/api/acme/, /mcp], max_lifetime: 45d}\n"

var shownPass = regexp.MustCompile(`<code id="code">([^<]+)`)

// askForPass sends the form, and follows it through the provider to its last page.
func (s *serviceSite) askForPass(fields string) testserver.Reply {
	s.Helper()
	page := s.browser.Get(s.URL + "/auth/passes").Want(http.StatusOK)
	sent := s.browser.Post(s.URL+"/auth/passes", fieldsOf(page.Body).Encode()+"&"+fields, testserver.PageLoad)
	if sent.Status != http.StatusFound {
		return sent
	}
	if to := sent.Header.Get("Location"); !strings.Contains(to, "prompt=login") {
		s.Errorf("the provider is not asked for a new authentication: %s", to)
	}
	return s.browser.Visit(sent.Header.Get("Location"), testserver.PageLoad)
}

func (s *serviceSite) ownPass(fields string) string {
	s.Helper()
	return html.UnescapeString(shownPass.FindStringSubmatch(s.askForPass("name=CI&" + fields).Want(http.StatusOK).Body)[1])
}

func TestAUsersOwnPass(t *testing.T) {
	t.Parallel()
	s := newServiceSite(t, ownPasses)
	s.connect("work", "")
	s.connect("home", "account=Personal")
	shown := s.askForPass("name=CI&routes=/api/acme/&account.acme=personal&expires_in=3888000")
	wantPage(t, shown, http.StatusOK, "for 45 days")
	pass := shownPass.FindStringSubmatch(shown.Body)[1]
	for _, again := range []testserver.Reply{s.browser.Get(shown.URL, testserver.PageLoad), s.browser.Get(s.URL + "/auth/account")} {
		if strings.Contains(again.Want(http.StatusOK).Body, "ccp_") {
			t.Errorf("%s shows the pass again", again.URL)
		}
	}
	s.browser.Post(s.URL+"/auth/logout", "").Want(http.StatusNoContent)
	s.wantAccount(s.get(pass, "/api/acme/"), "home")
	s.call("/mcp", pass).Want(http.StatusForbidden)
	listed := testserver.Decode[struct{ Sessions []struct{ ID string } }](s.admin(http.MethodGet, "/v1/users/oidc:alice/sessions", ""))
	s.admin(http.MethodPost, "/v1/users/oidc:alice/sessions/"+listed.Sessions[0].ID+"/passes", forAcme).Want(http.StatusBadRequest)

	for _, settings := range []string{"", "passes: {routes: [/mcp], max_lifetime: 45d}"} {
		must(t, s.reload(s.settings+settings))
		s.get(pass, "/api/acme/").Want(http.StatusForbidden)
	}
	must(t, s.reload(s.settings+ownPasses))
	s.get(pass, "/api/acme/").Want(http.StatusOK)
	s.admin(http.MethodDelete, "/v1/users/oidc:alice/sessions", "").Want(http.StatusNoContent)
	s.get(pass, "/api/acme/").Want(http.StatusUnauthorized)
}

func TestACookieAloneMakesNoPass(t *testing.T) {
	t.Parallel()
	s := newServiceSite(t, ownPasses)
	s.atProvider("thief", func() {
		wantPage(t, s.askForPass("name=CI&routes=/mcp"), http.StatusForbidden, "not the account that you began with")
	})
	s.browser.Post(s.URL+"/auth/passes", "name=CI&routes=/mcp", "Sec-Fetch-Site: cross-site").Want(http.StatusForbidden)
	if page := s.browser.Get(s.URL + "/auth/account").Body; strings.Contains(page, "revoke_pass") {
		t.Error("there is a pass")
	}
	must(t, s.reload(s.settings))
	if got := seen(t, s.browser.Get(s.URL+"/auth/passes")).URI; got != "/auth/passes" {
		t.Errorf("with passes off, the app got %q", got)
	}
}

func TestTheFormForAPassNamesWhatIsWrong(t *testing.T) {
	t.Parallel()
	s := newServiceSite(t, ownPasses)
	for fields, want := range map[string]string{
		"name=+&routes=/mcp":                       "name must be",
		"name=a%0Ab&routes=/mcp":                   "name must be",
		"name=%22%3E%3Cb%3E":                       "Choose at least one",
		"name=CI&routes=/api/other/":               "routes entry 1",
		"name=CI&routes=/mcp&expires_in=3888001":   "expires_in must be",
		"name=CI&routes=/mcp&expires_in=-1":        "expires_in must be",
		"name=CI&routes=/mcp&tools=list_.*":        "tools entry 1",
		"name=CI&routes=/mcp&account.acme=nothing": "accounts names an account",
	} {
		reply := s.askForPass(fields)
		wantPage(t, reply, http.StatusBadRequest, want)
		if strings.Contains(reply.Body, `"><b>`) {
			t.Error("the name is not kept as text")
		}
	}
	for range 50 {
		s.ownPass("routes=/mcp&tools=list_*,+get_issue")
	}
	wantPage(t, s.askForPass("name=CI&routes=/mcp"), http.StatusBadRequest, "50 passes")
}
