package e2e

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

// codexSettings keep Codex off the network. It needs no account and no model to call a tool.
const codexSettings = `
check_for_update_on_startup=false
cli_auth_credentials_store="file"
mcp_oauth_credentials_store="file"
mcp_oauth_callback_port=%d
chatgpt_base_url=%q
web_search="disabled"
model="none"
model_provider="none"
model_providers.none={name="none",base_url=%[2]q}
analytics.enabled=false
feedback.enabled=false
otel={exporter="none",trace_exporter="none",metrics_exporter="none"}
[features]
apps=false
plugins=false
remote_plugin=false
tool_suggest=false
daemon_auto_start=false
daemon_updates=false
in_app_updates=false
api_key_model_discovery=false
model_catalog_lookup=false
system_proxy_fallback=false
skill_mcp_dependency_install=false
workspace_dependencies=false
plugin_sharing=false
shell_snapshot=false
`

// A codexHome is one user's Codex CLI, whose processes share its tokens.
type codexHome struct {
	t                 *testing.T
	program, callback string
	env               []string
}

func newCodexHome(t *testing.T) *codexHome {
	programs, err := filepath.Glob(filepath.Join(testserver.NodeDir(t), "node_modules/@openai/codex-*/vendor/*/bin/codex"))
	must(t, err)
	program := testserver.Require(t, append(programs, "npm's @openai/codex")[0])
	sink := httptest.NewServer(http.NotFoundHandler())
	t.Cleanup(sink.Close)
	home, port := t.TempDir(), testserver.FreePort(t)
	must(t, os.WriteFile(filepath.Join(home, "config.toml"), fmt.Appendf(nil, codexSettings, port, sink.URL), 0o600))
	env := []string{"CODEX_HOME=" + home, "HOME=" + home, "BROWSER=/bin/true"}
	for name, value := range map[string]string{"HTTP_PROXY": sink.URL, "HTTPS_PROXY": sink.URL, "ALL_PROXY": sink.URL, "NO_PROXY": "127.0.0.1,localhost"} {
		env = append(env, name+"="+value, strings.ToLower(name)+"="+value)
	}
	return &codexHome{t, program, fmt.Sprintf("http://127.0.0.1:%d/", port), env}
}

// add has Codex connect to a server. Authorize must take a browser from the given address to Codex's callback.
func (h *codexHome) add(server string, authorize func(address string)) {
	h.t.Helper()
	d := startDialogue(h.t, h.env, h.program, "mcp", "add", "cc", "--url", server)
	line := ""
	for !strings.HasPrefix(line, "http") {
		line = d.hearLine()
	}
	authorize(line)
	d.end()
}

// A codexProcess is one "codex app-server", with a thread.
type codexProcess struct {
	*dialogue
	requests int
	thread   string
}

func (h *codexHome) start() *codexProcess {
	h.t.Helper()
	c := &codexProcess{dialogue: startDialogue(h.t, h.env, h.program, "app-server")}
	askCodex[any](c, "initialize", jsonObject{"clientInfo": jsonObject{"name": "ci", "version": "1"}, "capabilities": jsonObject{"experimentalApi": true}})
	c.say(jsonObject{"method": "initialized"})
	c.thread = askCodex[struct{ Thread struct{ ID string } }](c, "thread/start", jsonObject{"ephemeral": true}).Thread.ID
	return c
}

func askCodex[T any](c *codexProcess, method string, params jsonObject) (result T) {
	c.t.Helper()
	c.requests++
	c.say(jsonObject{"id": c.requests, "method": method, "params": params})
	for {
		m := hear[struct {
			ID            int
			Method        string
			Result, Error json.RawMessage
		}](c.dialogue)
		if m.Method != "" || m.ID != c.requests {
			continue
		}
		if m.Error != nil {
			c.t.Fatalf("%s: %s", method, m.Error)
		}
		must(c.t, json.Unmarshal(m.Result, &result))
		return result
	}
}

func (c *codexProcess) listTools() []string {
	c.t.Helper()
	servers := askCodex[struct{ Data []struct{ Tools jsonObject } }](c, "mcpServerStatus/list", jsonObject{})
	return slices.Collect(maps.Keys(servers.Data[0].Tools))
}

func (c *codexProcess) callTool(name string, arguments jsonObject) string {
	c.t.Helper()
	call := jsonObject{"threadId": c.thread, "server": "cc", "tool": name, "arguments": arguments}
	return askCodex[struct{ Content []struct{ Text string } }](c, "mcpServer/tool/call", call).Content[0].Text
}

func TestMCPCodexProcessesKeepTheirGrant(t *testing.T) {
	t.Parallel()
	home, d := newCodexHome(t), newDeployment(t, time.Hour)
	// Codex refreshes 30 seconds early, so these tokens are due after 2.
	const dueAfter, reuseWindow = 2 * time.Second, time.Second
	d.configure(fmt.Sprintf(`
routes: [{path: /mcp, upstream: "%s/mcp", mcp: true}]
mcp: {clients: [registered], token_lifetime: %v, reuse_window: %v}
`, startFastMCP(t, d.app.URL).URL, 30*time.Second+dueAfter, reuseWindow))
	gateway := d.start(1)
	home.add(d.URL+"/mcp", func(address string) {
		d.guest.Get(d.approveWithoutBrowser(address, home.callback)).Want(http.StatusOK)
	})
	busy, idle := home.start(), home.start()
	wantCall := func(c *codexProcess) {
		t.Helper()
		if got := c.callTool("whoami", jsonObject{}); got != "alice@example.com" {
			t.Fatalf("whoami said %s", got)
		}
	}
	lateRefreshes := func() int { return strings.Count(gateway.Output(), "late_refresh") }

	for _, c := range []struct {
		name string
		do   func()
	}{
		{"a restart", func() { gateway.Stop(); gateway.Start(); d.awaitReady(gateway.adminURL) }},
		{"an exit", idle.end},
	} {
		wantCall(busy)
		wantCall(idle)
		time.Sleep(dueAfter + time.Second)
		wantCall(busy) // this replaces the token that both had
		time.Sleep(reuseWindow + time.Second/2)
		before := lateRefreshes()
		c.do()
		testserver.Await(t, "the idle process to send its old token after "+c.name, func() bool {
			if strings.Contains(gateway.Output(), "token_reuse") {
				t.Fatal("the grant has ended after " + c.name)
			}
			return lateRefreshes() > before
		})
		wantCall(busy)
	}
}
