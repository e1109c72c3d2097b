package gateway_test

import (
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

func TestConsentComesFirstAndNamesWhatIsAsked(t *testing.T) {
	s := newSite(t, twoServers)
	s.idp.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.URL.Path != "/.well-known/openid-configuration" { // the page's list of powers depends on it
			t.Errorf("the provider got %s before consent", r.URL.Path)
		}
		next.ServeHTTP(w, r)
	})
	c := s.clientOf(s.register(map[string]any{"client_name": "<script>\u202eAgent\n</script>", "redirect_uris": []string{"https://agent.example/cb?a=<b>"}}))
	c.params = map[string]string{"redirect_uri": "https://agent.example/cb?a=<b>", "resource": s.URL + "/tickets/mcp"}
	page := c.ask()
	for _, text := range []string{"&lt;script&gt;Agent &lt;/script&gt;", "agent.example", s.URL + "/tickets/mcp", "acme", "tickets.read", `name="decision" value="allow"`} {
		wantPage(t, page, http.StatusOK, text)
	}
	// Chromium would apply a form-action to each redirect after the form, and so stop the last.
	if policy := page.Header.Get("Content-Security-Policy"); !strings.Contains(policy, "frame-ancestors 'none'") || strings.Contains(policy, "form-action") {
		t.Errorf("the policy is %s", policy)
	}

	wantPage(t, c.decide(page, "allow", "Sec-Fetch-Site: same-site"), http.StatusForbidden, "another site")
	wantPage(t, c.decide(page, "allow", "Origin: https://elsewhere.example"), http.StatusForbidden, "another site")
	wantPage(t, s.clientWithID(c.ID, "").decide(page, "allow"), http.StatusOK, "another browser")
	if answer := c.answerIn(c.decide(page, "deny")); answer.Get("error") != "access_denied" || answer.Get("a") != "<b>" {
		t.Errorf("the client was told %v", answer)
	}
	wantPage(t, c.decide(page, "allow"), http.StatusOK, "You cancelled this request")
}

func TestSigningInIsNoConsent(t *testing.T) {
	s := newSite(t, oneServer)
	c := s.newClient("/mcp")
	finish := "/auth/mcp/finish?id=" + consentID.FindStringSubmatch(c.ask().Body)[1]
	wantPage(t, c.follow(c.browser.Get(s.URL+"/auth/login?rd="+url.QueryEscape(finish), testserver.PageLoad)), http.StatusOK, "did not count")
	if got := s.admin(http.MethodGet, "/v1/users/oidc:alice/sessions", "").Body; strings.Count(got, `"id"`) != 1 || strings.Contains(got, `"client"`) {
		t.Errorf("want the browser's session and none of a client, got %s", got)
	}
}

func TestDecliningAtAProviderIsToldToTheClient(t *testing.T) {
	for _, trip := range []int{1, 2} {
		s := newSite(t, twoServers)
		c, trips := s.newClient("/tickets/mcp"), 0
		s.idp.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			if r.URL.Path == "/authorize" {
				if trips++; trips == trip {
					r.PostForm.Set("deny", "1")
				}
			}
			next.ServeHTTP(w, r)
		})
		reply := c.follow(c.decide(c.ask(), "allow"))
		if reply.Header.Get("Location") == "" {
			wantPage(t, reply, http.StatusConflict, "Connect acme")
			reply = c.press(reply, "Cancel")
		}
		if answer := c.answerIn(reply); answer.Get("error") != "access_denied" {
			t.Errorf("trip %d: the client was told %v", trip, answer)
		}
	}
}

func TestABadClientOrRedirectGetsAPage(t *testing.T) {
	s := newSite(t, oneServer)
	id := s.newClient("/mcp").ID
	for _, params := range []map[string]string{
		{"client_id": ""}, {"client_id": "nobody"}, {"client_id": id[:len(id)-2]}, {"client_id": id + "\n"}, {"client_id": strings.Repeat(id, 20)},
		{"client_id": "http://127.0.0.1/client.json"}, {"client_id": "https://127.0.0.1/"}, {"client_id": "https://127.0.0.1/a/../b"},
		{"redirect_uri": ""}, {"redirect_uri": loopbackRedirect + "/"}, {"redirect_uri": loopbackRedirect + "?a"}, {"redirect_uri": loopbackRedirect + "#a"},
		{"redirect_uri": "http://127.0.0.1:9@elsewhere.example/callback"}, {"redirect_uri": "https://elsewhere.example/callback"},
		{"redirect_uri": "http://127.0.0.1.elsewhere.example/callback"}, {"state": strings.Repeat("s", 3000)},
	} {
		c := s.clientWithID(id, "")
		c.params = params
		wantPage(t, c.ask(), http.StatusBadRequest, "cannot connect")
	}
}

