package e2e

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/modelcontextprotocol/go-sdk/mcp"
	"golang.org/x/oauth2"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

const (
	adasKey = "acme-key-of-ada"
	// giteaSession is the name of Gitea's cookie.
	giteaSession = "i_like_gitea"
)

// startTwoServiceServer returns the address of an MCP server that calls Gitea with a token, and a help desk with a key.
func startTwoServiceServer(d *deployment, g *gitea) string {
	desk := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("X-Api-Key") != adasKey {
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		_, _ = io.WriteString(w, `{"open": "Ada's ticket"}`)
	}))
	d.Cleanup(desk.Close)

	server := mcp.NewServer(&mcp.Implementation{Name: "two services"}, nil)
	// Each tool hands one header on to a service, and returns one field of the answer.
	addTool := func(name, method, address, header, field string) {
		mcp.AddTool(server, &mcp.Tool{Name: name}, func(_ context.Context, call *mcp.CallToolRequest, _ jsonObject) (*mcp.CallToolResult, any, error) {
			reply := d.guest.Do(method, address, string(call.Params.Arguments), "Content-Type: application/json", header+": "+call.Extra.Header.Get(header))
			if reply.Status/100 != 2 {
				return nil, nil, fmt.Errorf("the service answered %d", reply.Status)
			}
			text := fmt.Sprint(testserver.Decode[jsonObject](reply)[field])
			return &mcp.CallToolResult{Content: []mcp.Content{&mcp.TextContent{Text: text}}}, nil, nil
		})
	}
	addTool("get_login", http.MethodGet, g.URL+"/api/v1/user", "Authorization", "login")
	addTool("create_repo", http.MethodPost, g.URL+"/api/v1/user/repos", "Authorization", "full_name")
	addTool("list_tickets", http.MethodGet, desk.URL, "X-Api-Key", "open")
	front := httptest.NewServer(mcp.NewStreamableHTTPHandler(func(*http.Request) *mcp.Server { return server }, &mcp.StreamableHTTPOptions{Stateless: true}))
	d.Cleanup(front.Close)
	return front.URL
}

