package gateway_test

import (
	"net/http"
	"regexp"
	"strings"
	"testing"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

func TestTheAccountPageTellsTwoClientsOfOneNameApart(t *testing.T) {
	t.Parallel()
	s := newSite(t, twoServers)
	for _, path := range []string{"/mcp", "/tickets/mcp"} {
		c := s.clientOf(s.register(map[string]any{"client_name": "Claude Code", "redirect_uris": []string{loopbackRedirect}}))
		c.params["resource"] = s.URL + path
		c.authorize()
	}
	page := s.signIn(alice).Get(s.URL+"/auth/account", testserver.PageLoad).Want(http.StatusOK).Body
	for text, times := range map[string]int{
		"Server: " + s.URL + "/mcp<": 1, "Server: " + s.URL + "/tickets/mcp<": 1, "Uses your account at acme": 1,
		"name only claimed": 2, "Allowed ": 2, "Disconnecting ends the access of <bdi>Claude Code<": 1,
	} {
		if got := strings.Count(page, text); got != times {
			t.Errorf("the page has %q %d times, want %d", text, got, times)
		}
	}
}

func TestPagesNameTheSiteAndItsProvidersInOrder(t *testing.T) {
	t.Parallel()
	s := newSite(t, `
upstream: ${APP}
site_name: Acme <Tools>
provider_title: Staff
providers:
  zeta: {issuer: "${IDP}", client_id: a, sign_in: true, title: Partners}
  github: {preset: github, client_id: a, client_secret: b, sign_in: true}
  alpha: {issuer: "${IDP}", client_id: a, sign_in: true}
`)
	page := s.guest.Get(s.URL+"/auth/login", testserver.PageLoad).Want(http.StatusOK).Body
	var titles []string
	for _, button := range regexp.MustCompile(`Continue with (\w+)`).FindAllStringSubmatch(page, -1) {
		titles = append(titles, button[1])
	}
	if got := strings.Join(titles, " "); got != "Staff Partners GitHub alpha" {
		t.Errorf("the page lists %s", got)
	}
	refusal := s.guest.Post(s.URL+"/form", "a=b", testserver.PageLoad, "Referer: "+s.URL+"/edit").Want(http.StatusUnauthorized).Body
	if !strings.Contains(page, "Acme &lt;Tools&gt;") || !strings.Contains(refusal, "Acme &lt;Tools&gt;") {
		t.Error("a page lacks the site's name")
	}
	if !strings.Contains(refusal, "%2Fedit") {
		t.Error("signing in after a form does not lead back to its page")
	}
}
