package gateway_test

import (
	"html"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"testing"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/provider/providertest"
)

var (
	formTag     = regexp.MustCompile(`(?s)<form.*?</form>`)
	hiddenField = regexp.MustCompile(`type="hidden" name="([^"]+)" value="([^"]*)"`)
)

// press follows the link with that text, or posts the form whose one button has it.
func (c *mcpClient) press(page testserver.Reply, text string) testserver.Reply {
	c.Helper()
	if link := regexp.MustCompile(`href="([^"]+)"[^>]*>` + text + `<`).FindStringSubmatch(page.Body); link != nil {
		return c.browser.Get(c.URL+strings.TrimPrefix(html.UnescapeString(link[1]), c.URL), testserver.PageLoad)
	}
	for _, tag := range formTag.FindAllString(page.Body, -1) {
		if strings.Contains(tag, ">"+text+"<") {
			return c.browser.Post(c.URL+"/auth/mcp/consent", fieldsOf(tag).Encode(), testserver.PageLoad)
		}
	}
	c.Fatalf("the page has no %q: %s", text, page.Body)
	return page
}

func fieldsOf(body string) url.Values {
	fields := url.Values{}
	for _, field := range hiddenField.FindAllStringSubmatch(body, -1) {
		fields.Set(field[1], html.UnescapeString(field[2]))
	}
	return fields
}

func (c *mcpClient) finish(page testserver.Reply, more string) testserver.Reply {
	return c.browser.Get(c.URL+"/auth/mcp/finish?id="+fieldsOf(page.Body).Get("id")+more, testserver.PageLoad)
}

func (c *mcpClient) signInAs(name string) {
	c.idp.SetUser(providertest.User{Subject: name, Email: name + "@example.com"})
	c.browser.Visit(c.URL + "/auth/login?rd=/auth/user").Want(http.StatusOK)
}

func (c *mcpClient) wantDenied(reply testserver.Reply, cause string) {
	c.Helper()
	if answer := c.answerIn(reply); answer.Get("error") != "access_denied" || !strings.Contains(answer.Get("error_description"), cause) {
		c.Errorf("the client was told %v, want %q", answer, cause)
	}
}

// wantUser redeems the code in reply, and checks whose it was.
func (c *mcpClient) wantUser(reply testserver.Reply, user string) {
	c.Helper()
	tokens := tokensIn(c.redeem(c.answerIn(reply).Get("code")))
	if got := c.call(strings.TrimPrefix(c.params["resource"], c.URL), tokens.Access).Want(http.StatusOK).Body; !strings.Contains(got, user) {
		c.Errorf("the server got %s, want %s", got, user)
	}
}

func TestASecondAllowMakesNoSecondGrant(t *testing.T) {
	s := newSite(t, oneServer)
	c := s.newClient("/mcp")
	page := c.ask()
	tokens := tokensIn(c.redeem(c.answerIn(c.follow(c.decide(page, "allow"))).Get("code")))
	for _, again := range []testserver.Reply{c.decide(page, "allow"), c.finish(page, ""), c.decide(page, "deny")} {
		wantPage(t, again, http.StatusOK, "Agent is connected")
	}
	s.call("/mcp", tokens.Access).Want(http.StatusOK)
	if got := s.admin(http.MethodGet, "/v1/users/oidc:alice/sessions", "").Body; strings.Count(got, `"client"`) != 1 {
		t.Errorf("want one client, got %s", got)
	}
	c.post("revoke", "token", tokens.Refresh).Want(http.StatusOK)
	wantPage(t, c.decide(page, "allow"), http.StatusOK, "has ended")
}

func TestACodeThatNeverArrivedIsSentAgainOnce(t *testing.T) {
	c := newSite(t, oneServer).newClient("/mcp")
	page := c.ask()
	lost := c.answerIn(c.follow(c.decide(page, "allow"))).Get("code")
	waiting := c.decide(page, "allow")
	wantPage(t, waiting, http.StatusOK, "has not connected yet")
	code := c.answerIn(c.press(waiting, "Send it again")).Get("code")
	wantOAuthError(t, c.redeem(lost), http.StatusBadRequest, "invalid_grant")
	tokensIn(c.redeem(code))
	wantPage(t, c.press(waiting, "Send it again"), http.StatusOK, "Agent is connected")
}

func TestCancelWithdrawsACodeAndCanBeClickedTwice(t *testing.T) {
	c := newSite(t, oneServer).newClient("/mcp")
	page := c.ask()
	code := c.answerIn(c.follow(c.decide(page, "allow"))).Get("code")
	c.wantDenied(c.decide(page, "deny"), "this client")
	wantOAuthError(t, c.redeem(code), http.StatusBadRequest, "invalid_grant")
	second := c.decide(page, "deny")
	wantPage(t, second, http.StatusOK, "Cancelled")
	c.wantDenied(c.press(second, "Tell it again"), "this client")
}

func TestReloadsInAnotherTabLoseNoAuthorization(t *testing.T) {
	c := newSite(t, oneServer).newClient("/mcp")
	allowed, cancelled, atProvider := c.ask(), c.ask(), c.decide(c.ask(), "allow")
	for range 20 {
		c.ask()
	}
	c.wantUser(c.follow(atProvider), "oidc:alice")
	c.wantDenied(c.decide(cancelled, "deny"), "this client")
	again := c.decide(allowed, "allow")
	wantPage(t, again, http.StatusOK, "did not count")
	c.wantUser(c.follow(c.decide(again, "allow")), "oidc:alice")
}

