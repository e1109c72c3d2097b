package e2e

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/modelcontextprotocol/go-sdk/auth"
	"github.com/modelcontextprotocol/go-sdk/mcp"
	"github.com/modelcontextprotocol/go-sdk/oauthex"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

var linkToApprove = regexp.MustCompile(`http://[^\s"]+/auth/mcp/approve\?id=[\w.-]+`)

func TestBrowserDemoFrontsAnMCPServer(t *testing.T) {
	t.Parallel()
	addr, b := testserver.FreeAddr(t), newBrowser(t)
	demo := testserver.Run(t, addr, []string{"TMPDIR=" + t.TempDir()}, binary(t), "demo", "--listen", addr)
	callback := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "Back at the client") }))
	defer callback.Close()
	s := &mcpSite{deployment: &deployment{T: t, URL: demo.URL, guest: testserver.NewClient(t)}, callback: callback.URL + "/callback"}
	s.answerPages = `
		if (document.querySelector("#username") && document.readyState === "complete" && !window.answered) {
			window.answered = true;
			document.querySelector("button[type=submit]").click();
		}`

	b.visit(demo.URL)
	b.follow("button[type=submit]")
	b.awaitText("#user", "alice@example.com")
	if s.address = b.text(".mcp-address"); !strings.Contains(demo.Output(), "--url "+s.address+"\n") {
		t.Errorf("the page names %s, and the demo printed %q", s.address, demo.Output())
	}
	approve := func(answer, shown string) {
		t.Helper()
		link := linkToApprove.FindString(answer)
		if link == "" {
			t.Fatalf("a call that needs approval got %q", answer)
		}
		b.visit(link)
		b.awaitText("main", shown)
		b.inspect("approval")
		b.follow("[name=decision][value=allow]")
		b.wantText("h1", "Approved")
	}

	notes := 0
	for name := range typeScriptClients { // one for each revision
		c := s.newTypeScriptClient(name, b)
		c.wantCalls(1, "whoami", "You are alice@example.com.")
		approve(fmt.Sprint(c.ask("/call?tool=send_note&n=1").Errors), "send_note")
		notes++
		c.want("/call?tool=send_note&n=2", fmt.Sprintf("Sent note %d from alice@example.com: (no text)", notes))
	}

	session := s.connectToDemo(b)
	defer session.Close()
	list, err := session.ListTools(t.Context(), nil)
	must(t, err)
	var names []string
	for _, tool := range list.Tools {
		names = append(names, tool.Name)
	}
	if !slices.Equal(names, []string{"whoami", "send_note"}) {
		t.Errorf("the tools are %q", names)
	}
	call := func(tool string) string {
		t.Helper()
		result, err := session.CallTool(t.Context(), &mcp.CallToolParams{Name: tool, Arguments: map[string]string{"text": "Back at six"}})
		must(t, err)
		return result.Content[0].(*mcp.TextContent).Text
	}
	if got := call("export_all"); !strings.Contains(got, "You may not call") {
		t.Errorf("a denied tool said %q", got)
	}
	approve(call("send_note"), "Back at six")
	if got := call("send_note"); got != "Sent note 3 from alice@example.com: Back at six" {
		t.Errorf("an approved call got %q", got)
	}
}

// connectToDemo returns a session of the official Go client, which is authorized in b.
func (s *mcpSite) connectToDemo(b *browser) *mcp.ClientSession {
	s.Helper()
	handler, err := auth.NewAuthorizationCodeHandler(&auth.AuthorizationCodeHandlerConfig{
		DynamicClientRegistrationConfig: &auth.DynamicClientRegistrationConfig{
			Metadata: &oauthex.ClientRegistrationMetadata{ClientName: "Example Agent", RedirectURIs: []string{s.callback}},
		},
		AuthorizationCodeFetcher: func(_ context.Context, args *auth.AuthorizationArgs) (*auth.AuthorizationResult, error) {
			answer := s.approve(b, args.URL)
			return &auth.AuthorizationResult{Code: answer.Get("code"), State: answer.Get("state"), Iss: answer.Get("iss")}, nil
		},
	})
	must(s, err)
	session, err := mcp.NewClient(&mcp.Implementation{Name: "test"}, nil).
		Connect(s.Context(), &mcp.StreamableClientTransport{Endpoint: s.address, OAuthHandler: handler}, nil)
	must(s, err)
	return session
}
