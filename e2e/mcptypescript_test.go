package e2e

import (
	"fmt"
	"net/http"
	"path/filepath"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

// typeScriptClients has the official packages, and the revision of the protocol that each speaks.
var typeScriptClients = map[string]string{"sdk": "2025-11-25", "client": "2026-07-28"}

// A typeScriptClient is node/mcp-client.mjs.
type typeScriptClient struct {
	*mcpSite
	name, control string
	last          clientReport
}

type clientReport struct {
	Results, Errors []string
	// Authorizations are the addresses that it has ever wanted a browser to open.
	Authorizations []string
	AccessToken    string
	// AccessTokens is how many it has ever had.
	AccessTokens int
	// Elicited are the addresses that servers have asked it to show its user.
	Elicited []string
}

// newTypeScriptClient returns a client that ada has authorized in b.
func (s *mcpSite) newTypeScriptClient(name string, b *browser, options ...string) *typeScriptClient {
	s.Helper()
	return s.connectTypeScriptClient(name, typeScriptClients[name], b, options...)
}

// connectTypeScriptClient also takes the revision that the client and the server should agree on.
func (s *mcpSite) connectTypeScriptClient(name, revision string, b *browser, options ...string) *typeScriptClient {
	s.Helper()
	script, port := filepath.Join(testserver.NodeDir(s), "mcp-client.mjs"), strconv.Itoa(testserver.FreePort(s))
	args := append([]string{script, port, "@modelcontextprotocol/" + name, s.address, s.callback}, options...)
	process := testserver.Run(s, "127.0.0.1:"+port, nil, "node", args...)
	c := &typeScriptClient{mcpSite: s, name: name, control: process.URL}
	c.ask("/connect")
	c.authorize(b, 1)
	c.want("/connect", revision)
	return c
}

func (c *typeScriptClient) ask(action string) clientReport {
	c.Helper()
	c.last = testserver.Decode[clientReport](c.guest.Get(c.control + action).Want(http.StatusOK))
	return c.last
}

func (c *typeScriptClient) want(action string, results ...string) {
	c.Helper()
	if got := c.ask(action); !slices.Equal(got.Results, results) {
		c.Fatalf("%s, %s: got %q and the errors %q, want %q", c.name, action, got.Results, got.Errors, results)
	}
}

func (c *typeScriptClient) wantCalls(n int, tool, result string) {
	c.Helper()
	c.want(fmt.Sprintf("/call?tool=%s&n=%d", tool, n), slices.Repeat([]string{result}, n)...)
}

func (c *typeScriptClient) wantFailedCall() {
	c.Helper()
	c.want("/call?tool=get_profile&n=1")
}

func (c *typeScriptClient) wantAuthorizations(n int) {
	c.Helper()
	if got := len(c.last.Authorizations); got != n {
		c.Fatalf("%s has asked for %d authorizations, want %d. Its errors: %q", c.name, got, n, c.last.Errors)
	}
}

// authorize has ada approve the client's nth request, which must be its latest.
func (c *typeScriptClient) authorize(b *browser, n int) {
	c.Helper()
	c.wantAuthorizations(n)
	c.want("/finish?"+c.approve(b, c.last.Authorizations[n-1]).Encode(), "")
}

// awaitRefusal waits until its access token no longer counts.
func (c *typeScriptClient) awaitRefusal() {
	c.Helper()
	c.awaitStatus(http.StatusUnauthorized, c.address, "Authorization: Bearer "+c.last.AccessToken)
}

func TestMCPTypeScriptClientsStaySignedIn(t *testing.T) {
	t.Parallel()
	for name := range typeScriptClients {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			// The provider's tokens expire along the way too, and it ends a grant whose refresh token is used twice.
			s, b := newMCPSite(t, 8, "mcp: {token_lifetime: 2s}"), newBrowser(t)
			c := s.newTypeScriptClient(name, b)
			for range 10 {
				c.awaitRefusal()
				before := c.last.AccessTokens
				if c.wantCalls(10, "get_profile", adaProfile); c.last.AccessTokens == before {
					t.Fatal("the calls succeeded with no new token")
				}
			}
			if counts := s.provider.counts(); counts.Refreshes < 2 || counts.Refusals > 0 {
				t.Errorf("the provider saw %+v", counts)
			}

			s.store.Set(testserver.Refuse)
			c.wantFailedCall()
			time.Sleep(2 * time.Second) // its token expires during the outage
			c.wantFailedCall()
			s.store.Set(testserver.None)
			for _, r := range s.replicas {
				s.awaitStatus(http.StatusUnauthorized, r.URL+"/mcp", "Authorization: Bearer "+c.last.AccessToken)
			}
			c.wantCalls(10, "get_profile", adaProfile)
			c.wantAuthorizations(1)

			// The connection dies while the client is idle, so its next call begins with a refresh.
			c.awaitRefusal()
			s.endGrantAtService()
			s.awaitStatus(http.StatusConflict, s.connectionURL(), asAdmin)
			c.wantFailedCall()
			c.authorize(b, 2)
			c.wantCalls(1, "get_profile", adaProfile)
		})
	}
}