func TestTheClientHearsTheTrueCause(t *testing.T) {
	c := newSite(t, twoServers).newClient("/tickets/mcp")
	failWith := func(cause string) testserver.Reply {
		page := c.ask()
		c.decide(page, "allow")
		return c.finish(page, "&error="+cause)
	}
	c.wantDenied(failWith("sign_in_declined"), "declined to sign in")
	c.wantDenied(failWith("not_allowed"), "not allowed")
	declined := failWith("service_declined")
	wantPage(t, declined, http.StatusConflict, "Connect acme")
	c.wantDenied(c.press(declined, "Cancel"), "declined to connect")

	c = newSite(t, "routes: [{path: /mcp, upstream: '${APP}', mcp: true, allow: [bob@example.com]}]").newClient("/mcp")
	refused := c.follow(c.decide(c.ask(), "allow"))
	wantPage(t, refused, http.StatusForbidden, "alice@example.com")
	c.wantDenied(c.press(refused, "Cancel"), "not allowed")
}

func TestABrowserThatOpensAnAppIsToldWhatHappened(t *testing.T) {
	s := newSite(t, oneServer)
	c := s.clientOf(s.register(map[string]any{"client_name": "Agent", "redirect_uris": []string{"cursor://app/cb"}}))
	c.params["redirect_uri"] = "cursor://app/cb"
	const navigate = "Sec-Fetch-Mode: navigate"
	reply := c.decide(c.ask(), "allow")
	for reply.Header.Get("Location") != "" {
		next := reply.Header.Get("Location")
		if strings.HasPrefix(next, "/") {
			next = s.URL + next
		}
		reply = c.browser.Get(next, testserver.PageLoad, navigate)
	}
	wantPage(t, reply, http.StatusOK, "You allowed")
	wantPage(t, reply, http.StatusOK, `href="cursor://app/cb?code=`)
	opened, err := url.Parse(strings.TrimPrefix(reply.Header.Get("Refresh"), "0;url="))
	must(t, err)
	tokensIn(c.redeem(opened.Query().Get("code")))
	wantPage(t, c.decide(c.ask(), "deny", navigate), http.StatusOK, `href="cursor://app/cb?error=`)
}

func TestTheConsentPageMovesToThePublicLoopbackName(t *testing.T) {
	s := newSite(t, oneServer)
	moved := s.guest.Get(strings.Replace(s.URL, "127.0.0.1", "localhost", 1)+"/auth/mcp/authorize?client_id=a", testserver.PageLoad)
	if got := moved.Want(http.StatusFound).Header.Get("Location"); !strings.HasPrefix(got, s.URL+"/auth/mcp/authorize?client_id=a") {
		t.Errorf("the browser went to %s", got)
	}
}

func TestANewScopeIsAskedForOnce(t *testing.T) {
	s := newSite(t, twoServers)
	c := s.newClient("/tickets/mcp")
	c.authorize()
	must(t, s.reload(strings.Replace(twoServers, "[tickets.read]", "[tickets.read, tickets.write]", 1)+"allow: ['*']"))
	trips, grants := 0, "tickets.read"
	s.idp.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if query := r.URL.Query(); strings.Contains(query.Get("scope"), "tickets.write") {
			trips++
			query.Set("scope", "openid "+grants)
			r.URL.RawQuery = query.Encode()
		}
		next.ServeHTTP(w, r)
	})
	c.authorize() // the service withholds it
	grants = "tickets.read https://api.example/Tickets.Write"
	c.authorize()
	c.authorize()
	if trips != 2 {
		t.Errorf("the user went to the service %d times, want 2", trips)
	}
}

func TestTheUserSeesWhichAccountsTheClientGets(t *testing.T) {
	s := newSite(t, twoServers)
	c := s.newClient("/tickets/mcp")
	c.wantUser(c.follow(c.decide(c.ask(), "allow")), "oidc:alice") // she has just signed in and connected

	confirm := c.follow(c.decide(c.ask(), "allow"))
	wantPage(t, confirm, http.StatusOK, "selected>alice@example.com<")
	c.wantUser(c.press(confirm, "Continue"), "oidc:alice")

	c.signInAs("alice")
	page := c.ask()
	wantPage(t, page, http.StatusOK, "selected>alice@example.com<")
	c.wantUser(c.follow(c.decide(page, "allow")), "oidc:alice")
}

func TestAConsentPageActsOnlyForTheUserThatItNamed(t *testing.T) {
	s := newSite(t, oneServer)
	c := s.newClient("/mcp")
	asGuest := c.ask()
	c.signInAs("eve")
	asEve := c.ask()
	wantPage(t, asEve, http.StatusOK, "eve@example.com")

	s.idp.SetUser(providertest.User{Subject: "bob", Email: "bob@example.com"}) // at the provider only
	for _, decision := range []string{"allow", "switch"} {
		confirm := c.follow(c.decide(c.ask(), decision))
		wantPage(t, confirm, http.StatusOK, "Continue as bob@example.com?")
		c.wantUser(c.press(confirm, "Continue"), "oidc:bob")
	}

	c.signInAs("bob")
	for _, stale := range []testserver.Reply{asGuest, asEve} {
		again := c.decide(stale, "allow")
		wantPage(t, again, http.StatusOK, "Someone has signed in since")
		wantPage(t, again, http.StatusOK, "bob@example.com")
	}
	wantPage(t, c.follow(c.decide(c.ask(), "switch")), http.StatusOK, "Continue as bob@example.com?")
}
