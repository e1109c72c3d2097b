package e2e

import (
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

// mcpPython returns the Python that has FastMCP and the official SDK.
func mcpPython(t *testing.T) string {
	python := testserver.Require(t, filepath.Join(filepath.Dir(testserver.Require(t, "uvicorn")), "python3"))
	testserver.Require(t, filepath.Join(filepath.Dir(python), "fastmcp"))
	return python
}

// startFastMCP runs examples/fastmcp.
func startFastMCP(t *testing.T, giteaURL string) *testserver.Server {
	dir, err := filepath.Abs("../examples/fastmcp")
	must(t, err)
	addr := testserver.FreeAddr(t)
	host, port, _ := net.SplitHostPort(addr)
	env := []string{"GITEA_URL=" + giteaURL, "PYTHONDONTWRITEBYTECODE=1", "FASTMCP_CHECK_FOR_UPDATES=off", "no_proxy=127.0.0.1"}
	return testserver.Run(t, addr, env, mcpPython(t), "-m", "uvicorn", "server:app", "--app-dir", dir, "--host", host, "--port", port)
}

// A toolClient is a real client that ada has authorized.
type toolClient interface {
	listTools() []string
	// callTool returns the text of a result, which may be an error.
	callTool(name string, arguments jsonObject) string
}

func (c *typeScriptClient) listTools() []string {
	return strings.Fields(strings.Join(c.ask("/list").Results, ""))
}

func (c *typeScriptClient) callTool(name string, arguments jsonObject) string {
	text, err := json.Marshal(arguments)
	must(c, err)
	report := c.ask("/call?n=1&tool=" + name + "&arguments=" + url.QueryEscape(string(text)))
	return slices.Concat(report.Results, report.Errors)[0]
}

type pythonMCPClient struct{ *dialogue }

func (s *mcpSite) newPythonClient(b *browser) pythonMCPClient {
	script, err := filepath.Abs("python/mcp_client.py")
	must(s, err)
	d := startDialogue(s.T, nil, mcpPython(s.T), script, s.address, s.callback)
	d.say(s.approve(b, hear[string](d)))
	return pythonMCPClient{d}
}

func (c pythonMCPClient) listTools() []string {
	c.say(jsonObject{})
	return hear[[]string](c.dialogue)
}

func (c pythonMCPClient) callTool(name string, arguments jsonObject) string {
	c.say(jsonObject{"name": name, "arguments": arguments})
	return hear[string](c.dialogue)
}

func (s *mcpSite) newCodexClient(b *browser) *codexProcess {
	home := newCodexHome(s.T)
	home.add(s.address, func(address string) {
		b.visit(address)
		b.follow(allowButton)
		s.passProvider(b, home.callback)
	})
	return home.start()
}

const allowButton = "[name=decision][value=allow]"

var approvalLink = regexp.MustCompile(`http://\S+/auth/mcp/approve\?id=[\w.%-]*[\w-]`)

// approveCall has ada follow the link in text, see shown there, and approve.
func (s *mcpSite) approveCall(b *browser, text string, shown ...string) {
	s.Helper()
	link := approvalLink.FindString(text)
	if link == "" {
		s.Fatalf("there is no link in %q", text)
	}
	b.visit(link)
	s.passProvider(b, link)
	for _, part := range shown {
		b.awaitText("main", part)
	}
	b.follow(allowButton)
	b.awaitText("h1", "Approved")
}

// answerGitea fills in its forms as ada.
const answerGitea = `
	if (document.readyState === "complete" && !window.answered && document.querySelector("[name=user_name], [name=granted]")) {
		window.answered = true;
		const name = document.querySelector("[name=user_name]");
		if (name) {
			name.value = "ada";
			name.form.password.value = "` + giteaPassword + `";
			name.form.submit();
		}
		document.querySelector("[name=granted][value=true]")?.click();
	}`

// A tokenRefuser stands before Gitea's API, which has no way to revoke one access token.
type tokenRefuser struct {
	next http.Handler

	mu         sync.Mutex
	refuseNext bool
	refused    string
}

func (f *tokenRefuser) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	f.mu.Lock()
	if f.refuseNext {
		f.refuseNext, f.refused = false, r.Header.Get("Authorization")
	}
	if r.Header.Get("Authorization") == f.refused {
		r.Header.Set("Authorization", "Bearer revoked")
	}
	f.mu.Unlock()
	f.next.ServeHTTP(w, r)
}

// revokeNextToken has Gitea refuse the token of the next request, from then on.
func (f *tokenRefuser) revokeNextToken() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.refuseNext = true
}

