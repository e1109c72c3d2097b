package bench

import (
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/oauth2"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/provider/providertest"
)

// withMCP starts a gateway whose route /mcp leads to the trivial upstream.
func (s *site) withMCP(storeURL string) gateway {
	file := configFile(s.b, "routes: [{path: /mcp, mcp: true}]")
	return s.coatcheck(storeURL, "--config", file)
}

var consentID = regexp.MustCompile(`name="id" value="([^"]+)"`)

// mcpClients has n users each authorize a client.
func (s *site) mcpClients(g gateway, n int) (clients []visitor) {
	const home, verifier = "http://127.0.0.1/callback", "verifier"
	type answer struct {
		ID    string `json:"client_id"`
		Token string `json:"access_token"`
	}
	for i := range n {
		user, browser := fmt.Sprintf("user-%07d", i), testserver.NewClient(s.b)
		s.idp.SetUser(providertest.User{Subject: user, Name: sample.Name, Email: user + "@example.com", EmailVerified: true})
		id := testserver.Decode[answer](browser.Do(http.MethodPost, g.at("/auth/mcp/register"), `{"client_name": "Agent", "redirect_uris": ["`+home+`"]}`)).ID
		page := browser.Get(g.at("/auth/mcp/authorize?response_type=code&code_challenge_method=S256&code_challenge=" +
			oauth2.S256ChallengeFromVerifier(verifier) + "&client_id=" + id + "&redirect_uri=" + home))
		reply := browser.Post(g.at("/auth/mcp/consent"), "decision=allow&id="+consentID.FindStringSubmatch(page.Want(http.StatusOK).Body)[1])
		for !strings.HasPrefix(reply.Header.Get("Location"), home) {
			reply = browser.Get(must(must(url.Parse(reply.URL)).Parse(reply.Header["Location"][0])).String())
		}
		code := must(url.Parse(reply.Header.Get("Location"))).Query().Get("code")
		granted := browser.Post(g.at("/auth/mcp/token"), "grant_type=authorization_code&code_verifier="+verifier+"&client_id="+id+"&code="+code)
		clients = append(clients, visitor{user, "Bearer " + testserver.Decode[answer](granted.Want(http.StatusOK)).Token})
	}
	return clients
}

// BenchmarkGatewayMCP sends both gateways the same GET, so that only the admission differs.
func BenchmarkGatewayMCP(b *testing.B) {
	s, redis := newSite(b, time.Hour), testserver.Redis(b).URL
	g := s.withMCP(redis)
	compare(row{work: "over HTTP: an MCP call through the proxy, Redis", peer: "our own proxy, with a cookie"},
		overHTTP(b, g.at("/mcp"), s.mcpClients(g, users)), s.pages(s.coatcheck(redis)))
}
