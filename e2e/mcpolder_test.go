package e2e

import (
	"bufio"
	"context"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/modelcontextprotocol/go-sdk/mcp"
	"golang.org/x/oauth2"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/provider/providertest"
)

// These tests have the older HTTP+SSE transport, with two of the official SDKs' servers.

func startOlderGoServer(t *testing.T) (address string) {
	server := mcp.NewServer(&mcp.Implementation{Name: "older"}, nil)
	for _, name := range []string{"greet", "hidden"} {
		server.AddTool(&mcp.Tool{Name: name, InputSchema: jsonObject{"type": "object"}}, func(context.Context, *mcp.CallToolRequest) (*mcp.CallToolResult, error) {
			return &mcp.CallToolResult{Content: []mcp.Content{&mcp.TextContent{Text: "hello"}}}, nil
		})
	}
	listener := httptest.NewServer(mcp.NewSSEHandler(func(*http.Request) *mcp.Server { return server }, nil))
	t.Cleanup(listener.Close)
	return listener.URL
}

func startOlderPythonServer(t *testing.T) (address string) {
	script, err := filepath.Abs("python/mcp_older_server.py")
	must(t, err)
	addr := testserver.FreeAddr(t)
	_, port, _ := net.SplitHostPort(addr)
	return testserver.Run(t, addr, []string{"PYTHONDONTWRITEBYTECODE=1"}, mcpPython(t), script, port).URL
}

// startOlderSite has a server's root at /mcp/, behind two replicas.
func startOlderSite(t *testing.T, upstream, rules string) *deployment {
	d := newDeployment(t, time.Hour)
	d.configure(`routes: [{path: /mcp/, upstream: "` + upstream + `/", mcp: true` + rules + `}]`)
	d.useStore(testserver.Redis(t).URL)
	d.start(2)
	return d
}

// authorizeAs returns the Authorization header line of a user's new client.
func (d *deployment) authorizeAs(user string) string {
	d.idp.SetUser(providertest.User{Subject: user})
	client := d.registerClient("Agent", "http://127.0.0.1/callback")
	return client.redeem(d.approveWithoutBrowser(client.authorization(d.URL+"/mcp"), client.redirect))
}

func clientWith(t *testing.T, bearer string) *http.Client {
	return oauth2.NewClient(t.Context(), oauth2.StaticTokenSource(&oauth2.Token{AccessToken: strings.Fields(bearer)[2]}))
}

// openOlderStream returns a function that waits for the data of the stream's next event.
func openOlderStream(t *testing.T, client *http.Client, address string) (next func() string) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	must(t, err)
	res, err := client.Do(req)
	must(t, err)
	t.Cleanup(func() { res.Body.Close() })
	lines := bufio.NewScanner(res.Body)
	return func() string {
		for lines.Scan() {
			if data, isData := strings.CutPrefix(lines.Text(), "data: "); isData {
				return data
			}
		}
		t.Fatalf("the stream answered %d, and has ended: %v", res.StatusCode, lines.Err())
		return ""
	}
}

func (d *deployment) postMessage(address, bearer, message string) testserver.Reply {
	return d.guest.Do(http.MethodPost, address, `{"jsonrpc":"2.0","id":7,`+message+`}`, bearer, "Content-Type: application/json")
}

func TestTheOlderTransportsSessionIsOnlyForItsUser(t *testing.T) {
	t.Parallel()
	upstream := startOlderGoServer(t)
	d := startOlderSite(t, upstream, "")
	ada, bob := d.authorizeAs("ada"), d.authorizeAs("bob")
	session, err := mcp.NewClient(&mcp.Implementation{Name: "agent"}, nil).
		Connect(t.Context(), &mcp.SSEClientTransport{Endpoint: d.URL + "/mcp/sse", HTTPClient: clientWith(t, ada)}, nil)
	must(t, err)
	defer session.Close()
	if said := (&goMCPClient{t: t, session: session}).callTool("greet", jsonObject{}); said != "hello" {
		t.Errorf("the tool said %q", said)
	}

	const ping = `"method":"ping"`
	address := openOlderStream(t, clientWith(t, ada), d.URL+"/mcp/sse")()
	d.postMessage(address, ada, ping).Want(http.StatusAccepted)
	d.postMessage(address+"&added=1", ada, ping).Want(http.StatusAccepted)
	d.postMessage(address, bob, ping).Want(http.StatusNotFound)
	d.postMessage(address+"A", ada, ping).Want(http.StatusNotFound)

	// An address as the server knows it, and may log it.
	own := openOlderStream(t, http.DefaultClient, upstream+"/sse")()
	d.postMessage(upstream+own, bob, ping).Want(http.StatusAccepted)
	d.postMessage(d.URL+"/mcp"+own, bob, ping).Want(http.StatusNotFound)
}

func TestOurReplyReachesAStreamOnAnotherReplica(t *testing.T) {
	t.Parallel()
	d := startOlderSite(t, startOlderGoServer(t), ", tools: {hidden: {deny: true}}")
	ada := d.authorizeAs("ada")
	next := openOlderStream(t, clientWith(t, ada), d.URL+"/mcp/sse")
	elsewhere := strings.Replace(next(), d.URL, d.replica(1).URL, 1)
	for tool, want := range map[string]string{"hidden": "You may not call", "two words": `"error"`, "": `"error"`} {
		d.postMessage(elsewhere, ada, `"method":"tools/call","params":{"name":"`+tool+`"}`).Want(http.StatusAccepted)
		if reply := next(); !strings.Contains(reply, `"id":7`) || !strings.Contains(reply, want) {
			t.Errorf("for %q the stream has %s", tool, reply)
		}
	}
}

func TestPythonMeetsRulesOverTheOlderTransport(t *testing.T) {
	t.Parallel()
	d := startOlderSite(t, startOlderPythonServer(t), ", tools: {hidden: {deny: true}, send: {confirm: true}}")
	script, err := filepath.Abs("python/mcp_client.py")
	must(t, err)
	const callback = "http://127.0.0.1/callback"
	c := pythonMCPClient{startDialogue(t, []string{"no_proxy=127.0.0.1"}, mcpPython(t), script, d.URL+"/mcp/sse", callback)}
	back, err := url.Parse(d.approveWithoutBrowser(hear[string](c.dialogue), callback))
	must(t, err)
	c.say(back.Query())

	if tools := strings.Join(c.listTools(), " "); tools != "greet send" {
		t.Errorf("the tools are %q", tools)
	}
	if said := c.callTool("hidden", jsonObject{}); !strings.Contains(said, "You may not call") {
		t.Errorf("a denied tool said %q", said)
	}
	_, id, _ := strings.Cut(linkToApprove.FindString(c.callTool("send", jsonObject{})), "id=")
	d.guest.Post(d.URL+"/auth/mcp/approve", "decision=allow&id="+id, d.signIn("alice"), "Origin: "+d.URL).Want(http.StatusSeeOther)
	if first, second := c.callTool("send", jsonObject{}), c.callTool("send", jsonObject{}); first != "sent" || !linkToApprove.MatchString(second) {
		t.Errorf("after one approval, two calls said %q and %q", first, second)
	}
}
