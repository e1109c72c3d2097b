package e2e

import (
	"context"
	"testing"

	"github.com/modelcontextprotocol/go-sdk/auth"
	"github.com/modelcontextprotocol/go-sdk/mcp"
	"github.com/modelcontextprotocol/go-sdk/oauthex"
)

type goMCPClient struct {
	t              *testing.T
	session        *mcp.ClientSession
	authorizations int
}

func (s *mcpSite) newGoClient(b *browser) *goMCPClient {
	c := &goMCPClient{t: s.T}
	handler, err := auth.NewAuthorizationCodeHandler(&auth.AuthorizationCodeHandlerConfig{
		DynamicClientRegistrationConfig: &auth.DynamicClientRegistrationConfig{
			Metadata: &oauthex.ClientRegistrationMetadata{ClientName: "Go", RedirectURIs: []string{s.callback}},
		},
		AuthorizationCodeFetcher: func(_ context.Context, args *auth.AuthorizationArgs) (*auth.AuthorizationResult, error) {
			c.authorizations++
			answer := s.approve(b, args.URL)
			return &auth.AuthorizationResult{Code: answer.Get("code"), State: answer.Get("state"), Iss: answer.Get("iss")}, nil
		},
	})
	must(s, err)
	c.session, err = mcp.NewClient(&mcp.Implementation{Name: "test"}, nil).
		Connect(s.Context(), &mcp.StreamableClientTransport{Endpoint: s.address, OAuthHandler: handler}, nil)
	must(s, err)
	s.Cleanup(func() { c.session.Close() })
	return c
}

func (c *goMCPClient) listTools() (names []string) {
	for tool, err := range c.session.Tools(c.t.Context(), nil) {
		must(c.t, err)
		names = append(names, tool.Name)
	}
	return names
}

func (c *goMCPClient) callTool(name string, arguments jsonObject) string {
	result, err := c.session.CallTool(c.t.Context(), &mcp.CallToolParams{Name: name, Arguments: arguments})
	must(c.t, err)
	return result.Content[0].(*mcp.TextContent).Text
}

func TestMCPGoClient(t *testing.T) {
	t.Parallel()
	// This client refreshes ten seconds early, and so here before each call.
	s, b := newMCPSite(t, 3600, "mcp: {token_lifetime: 9s}"), newBrowser(t)
	c := s.newGoClient(b)
	wantCall := func(tool, want string, wantAuthorizations int) {
		t.Helper()
		if got := c.callTool(tool, jsonObject{}); got != want || c.authorizations != wantAuthorizations {
			t.Fatalf("%s said %s after %d authorizations, want %s after %d", tool, got, c.authorizations, want, wantAuthorizations)
		}
	}
	wantCall("whoami", adaCalls, 1)
	wantCall("get_profile", adaProfile, 1)
	s.endGrantAtService()
	wantCall("get_profile", adaProfile, 2)
}