func TestABadRequestGoesBackToItsClient(t *testing.T) {
	s := newSite(t, twoServers)
	for _, bad := range []struct{ name, value, want string }{
		{"response_type", "token", "unsupported_response_type"},
		{"code_challenge", "", "invalid_request"}, {"code_challenge", "short", "invalid_request"},
		{"code_challenge_method", "plain", "invalid_request"}, {"code_challenge_method", "", "invalid_request"},
		{"resource", "https://elsewhere.example", "invalid_target"}, {"resource", s.URL + "/mcpx", "invalid_target"},
		{"resource", s.URL + "/mcp/../page", "invalid_target"}, {"resource", "https://elsewhere.example/mcp", "invalid_target"},
	} {
		c := s.newClient("/mcp")
		c.params[bad.name] = bad.value
		if got := c.answerIn(c.ask()).Get("error"); got != bad.want {
			t.Errorf("%s=%s: got %s, want %s", bad.name, bad.value, got, bad.want)
		}
	}
}

func TestTheHabitsOfRealClients(t *testing.T) {
	s := newSite(t, oneServer)
	cursor := []string{"cursor://anysphere.cursor-mcp/oauth/callback", "https://www.cursor.example/callback", "http://localhost:8787/callback"}
	for name, habit := range map[string]struct {
		registers []string
		uses      string
		params    map[string]string
	}{
		"no port at first":      {registers: []string{"http://localhost/callback"}, uses: "http://localhost:51234/callback"},
		"another port":          {registers: []string{"http://127.0.0.1:33418/"}, uses: "http://127.0.0.1:59656/"},
		"IPv6":                  {registers: []string{"http://[::1]/cb"}, uses: "http://[::1]:4000/cb"},
		"its own scheme":        {registers: cursor, uses: cursor[0]},
		"its web address":       {registers: cursor, uses: cursor[1]},
		"a scheme with no host": {registers: []string{"com.example.app:/callback"}, uses: "com.example.app:/callback"},
		"a final slash":         {registers: cursor, uses: cursor[2], params: map[string]string{"resource": s.URL + "/mcp/"}},
		"a query":               {registers: cursor, uses: cursor[2], params: map[string]string{"resource": strings.ToUpper(s.URL) + "/mcp?team=1"}},
		"a scope of its own":    {registers: cursor, uses: cursor[2], params: map[string]string{"scope": "claudeai offline_access"}},
	} {
		t.Log(name)
		c := s.clientOf(s.register(map[string]any{"redirect_uris": habit.registers, "logo_uri": "x", "application_type": "native"}))
		maps.Copy(c.params, habit.params)
		c.params["redirect_uri"] = habit.uses
		back := c.follow(c.decide(c.ask(), "allow"))
		if !strings.HasPrefix(back.Header.Get("Location"), habit.uses+"?") {
			t.Errorf("the browser went to %s", back.Header.Get("Location"))
		}
		tokens := tokensIn(c.redeem(c.answerIn(back).Get("code"), "redirect_uri", habit.uses, "resource", habit.params["resource"]))
		s.call("/mcp", tokensIn(c.refresh(tokens.Refresh)).Access).Want(http.StatusOK)
	}
}

func TestARegistrationIsRefusedWithItsCause(t *testing.T) {
	s := newSite(t, oneServer)
	for _, address := range []string{
		"javascript:alert(1)", "JavaScript://x/%0aalert(1)", "data:text/html,x", "file:///etc/passwd", " javascript://x", "view-source://x",
		"http://agent.example/cb", "https:///cb", "/cb", "", "https://agent.example/cb#x", `https://a.example\@b.example/`, "https://аgent.example/",
	} {
		wantOAuthError(t, s.register(map[string]any{"redirect_uris": []string{loopbackRedirect, address}}), http.StatusBadRequest, "invalid_redirect_uri")
	}
	wantOAuthError(t, s.register(map[string]any{}), http.StatusBadRequest, "invalid_redirect_uri")
	wantOAuthError(t, s.register(map[string]any{"redirect_uris": loopbackRedirect}), http.StatusBadRequest, "invalid_client_metadata")
	wantOAuthError(t, s.register(map[string]any{"client_name": strings.Repeat("x", 65<<10)}), http.StatusBadRequest, "invalid_client_metadata")

	// The largest registration still fits in an authorization.
	most := []string{loopbackRedirect}
	for i := range 19 {
		most = append(most, fmt.Sprint("https://agent.example/", i))
	}
	s.clientOf(s.register(map[string]any{"client_name": strings.Repeat("🧥", 99), "redirect_uris": most, "token_endpoint_auth_method": "client_secret_post"})).authorize()
}

