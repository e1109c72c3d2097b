package gateway_test

import (
	"encoding/base64"
	"html"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/serve"
	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

// clientOfAlice returns a new client, whose user has alice's browser.
func (s *serviceSite) clientOfAlice(path string) *mcpClient {
	c := s.newClient(path)
	c.browser = s.browser
	return c
}

// pick sends a page's form with the option at acme that has this text.
func (c *mcpClient) pick(page testserver.Reply, decision, text string) testserver.Reply {
	c.Helper()
	option := regexp.MustCompile(`<option value="(\w+)"[^>]*>[^<]*` + text).FindStringSubmatch(page.Body)
	if option == nil {
		c.Fatalf("the page offers no %q: %s", text, page.Body)
	}
	fields := fieldsOf(page.Body)
	fields.Set("decision", decision)
	fields.Set("account.acme", option[1])
	return c.browser.Post(c.URL+"/auth/mcp/consent", fields.Encode(), testserver.PageLoad)
}

func (c *mcpClient) tokensAfter(reply testserver.Reply) mcpTokens {
	c.Helper()
	return tokensIn(c.redeem(c.answerIn(c.follow(reply)).Get("code")))
}

// followAs is follow, while the provider takes the browser for subject on its way to connect.
func (s *serviceSite) followAs(c *mcpClient, reply testserver.Reply, subject string) testserver.Reply {
	for trips := 0; ; {
		next := reply.Header.Get("Location")
		if strings.HasPrefix(next, s.idp.URL) && strings.Contains(next, ".c") {
			s.atProvider(subject, func() { reply = c.browser.Get(next, testserver.PageLoad) })
			return c.follow(reply)
		}
		if trips++; next == "" || trips > 9 {
			s.Fatalf("the browser was not sent to connect: %s", reply.Body)
		}
		if strings.HasPrefix(next, "/") {
			next = s.URL + next
		}
		reply = c.browser.Get(next, testserver.PageLoad)
	}
}

func TestEachClientStaysWithItsAccount(t *testing.T) {
	t.Parallel()
	s := newServiceSite(t, "")
	s.connect("work", "")
	first, second, third := s.clientOfAlice("/mcp"), s.clientOfAlice("/mcp"), s.clientOfAlice("/mcp")
	atWork := first.authorize()
	atHome := second.tokensAfter(s.followAs(second, second.pick(second.ask(), "allow", "Connect another"), "home"))
	chosen := third.tokensAfter(third.pick(third.ask(), "allow", "home"))
	ofClient := s.makePass(passesOf(seen(t, s.call("/mcp", atHome.Access))), forAcme).Pass
	wantAll := func() {
		t.Helper()
		s.wantAccount(s.call("/mcp", atWork.Access), "work")
		s.wantAccount(s.call("/mcp", atHome.Access), "home")
		s.wantAccount(s.call("/mcp", chosen.Access), "home")
		s.wantAccount(s.get(ofClient, "/api/acme/"), "home")
		s.wantAccount(s.browser.Get(s.URL+"/api/acme/"), "work")
	}
	wantAll()
	s.connect("work", "")
	s.connect("home", "account=HOME")
	wantAll()
	s.admin(http.MethodPost, passesOf(seen(t, s.call("/mcp", atHome.Access))), `{"routes": ["/api/acme/"], "accounts": {"acme": ""}}`).Want(http.StatusBadRequest)

	// Asking for another, and getting one that is there already, adds none.
	again := s.clientOfAlice("/mcp")
	s.wantAccount(s.call("/mcp", again.tokensAfter(s.followAs(again, again.pick(again.ask(), "allow", "Connect another"), "work")).Access), "work")
	if listed := s.admin(http.MethodGet, "/v1/users/oidc:alice/tokens", "").Body; strings.Count(listed, `"provider"`) != 2 {
		t.Errorf("the connections are %s", listed)
	}

	s.connect("stranger", "account=home")
	s.get(ofClient, "/api/acme/").Want(http.StatusConflict)
	second.wantEnded("/mcp", atHome)
	wantOAuthError(t, third.refresh(chosen.Refresh), http.StatusBadRequest, "invalid_grant")
	s.wantAccount(s.call("/mcp", atWork.Access), "work")
	s.connect("stranger", "")
	first.wantEnded("/mcp", atWork)
}

func TestAUserWhoWasNotSignedInChoosesAfterwards(t *testing.T) {
	t.Parallel()
	s := newServiceSite(t, "")
	s.connect("work", "")
	s.connect("home", "account="+url.QueryEscape("<i>home"))
	c := s.newClient("/mcp")
	page := c.follow(c.decide(c.ask(), "allow"))
	wantPage(t, page, http.StatusOK, ">home (&lt;i&gt;home)<")
	wantPage(t, c.browser.Get(page.URL), http.StatusOK, "Continue as ") // a reload chooses nothing
	s.wantAccount(s.call("/mcp", c.tokensAfter(c.pick(page, "confirm", "home")).Access), "home")

	account := s.browser.Get(s.URL + "/auth/account").Body
	if strings.Count(account, "Disconnecting ends the access of <bdi>Agent") != 1 || strings.Contains(account, "<i>") {
		t.Errorf("the page is %s", account)
	}
	s.browser.Post(s.URL+"/auth/disconnect/acme", "account=%3CI%3Ehome").Want(http.StatusSeeOther)
	s.admin(http.MethodGet, "/v1/users/oidc:alice/tokens/acme?account=%3Ci%3Ehome", "").Want(http.StatusNotFound)
	s.admin(http.MethodGet, "/v1/users/oidc:alice/tokens/acme", "").Want(http.StatusOK)
	s.browser.Get(s.URL + "/auth/connect/acme?account=%0A").Want(http.StatusBadRequest)
}

var formAction = regexp.MustCompile(`<form[^>]* action="([^"]+)"`)

// paste sends the key form that is on a page.
func (s *serviceSite) paste(browser *testserver.Client, page testserver.Reply, fields string) testserver.Reply {
	s.Helper()
	wantPage(s.T, page, page.Status, `name="key"`)
	action := html.UnescapeString(formAction.FindStringSubmatch(page.Body)[1])
	return browser.Post(s.URL+action, fieldsOf(page.Body).Encode()+"&"+fields, testserver.PageLoad)
}

func TestAPastedKey(t *testing.T) {
	t.Parallel()
	s := newServiceSite(t, "")
	const form, key = "/auth/connect/keyed", "sk-the first key"
	page := s.browser.Visit(s.URL+"/api/keyed/tickets", testserver.PageLoad)
	wantPage(t, page, http.StatusOK, "Look under &lt;Settings&gt;.")
	for _, bad := range []string{"", "+%0A", "a%0D%0AX-Admin:+1", "a%00b", "%FF", strings.Repeat("k", 9000)} {
		wantPage(t, s.paste(s.browser, page, "key="+bad), http.StatusBadRequest, `id="problem"`)
	}
	s.guest.Post(s.URL+form, "key=k").Want(http.StatusUnauthorized)
	s.browser.Post(s.URL+form, "key=k", "Sec-Fetch-Site: cross-site").Want(http.StatusForbidden)
	s.browser.Post(s.URL+form+"?key=in-the-query", "").Want(http.StatusBadRequest)
	s.browser.Post(s.URL+"/auth/connect/acme", "key=k").Want(http.StatusMethodNotAllowed)
	wantHeaders(t, s.paste(s.browser, page, "key="+url.QueryEscape("\ufeff "+key+"\r\n")).Header, "Location: /api/keyed/tickets")

	got := seen(t, s.browser.Get(s.URL+"/api/keyed/tickets", "X_Api_Key: mine", "X-Version: 1", "Authorization: Basic bWU="))
	wantHeaders(t, got.Header, "X-Api-Key: "+key, "X-Version: 7")
	wantNoHeaders(t, got.Header, "Authorization", "X_api_key")
	wantHeaders(t, seen(t, s.browser.Get(s.URL+"/page", "X-Version: 1")).Header, "X-Version: 1")
	s.browser.Do(http.MethodTrace, s.URL+"/api/keyed/", "").Want(http.StatusMethodNotAllowed)

	pass := s.makePass(s.passes(), `{"routes": ["/api/keyed/"]}`).Pass
	wantHeaders(t, seen(t, s.guest.Get(s.URL+"/api/keyed/", "X-Api-Key: "+pass)).Header, "X-Api-Key: "+key)
	s.refuse(key, "")
	wantPage(t, s.with(pass, http.MethodGet, "/api/keyed/", "", testserver.PageLoad), http.StatusConflict, s.URL+form)
	s.admin(http.MethodGet, "/v1/users/oidc:alice/tokens/keyed", "").Want(http.StatusOK) // an agent cannot turn the key off
	s.browser.Get(s.URL + "/api/keyed/").Want(http.StatusConflict)
	s.called()
	s.get(pass, "/api/keyed/").Want(http.StatusConflict)
	s.admin(http.MethodGet, "/v1/users/oidc:alice/tokens/keyed", "").Want(http.StatusConflict)
	page = s.browser.Visit(s.URL+"/api/keyed/", testserver.PageLoad)
	account := s.browser.Get(s.URL + "/auth/account")
	wantPage(t, page, http.StatusOK, "has refused the key")
	wantPage(t, account, http.StatusOK, "Needs a new key")
	if n := s.called(); n != 0 || strings.Contains(page.Body+account.Body+s.logged(), key) {
		t.Errorf("the key was sent %d more times, or is on a page or in the log", n)
	}
	s.refuse("", "")
	s.paste(s.browser, page, "key=&retry=1").Want(http.StatusSeeOther)
	wantHeaders(t, seen(t, s.get(pass, "/api/keyed/")).Header, "X-Api-Key: "+key)
	s.browser.Post(s.URL+form, "key=the-second-key").Want(http.StatusSeeOther)
	wantHeaders(t, seen(t, s.get(pass, "/api/keyed/")).Header, "X-Api-Key: the-second-key")
}

func TestAKeyByLink(t *testing.T) {
	t.Parallel()
	s := newServiceSite(t, "")
	link := testserver.Decode[struct{ URL string }](s.admin(http.MethodPost, "/v1/connect?account=work", `{"provider": "keyed", "user": "carol"}`).Want(http.StatusOK))
	browser := testserver.NewClient(s)
	page := browser.Visit(link.URL, testserver.PageLoad)
	s.paste(testserver.NewClient(s), page, "key=a-strangers-key").Want(http.StatusBadRequest)
	code := shownPass.FindStringSubmatch(s.paste(browser, page, "key=carols-key").Want(http.StatusOK).Body)[1]
	s.admin(http.MethodPost, "/v1/connect/confirm", `{"code": "`+code+`", "user": "carol"}`).Want(http.StatusOK)
	s.admin(http.MethodGet, "/v1/users/carol/tokens/keyed", "").Want(http.StatusNotFound)
	wantPage(t, s.admin(http.MethodGet, "/v1/users/carol/tokens/keyed?account=Work", ""), http.StatusOK, "carols-key")
}

func TestOneServerWithTwoServices(t *testing.T) {
	t.Parallel()
	s := newServiceSite(t, "")
	encoded := func(key string) string { return base64.StdEncoding.EncodeToString([]byte(key)) }
	authorize := func(key string) (*mcpClient, mcpTokens) {
		c := s.clientOfAlice("/both")
		return c, c.tokensAfter(s.paste(c.browser, c.follow(c.decide(c.ask(), "allow")), "key="+key))
	}
	declining := s.clientOfAlice("/both")
	form := declining.follow(declining.decide(declining.ask(), "allow"))
	wantPage(t, declining.press(form, "Cancel"), http.StatusConflict, "Keyed is not connected")

	c, tokens := authorize("ada:first")
	reply := s.call("/both", tokens.Access, "X-Api-Key: mine")
	s.wantAccount(reply, "alice")
	wantHeaders(t, seen(t, reply).Header, "X-Api-Key: Basic "+encoded("ada:first"))

	// Whether or not the server says which it has refused, a refresh cures an OAuth token, and the key stays.
	for _, challenge := range []string{`Bearer realm="acme"`, "Bearer"} {
		s.refuse(seen(t, s.call("/both", tokens.Access)).Header.Get("Authorization"), challenge)
		s.wantAccount(s.call("/both", tokens.Access), "alice")
	}
	refreshes := s.idp.Refreshes()
	s.refuse(encoded("ada:first"), `Bearer realm="keyed"`)
	c.wantEnded("/both", tokens)
	if s.idp.Refreshes() != refreshes {
		t.Error("a refused key had another token refreshed")
	}
	c, tokens = authorize("ada:second")
	s.refuse(encoded("ada:second"), "Bearer")
	c.wantEnded("/both", tokens)
	s.admin(http.MethodGet, "/v1/users/oidc:alice/tokens/acme", "").Want(http.StatusOK)
}

func TestSettingsForTokensAndPassesThatCannotWork(t *testing.T) {
	t.Parallel()
	const providers = "allow: ['*']\nproviders: {a: {kind: key}, b: {kind: Key}}\n"
	const route = providers + "routes: [{path: /api/, upstream: 'http://127.0.0.1:9/', "
	for settings, want := range map[string]string{
		route + "token: [a, b]}]": `{X-b-Token: "{token.b}"}`,
		route + "token: [a, b], headers: {Authorization: '{token.a}'}}]": "say where that for b goes",
		route + "token: [a, a]}]":                                                                 "twice",
		route + "token: []}]":                                                                     "token is empty",
		route + "token: a, headers: {X-Key: '{token.b}'}}]":                                       "not under the route's token",
		route + "headers: {X-Key: '{token.a}'}}]":                                                 "not under the route's token",
		route + "token: a, headers: {X-User: '{email}'}}]":                                        "passes on no identity",
		route + "mcp: true, token: a, headers: {X: '{user} {token.a}'}}]":                         "no other placeholder",
		route + "app_passes: true}]":                                                              "counts nowhere else",
		route + "token: a}]\nheaders: {X-Key: '{token.a}'}":                                       "under the headers of the route",
		route + "token: a}]\npasses: {routes: [/api/]}":                                           "needs both keys",
		route + "token: a}]\npasses: {routes: [/app/], max_lifetime: 1d}":                         `"/app/" is not the path`,
		route + "token: a}]\nadmin_tokens: [{name: n, token: a token that is long, passes: [/]}]": `"/" is not the path`,
		"providers: {a: {kind: key, client_id: x}}":                                               "client_id is for OAuth",
		"providers: {a: {kind: keys}}":                                                            "kind must be oauth or key",
		"providers: {a: {instructions: x}}":                                                       "add kind: key",
	} {
		file := filepath.Join(t.TempDir(), "coatcheck.yaml")
		must(t, os.WriteFile(file, []byte(settings), 0o600))
		loaded, err := config.Load(&config.Settings{Config: file}, nil, []string{"COATCHECK_ISSUER=http://127.0.0.1:9", "COATCHECK_CLIENT_ID=app"})
		if err == nil {
			err = serve.CheckServing(loaded)
		}
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s\ngot %v, want %s", settings, err, want)
		}
	}
}