func TestMCPTypeScriptClientsAuthorizeAgain(t *testing.T) {
	t.Parallel()
	s, b := newMCPSite(t, 3600, "cookie_same_site: strict"), newBrowser(t)
	var clients []*typeScriptClient
	for name := range typeScriptClients {
		// The provider forgets the browser, so each client's sign-in has a sid of its own.
		b.deleteCookie(s.provider.URL, "_session")
		b.deleteCookie(s.provider.URL, "_session.legacy")
		c := s.newTypeScriptClient(name, b)
		clients = append(clients, c)
		c.wantCalls(1, "whoami", adaCalls)
		c.wantCalls(1, "get_profile", adaProfile)
		s.revokeTokenAtService()
		c.wantCalls(10, "get_profile", adaProfile)

		s.endGrantAtService()
		c.wantFailedCall()
		c.authorize(b, 2)
		c.wantCalls(10, "get_profile", adaProfile)
		if c.wantAuthorizations(2); c.last.AccessTokens != 2 {
			t.Errorf("%s has had %d tokens, want one for each authorization", name, c.last.AccessTokens)
		}
	}

	// The provider's tokens outlast the test, so only its back channel can tell us of this logout.
	other, ended := clients[0], clients[1]
	b.visit(s.provider.URL + "/session/end")
	b.follow("button[name=logout]")
	ended.awaitRefusal()
	ended.wantFailedCall()
	ended.wantAuthorizations(3)
	other.wantCalls(1, "whoami", adaCalls)
}

// oidc-provider gives all sign-ins from one browser one grant, and revoking any of its refresh tokens ends them all.
func TestMCPClientAndBrowserSignOutApart(t *testing.T) {
	t.Parallel()
	s, b := newMCPSite(t, 3, ""), newBrowser(t)
	signIn := func() {
		t.Helper()
		b.visit(s.URL + "/auth/login?rd=/auth/account")
		s.passProvider(b, s.URL+"/auth/account")
	}
	// After this, each session lasts only if the provider takes its refresh token.
	outliveProvidersTokens := func() { time.Sleep(3500 * time.Millisecond) }

	signIn()
	c := s.newTypeScriptClient("client", b)
	b.visit(s.URL + "/auth/logout")
	b.follow("#sign-out")
	b.wantText("h1", "Signed out")
	outliveProvidersTokens()
	c.wantCalls(1, "get_profile", adaProfile)

	signIn()
	b.visit(s.URL + "/auth/account")
	b.follow(`[aria-label^="Sign out @modelcontextprotocol/client"]`)
	c.wantFailedCall()
	outliveProvidersTokens()
	s.guest.Get(s.URL+"/auth/user", b.session(s.URL)).Want(http.StatusOK)
	if counts := s.provider.counts(); counts.Refreshes < 2 || counts.Refusals+counts.Revocations > 0 {
		t.Errorf("the provider saw %+v", counts)
	}
}
