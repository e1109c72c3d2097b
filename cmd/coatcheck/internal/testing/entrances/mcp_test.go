package entrances

import (
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/oauth2"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

type mcpClient struct {
	site    *site
	ID      string `json:"client_id"`
	Access  string `json:"access_token"`
	Refresh string `json:"refresh_token"`
}

var consentID = regexp.MustCompile(`name="id" value="([^"]+)"`)

// mcpRedirect is the clients' redirect address, which is never visited.
const mcpRedirect = "http://127.0.0.1:9/callback"

// An authorization is one that alice has allowed. Next is where her browser goes next.
type authorization struct {
	client   mcpClient
	browser  *testserver.Client
	verifier string
	next     *url.URL
}

// beginAuthorization registers a client, and follows its authorization up to an address that has stopAt.
func (s *site) beginAuthorization(stopAt string) authorization {
	registered := s.client.Do(http.MethodPost, s.url+"/auth/mcp/register", `{"redirect_uris": ["`+mcpRedirect+`"]}`, "Content-Type: application/json")
	c := testserver.Decode[mcpClient](registered.Want(http.StatusCreated))
	c.site = s

	browser, verifier := testserver.NewClient(s), oauth2.GenerateVerifier()
	request := url.Values{
		"response_type": {"code"}, "client_id": {c.ID}, "redirect_uri": {mcpRedirect}, "resource": {s.url + "/mcp"},
		"code_challenge": {oauth2.S256ChallengeFromVerifier(verifier)}, "code_challenge_method": {"S256"},
	}
	page := browser.Get(s.url+"/auth/mcp/authorize?"+request.Encode(), testserver.PageLoad).Want(http.StatusOK)
	reply := browser.Post(s.url+"/auth/mcp/consent", "decision=allow&id="+consentID.FindStringSubmatch(page.Body)[1], testserver.PageLoad)
	next := location(s, reply)
	for !strings.Contains(next.String(), stopAt) {
		next = location(s, browser.Get(next.String(), testserver.PageLoad))
	}
	return authorization{c, browser, verifier, next}
}

func (a authorization) redeem() testserver.Reply {
	return a.client.post("token", "grant_type=authorization_code&code_verifier="+a.verifier+"&code="+a.next.Query().Get("code"))
}

func (s *site) authorizeMCPClient() mcpClient {
	a := s.beginAuthorization(mcpRedirect)
	tokens := testserver.Decode[mcpClient](a.redeem().Want(http.StatusOK))
	a.client.Access, a.client.Refresh = tokens.Access, tokens.Refresh
	return a.client
}

func location(t testing.TB, reply testserver.Reply) *url.URL {
	if reply.Header.Get("Location") == "" {
		reply.Want(http.StatusFound)
	}
	from, err := url.Parse(reply.URL)
	must(t, err)
	to, err := from.Parse(reply.Header.Get("Location"))
	must(t, err)
	return to
}

func (c mcpClient) post(endpoint, form string) testserver.Reply {
	return c.site.client.Post(c.site.url+"/auth/mcp/"+endpoint, form+"&client_id="+c.ID)
}

func TestARefreshWhereTheProviderIsUnknownEndsNothing(t *testing.T) {
	t.Parallel()
	s := newSite(t, settings{})
	c := s.authorizeMCPClient()
	refresh := "grant_type=refresh_token&refresh_token=" + c.Refresh
	s.reload(settings{provider: "other"})
	c.post("token", refresh).Want(http.StatusServiceUnavailable) // at invalid_grant, a client drops its tokens
	s.reload(settings{})
	c.post("token", refresh).Want(http.StatusOK)
}
