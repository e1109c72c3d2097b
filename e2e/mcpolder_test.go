package e2e

import (
	"bufio"
	"context"
	"net"
	"net/http"
	"net/http/httptest"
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

func startOlderGoServer(t *testing.T) (url string) {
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

func startOlderPythonServer(t *testing.T) (url string) {
	script, err := filepath.Abs("python/mcp_older_server.py")
	must(t, err)
	addr := testserver.FreeAddr(t)
	_, port, _ := net.SplitHostPort(addr)
	return testserver.Run(t, addr, []string{"PYTHONDONTWRITEBYTECODE=1"}, mcpPython(t), script, port).URL
}

// messageAddress opens a stream, and returns the address that it names for messages.
func messageAddress(t *testing.T, client *http.Client, stream string) string {
	req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, stream, nil)
	must(t, err)
	req.Header.Set("Accept", "text/event-stream")
	res, err := client.Do(req)
	must(t, err)
	t.Cleanup(func() { res.Body.Close() })
	for lines := bufio.NewScanner(res.Body); lines.Scan(); {
		if address, isData := strings.CutPrefix(lines.Text(), "data: "); isData {
			return address
		}
	}
	t.Fatalf("the stream answered %d, and named no address", res.StatusCode)
	return ""
}

func TestTheOlderTransportsSessionIsOnlyForItsUser(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		start        func(*testing.T) string
		rules, tools string
	}{
		"Go":                 {startOlderGoServer, "", "greet hidden"},
		"Go, with rules":     {startOlderGoServer, ", tools: {hidden: {deny: true}}", "greet"},
		"Python, with rules": {startOlderPythonServer, ", tools: {hidden: {deny: true}}", "greet"},
	} {
		t.Run(name, func(t *testing.T) {
			upstream, d := c.start(t), newDeployment(t, time.Hour)
			d.configure(`routes: [{path: /mcp, upstream: "` + upstream + `/mcp", mcp: true` + c.rules + `}]`)
			d.start(1)
			authorize := func(user string) (bearer string) {
				d.idp.SetUser(providertest.User{Subject: user})
				client := d.registerClient("Agent", "http://127.0.0.1/callback")
				return client.redeem(d.approveWithoutBrowser(client.authorization(d.URL+"/mcp"), client.redirect))
			}
			ada, bob := authorize("ada"), authorize("bob")
			asAda := oauth2.NewClient(t.Context(), oauth2.StaticTokenSource(&oauth2.Token{AccessToken: strings.Fields(ada)[2]}))

			session, err := mcp.NewClient(&mcp.Implementation{Name: "agent"}, nil).
				Connect(t.Context(), &mcp.SSEClientTransport{Endpoint: d.URL + "/mcp/sse", HTTPClient: asAda}, nil)
			must(t, err)
			defer session.Close()
			client := &goMCPClient{t: t, session: session}
			if tools, said := strings.Join(client.listTools(), " "), client.callTool("greet", jsonObject{}); tools != c.tools || said != "hello" {
				t.Errorf("the tools are %q, and one said %q", tools, said)
			}

			address := d.URL + messageAddress(t, asAda, d.URL+"/mcp/sse")
			ping := func(address, bearer string) testserver.Reply {
				return d.guest.Do(http.MethodPost, address, `{"jsonrpc":"2.0","id":1,"method":"ping"}`, bearer, "Content-Type: application/json")
			}
			ping(address, ada).Want(http.StatusAccepted)
			ping(address+"&added=1", ada).Want(http.StatusAccepted)
			ping(address, bob).Want(http.StatusNotFound)
			ping(address+"A", ada).Want(http.StatusNotFound)
		})
	}
}