func TestMCPWithTwoServicesAndTwoAccounts(t *testing.T) {
	t.Parallel()
	s := &mcpSite{deployment: newDeployment(t, time.Hour), answerPages: answerGitea}
	g := s.startGitea(3600)
	g.letRefreshTokensLast()
	signIn, service := g.addClient("sign-in"), g.addClient("service")
	for _, name := range []string{"ada", "home", "third"} {
		g.addUser(name)
	}
	callback := httptest.NewServer(http.HandlerFunc(backAtTheClient))
	t.Cleanup(callback.Close)
	s.address, s.callback = s.URL+"/mcp", callback.URL+"/callback"
	s.set("ISSUER", "", "CLIENT_ID", "", "CLIENT_SECRET", "", "ALLOW", "ada@example.com")
	s.configure(fmt.Sprintf(`
providers:
  work: {preset: gitea, url: %q, client_id: %q, client_secret: %q, sign_in: true}
  gitea: {preset: gitea, url: %[1]q, client_id: %[4]q, client_secret: %[5]q, scopes: [openid, email, profile, "write:user", "write:repository"]}
  acme: {kind: key, title: Acme, instructions: Look under Settings.}
routes:
  - path: /mcp
    upstream: %[6]s/mcp
    mcp: true
    token: [gitea, acme]
    headers: {X-Api-Key: "{token.acme}"}
    tools: {create_repo: {confirm: true}}
mcp: {clients: [registered]}
`, g.URL, signIn.ID, signIn.Secret, service.ID, service.Secret, startTwoServiceServer(s.deployment, g)))
	gateway, b := s.start(1), newBrowser(t)

	t.Log("one flow connects both services")
	s.afterAllowing = func() {
		s.passProvider(b, s.URL+"/auth/connect/acme")
		b.awaitText("#instructions", "Look under Settings.")
		b.do(chromedp.SendKeys(chromedp.CSS("[name=key]"), adasKey))
		b.follow("main .primary")
	}
	first := s.newTypeScriptClient("sdk", b)
	first.wantCalls(1, "get_login", "ada")
	first.wantCalls(1, "list_tickets", "Ada's ticket")

	t.Log("a second client gets another account at Gitea, and the same key")
	s.afterAllowing = func() {
		b.awaitText("h1", "Continue as ada@example.com")
		b.deleteCookie(g.URL, giteaSession)
		s.answerPages = answerGiteaAs("home")
		run(b, chromedp.Evaluate[string](`document.querySelector("[name='account.gitea']").value = "new"`))
		b.follow("main .primary")
	}
	second := s.newTypeScriptClient("client", b)
	second.wantCalls(1, "list_tickets", "Ada's ticket")
	wantUnmoved := func() {
		t.Helper()
		first.wantCalls(1, "get_login", "ada")
		second.wantCalls(1, "get_login", "home")
	}
	wantUnmoved()

	t.Log("a client with a pass has only the pass's tools and account, and needs approval")
	ada := testserver.NewClient(t)
	headers := testserver.Decode[http.Header](g.authorize(ada, "ada", s.URL+"/headers"))
	userURL := gateway.adminURL + "/v1/users/" + url.PathEscape(headers.Get("X-Forwarded-User"))
	made := s.guest.Do(http.MethodPost, userURL+"/sessions/"+headers.Get("X-Forwarded-Session")+"/passes",
		`{"name": "Builder", "routes": ["/mcp"], "tools": ["list_*", "create_repo"], "accounts": {"gitea": "home"}}`, asAdmin).Want(http.StatusCreated)
	agent := s.newGoClientWithPass(testserver.Decode[struct{ Pass string }](made).Pass)
	if got := slices.Sorted(slices.Values(agent.listTools())); !slices.Equal(got, []string{"create_repo", "list_tickets"}) {
		t.Errorf("the pass has the tools %q", got)
	}
	wantText := func(tool, want string) string {
		t.Helper()
		got := agent.callTool(tool, jsonObject{"name": "built"})
		if !strings.Contains(got, want) {
			t.Fatalf("%s said %q, want %q", tool, got, want)
		}
		return got
	}
	wantText("get_login", "may not call")
	b.deleteCookie(g.URL, giteaSession)
	s.answerPages = answerGitea
	s.approveCall(b, wantText("create_repo", "/auth/mcp/approve"), "Builder", "built")
	g.administer(http.MethodGet, "/repos/home/built", "").Want(http.StatusNotFound)
	wantText("create_repo", "home/built")

	reconnect := func(query, name string) {
		t.Helper()
		site, err := url.Parse(g.URL)
		must(t, err)
		ada.HTTP.Jar.SetCookies(site, []*http.Cookie{{Name: giteaSession, Path: "/", MaxAge: -1}})
		g.authorize(ada, name, s.URL+"/auth/connect/gitea"+query)
		token := testserver.Decode[connection](s.guest.Get(userURL+"/tokens/gitea"+query, asAdmin).Want(http.StatusOK)).AccessToken
		if got := testserver.Decode[giteaUser](s.guest.Get(g.URL+"/api/v1/user", "Authorization: Bearer "+token)).Login; got != name {
			t.Fatalf("%q is connected, want %s", got, name)
		}
	}
	const usual, labelled = "", "?account=home"
	t.Log("connecting the same accounts again moves neither client")
	reconnect(usual, "ada")
	wantUnmoved()
	reconnect(labelled, "home")
	wantUnmoved()

	t.Log("a third account under either label goes to neither client")
	reconnect(usual, "third")
	second.wantCalls(1, "get_login", "home")
	first.want("/call?tool=get_login&n=1")
	first.wantAuthorizations(2)
	reconnect(labelled, "third")
	second.want("/call?tool=get_login&n=1")
	second.wantAuthorizations(2)
	first.want("/call?tool=get_login&n=1")
}

// newGoClientWithPass returns a client that knows nothing of OAuth but how to send a bearer token.
func (s *mcpSite) newGoClientWithPass(pass string) *goMCPClient {
	transport := &mcp.StreamableClientTransport{
		Endpoint: s.address, HTTPClient: oauth2.NewClient(s.Context(), oauth2.StaticTokenSource(&oauth2.Token{AccessToken: pass})),
	}
	session, err := mcp.NewClient(&mcp.Implementation{Name: "agent"}, nil).Connect(s.Context(), transport, nil)
	must(s, err)
	s.Cleanup(func() { session.Close() })
	return &goMCPClient{t: s.T, session: session}
}
