package gateway_test

import (
	"encoding/json"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/oauth2"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

const (
	oneServer  = "routes: [{path: /mcp, upstream: '${APP}/rpc', mcp: true}]\n"
	twoServers = `
upstream: ${APP}
providers:
  acme: {issuer: "${IDP}", client_id: providertest, client_secret: providertest-secret, scopes: [tickets.read]}
routes:
  - {path: /mcp, upstream: "${APP}/rpc", mcp: true}
  - {path: /tickets/mcp, upstream: "${APP}/tickets", mcp: true, token: acme}
`
	loopbackRedirect = "http://127.0.0.1:9/callback"
	verifier         = "a-code-verifier-that-has-forty-three-letters"
)

// An mcpClient is an OAuth client, with the browser of its user. Nothing listens at its redirect address.
type mcpClient struct {
	*site
	browser *testserver.Client
	ID      string `json:"client_id"`
	Secret  string `json:"client_secret"`
	// params replace those of its authorization requests. An empty one is left out.
	params map[string]string
}

type mcpTokens struct {
	Access    string `json:"access_token"`
	Refresh   string `json:"refresh_token"`
	ExpiresIn int    `json:"expires_in"`
}

func (s *site) register(metadata map[string]any) testserver.Reply {
	body, err := json.Marshal(metadata)
	must(s, err)
	return s.guest.Do(http.MethodPost, s.URL+"/auth/mcp/register", string(body), "Content-Type: application/json")
}

func (s *site) clientOf(registered testserver.Reply) *mcpClient {
	s.Helper()
	c := testserver.Decode[mcpClient](registered.Want(http.StatusCreated))
	return s.clientWithID(c.ID, c.Secret)
}

func (s *site) clientWithID(id, secret string) *mcpClient {
	return &mcpClient{site: s, browser: testserver.NewClient(s), ID: id, Secret: secret, params: map[string]string{}}
}

// newClient registers a client of the server at path.
func (s *site) newClient(path string) *mcpClient {
	s.Helper()
	c := s.clientOf(s.register(map[string]any{"client_name": "Agent", "redirect_uris": []string{loopbackRedirect}}))
	c.params["resource"] = s.URL + path
	return c
}

func form(pairs ...string) url.Values {
	values := url.Values{}
	for i := 0; i < len(pairs); i += 2 {
		values.Set(pairs[i], pairs[i+1])
		if pairs[i+1] == "" {
			values.Del(pairs[i])
		}
	}
	return values
}

// ask opens the authorization endpoint.
func (c *mcpClient) ask() testserver.Reply {
	pairs := []string{
		"response_type", "code", "client_id", c.ID, "redirect_uri", loopbackRedirect, "state", "a state & more",
		"code_challenge", oauth2.S256ChallengeFromVerifier(verifier), "code_challenge_method", "S256",
	}
	for name, value := range c.params {
		pairs = append(pairs, name, value)
	}
	return c.browser.Get(c.URL+"/auth/mcp/authorize?"+form(pairs...).Encode(), testserver.PageLoad)
}

var consentID = regexp.MustCompile(`name="id" value="([^"]+)"`)

func (c *mcpClient) decide(page testserver.Reply, decision string, headers ...string) testserver.Reply {
	c.Helper()
	fields := fieldsOf(page.Want(http.StatusOK).Body)
	fields.Set("decision", decision)
	return c.browser.Post(c.URL+"/auth/mcp/consent", fields.Encode(), append(headers, testserver.PageLoad)...)
}

// follow goes on through our redirects and the provider's, and stops at a page or before the client's address.
func (c *mcpClient) follow(reply testserver.Reply) testserver.Reply {
	c.Helper()
	for range 12 {
		next := reply.Header.Get("Location")
		if strings.HasPrefix(next, "/") {
			next = c.URL + next
		}
		if !strings.HasPrefix(next, c.URL+"/") && !strings.HasPrefix(next, c.idp.URL+"/") {
			return reply
		}
		reply = c.browser.Get(next, testserver.PageLoad)
	}
	c.Fatal("the browser is in a loop")
	return reply
}

// answerIn returns what a redirect tells the client.
func (c *mcpClient) answerIn(reply testserver.Reply) url.Values {
	c.Helper()
	u, err := url.Parse(reply.Want(http.StatusFound).Header.Get("Location"))
	must(c, err)
	if u.Query().Get("iss") != c.URL || u.Query().Get("state") != "a state & more" {
		c.Fatalf("the answer is %s", u)
	}
	return u.Query()
}

func (c *mcpClient) code() string {
	c.Helper()
	reply := c.follow(c.decide(c.ask(), "allow"))
	if strings.Contains(reply.Body, "Continue as ") {
		reply = c.press(reply, "Continue")
	}
	return c.answerIn(reply).Get("code")
}

func (c *mcpClient) post(endpoint string, pairs ...string) testserver.Reply {
	return c.guest.Post(c.URL+"/auth/mcp/"+endpoint, form(append([]string{"client_id", c.ID, "client_secret", c.Secret}, pairs...)...).Encode())
}

func (c *mcpClient) redeem(code string, more ...string) testserver.Reply {
	return c.post("token", append([]string{"grant_type", "authorization_code", "code", code, "code_verifier", verifier}, more...)...)
}

func (c *mcpClient) refresh(token string, more ...string) testserver.Reply {
	return c.post("token", append([]string{"grant_type", "refresh_token", "refresh_token", token}, more...)...)
}

func (c *mcpClient) authorize() mcpTokens {
	c.Helper()
	return tokensIn(c.redeem(c.code()))
}

func tokensIn(r testserver.Reply) mcpTokens {
	return testserver.Decode[mcpTokens](r.Want(http.StatusOK))
}

func (s *site) call(path, token string, headers ...string) testserver.Reply {
	return s.guest.Do(http.MethodPost, s.URL+path, `{"jsonrpc":"2.0"}`, append(headers, "Authorization: Bearer "+token)...)
}

func wantOAuthError(t *testing.T, r testserver.Reply, status int, code string) {
	t.Helper()
	if got := testserver.Decode[struct{ Error string }](r.Want(status)).Error; got != code {
		t.Errorf("got %s, want %s", r.Body, code)
	}
}

// wantEnded checks that neither token counts.
func (c *mcpClient) wantEnded(path string, tokens mcpTokens) {
	c.Helper()
	wantOAuthError(c.T, c.call(path, tokens.Access), http.StatusUnauthorized, "invalid_token")
	wantOAuthError(c.T, c.refresh(tokens.Refresh), http.StatusBadRequest, "invalid_grant")
}

// wantPage checks that the browser is shown text, and sent nowhere.
func wantPage(t *testing.T, r testserver.Reply, status int, text string) {
	t.Helper()
	wantNoHeaders(t, r.Want(status).Header, "Location")
	if !strings.Contains(r.Body, text) {
		t.Errorf("the page lacks %q: %s", text, r.Body[max(0, strings.Index(r.Body, "<main")):])
	}
}