func TestAClientThatAsksForASecretMustShowIt(t *testing.T) {
	s := newSite(t, oneServer)
	registered := s.register(map[string]any{"redirect_uris": []string{loopbackRedirect}, "token_endpoint_auth_method": "client_secret_basic"})
	if !strings.Contains(registered.Body, `"client_secret_expires_at":0`) {
		t.Errorf("the secret expires: %s", registered.Body)
	}
	c := s.clientOf(registered)
	tokens := c.authorize()
	for _, secret := range []string{"", c.Secret + "x"} {
		wantOAuthError(t, c.refresh(tokens.Refresh, "client_secret", secret), http.StatusUnauthorized, "invalid_client")
		wantOAuthError(t, c.post("revoke", "token", tokens.Refresh, "client_secret", secret), http.StatusUnauthorized, "invalid_client")
	}
	inHeader := strings.Replace(s.URL, "://", "://"+c.ID+":"+c.Secret+"@", 1)
	tokensIn(s.guest.Post(inHeader+"/auth/mcp/token", form("grant_type", "refresh_token", "refresh_token", tokens.Refresh).Encode()))
}

func TestSettingsLimitClientsAndRedirects(t *testing.T) {
	s := newSite(t, oneServer+`mcp: {redirect_hosts: ["*.Agent.example", "cursor:"]}`)
	wantOAuthError(t, s.register(map[string]any{"redirect_uris": []string{loopbackRedirect}}), http.StatusBadRequest, "invalid_redirect_uri")
	addresses := map[string]int{
		loopbackRedirect: http.StatusBadRequest, "https://evilagent.example/": http.StatusBadRequest, "vscode://a.agent.example/": http.StatusBadRequest,
		"cursor://x/cb": http.StatusOK, "https://a.agent.example/": http.StatusOK,
	}
	var c *mcpClient
	for address, status := range addresses {
		c = s.clientOf(s.register(map[string]any{"redirect_uris": []string{"cursor://x/cb", address}}))
		c.params["redirect_uri"] = address
		c.ask().Want(status)
	}
	c.params["redirect_uri"] = "cursor://x/cb"
	tokens := c.authorize()

	must(t, s.reload(oneServer+"allow: ['*']\nmcp: {clients: [agent.example]}"))
	wantPage(t, c.ask(), http.StatusBadRequest, "not among the clients")
	wantPage(t, s.clientWithID("https://127.0.0.1/client.json", "").ask(), http.StatusBadRequest, "not among the clients")
	wantOAuthError(t, c.refresh(tokens.Refresh), http.StatusUnauthorized, "invalid_client")
	s.register(map[string]any{"redirect_uris": []string{loopbackRedirect}}).Want(http.StatusBadRequest)
}

func TestAbandonedAuthorizationsDoNotFillTheCookieHeader(t *testing.T) {
	s := newSite(t, oneServer)
	c := s.newClient("/mcp")
	for range 30 {
		c.ask()
	}
	first, second := c.ask(), c.ask()
	if size := len(c.browser.Cookies(s.URL)); size > 4500 {
		t.Errorf("the cookies take %d bytes", size)
	}
	for _, page := range []testserver.Reply{first, second} {
		tokensIn(c.redeem(c.answerIn(c.follow(c.decide(page, "allow"))).Get("code")))
	}
}

func TestABadRequestLeadsToNoSiteThatAStrangerChose(t *testing.T) {
	s := newSite(t, oneServer)
	ask := func(address string) testserver.Reply {
		c := s.clientOf(s.register(map[string]any{"redirect_uris": []string{address}}))
		c.params["redirect_uri"], c.params["response_type"] = address, "token"
		return c.ask()
	}
	for _, address := range []string{"https://agent.example/cb", "agent://cb"} {
		wantPage(t, ask(address), http.StatusBadRequest, "response_type must be code")
	}
	must(t, s.reload(oneServer+"allow: ['*']\nmcp: {redirect_hosts: [agent.example]}"))
	if got := ask("https://agent.example/cb").Header.Get("Location"); !strings.HasPrefix(got, "https://agent.example/cb?error=unsupported_response_type") {
		t.Errorf("a listed host was sent %q", got)
	}
}

func TestAFailingConnectionEndsNoClientAndAuthorizingAgainReplacesIt(t *testing.T) {
	s := newSite(t, twoServers)
	first := s.newClient("/tickets/mcp").authorize()
	s.admin(http.MethodPut, "/v1/users/oidc:alice/tokens/acme", `{"refresh_token": "throttled"}`).Want(http.StatusNoContent)
	s.idp.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.PostFormValue("refresh_token") == "throttled" {
			http.Error(w, `{"error":"access_denied","error_description":"Rate limit exceeded"}`, http.StatusBadRequest)
			return
		}
		next.ServeHTTP(w, r)
	})
	s.call("/tickets/mcp", first.Access).Want(http.StatusServiceUnavailable)
	second := s.newClient("/tickets/mcp").authorize()
	s.call("/tickets/mcp", second.Access).Want(http.StatusOK)
	s.call("/tickets/mcp", first.Access).Want(http.StatusOK)
}