func TestMCPToolRulesWithRealClients(t *testing.T) {
	t.Parallel()
	s := &mcpSite{deployment: newDeployment(t, time.Hour), answerPages: answerGitea}
	g := s.startGitea(3600)
	g.letRefreshTokensLast()
	signIn, service := g.addClient("sign-in"), g.addClient("service")
	g.addUser("ada")
	refuser := &tokenRefuser{next: httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: g.Addr})}
	api, callback := httptest.NewServer(refuser), httptest.NewServer(http.HandlerFunc(backAtTheClient))
	t.Cleanup(api.Close)
	t.Cleanup(callback.Close)
	s.address, s.callback = s.URL+"/mcp", callback.URL+"/callback"
	s.set("ISSUER", "", "CLIENT_ID", "", "CLIENT_SECRET", "", "ALLOW", "@example.com")
	s.configure(fmt.Sprintf(`
providers:
  work: {preset: gitea, url: %q, client_id: %q, client_secret: %q, sign_in: true}
  gitea: {preset: gitea, url: %[1]q, client_id: %[4]q, client_secret: %[5]q, scopes: ["write:user", "write:repository"]}
routes:
  - path: /mcp
    upstream: %[6]s/mcp
    mcp: true
    token: gitea
    tools:
      create_repo: {confirm: true}
      "delete_*": {allow: ["group:ops"]}
mcp: {clients: [registered]}
`, g.URL, signIn.ID, signIn.Secret, service.ID, service.Secret, startFastMCP(t, api.URL).URL))
	gateway, b := s.start(1), newBrowser(t)

	for _, client := range []struct {
		name    string
		connect func() toolClient
	}{
		{"sdk", func() toolClient { return s.connectTypeScriptClient("sdk", "2025-11-25", b) }},
		{"client", func() toolClient { return s.connectTypeScriptClient("client", "2025-11-25", b) }},
		{"python", func() toolClient { return s.newPythonClient(b) }},
		{"go", func() toolClient { return s.newGoClient(b) }},
		{"codex", func() toolClient { return s.newCodexClient(b) }},
	} {
		t.Log(client.name)
		c, repo := client.connect(), "made-by-"+client.name
		wantText := func(tool string, arguments jsonObject, want string) string {
			t.Helper()
			got := c.callTool(tool, arguments)
			if !strings.Contains(got, want) {
				t.Fatalf("%s said %q, want %q", tool, got, want)
			}
			return got
		}
		if got := slices.Sorted(slices.Values(c.listTools())); !slices.Equal(got, []string{"create_repo", "list_repos", "whoami"}) {
			t.Fatalf("the tools are %q", got)
		}

		asked := wantText("create_repo", jsonObject{"name": repo}, "/auth/mcp/approve")
		s.approveCall(b, asked, "create_repo", repo)
		g.administer(http.MethodGet, "/repos/ada/"+repo, "").Want(http.StatusNotFound)
		wantText("create_repo", jsonObject{"name": repo}, "Created ada/"+repo)
		wantText("create_repo", jsonObject{"name": repo}, "/auth/mcp/approve")

		wantText("delete_repo", jsonObject{"owner": "ada", "name": repo}, "You may not call the tool")
		// The server reports the refusal, and the client never hears of it.
		refuser.revokeNextToken()
		wantText("list_repos", jsonObject{}, "ada/"+repo)
	}
	if log := gateway.Output(); !strings.Contains(log, "delete_repo") || strings.Contains(log, "made-by-") {
		t.Error("the log must name the tools, and none of their arguments")
	}
}

func TestMCPAClientIsHandedTheLinkAndCallsAgain(t *testing.T) {
	t.Parallel()
	// The example's settings end with its route.
	s, b := newMCPSite(t, 3600, `  - {path: /careful, upstream: "http://${MCP_SERVER}/mcp", mcp: true, tools: {whoami: {confirm: true}}}`), newBrowser(t)
	s.address = s.URL + "/careful"
	c := s.newTypeScriptClient("client", b, "elicit")
	c.want("/begin?tool=whoami", "")
	testserver.Await(t, "the client to be handed a link", func() bool { return len(c.ask("/").Elicited) > 0 })
	s.approveCall(b, c.last.Elicited[0], "whoami") // the client has accepted at once, and its repeat is held
	c.want("/outcome", adaCalls)
}

func TestMCPPythonClientKeepsItsTokensThroughAnOutage(t *testing.T) {
	t.Parallel()
	s, b := newMCPSite(t, 3600, "mcp: {token_lifetime: 3s}"), newBrowser(t)
	c := s.newPythonClient(b)
	c.listTools()
	s.store.Set(testserver.Refuse)
	time.Sleep(3 * time.Second) // its token expires during the outage
	defer time.AfterFunc(2*time.Second, func() { s.store.Set(testserver.None) }).Stop()
	if got := c.callTool("whoami", jsonObject{}); got != adaCalls {
		t.Errorf("the client said %s", got)
	}
}
