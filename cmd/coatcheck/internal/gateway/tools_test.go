package gateway_test

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"

	"golang.org/x/oauth2"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/provider/providertest"
)

const toolRules = `
    tools:
      "delete_*": {allow: ["group:ops"], confirm: true}
      delete_repo: {max_age: 5m}
      delete_draft: {confirm: false}
      export_all: {deny: true}
      rotate_keys: {max_age: 5m}
`

// A toolSite is a site in front of a server that notes what it gets.
type toolSite struct {
	*site
	settings string
	mu       sync.Mutex
	bodies   []string
}

func newToolSite(t *testing.T, rules string) *toolSite {
	t.Helper()
	s := &toolSite{}
	server := httptest.NewServer(http.HandlerFunc(s.serve))
	t.Cleanup(server.Close)
	s.settings = `
providers:
  acme: {issuer: "${IDP}", client_id: providertest, client_secret: providertest-secret}
routes:
  - path: /mcp
    upstream: ` + server.URL + `
    mcp: true`
	s.site = newSite(t, s.settings+rules)
	return s
}

func (s *toolSite) serve(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	s.mu.Lock()
	s.bodies = append(s.bodies, string(body))
	s.mu.Unlock()
	result := `{"content":[{"type":"text","text":"the result"}]}`
	switch {
	case strings.Contains(string(body), "stale token"):
		w.WriteHeader(http.StatusUnauthorized)
		return
	case strings.Contains(string(body), "broken"):
		result = `{"content":[],"isError":true}`
	case r.Method == http.MethodGet, strings.Contains(string(body), "tools/list"):
		result = `{"tools":[{"name":"list_repos"},{"name":"delete_repo"},{"name":"export_all"}]}`
	}
	format := `{"jsonrpc":"2.0","id":1,"result":%s}`
	if r.Header.Get("Accept") == "text/event-stream" {
		w.Header().Set("Content-Type", "text/event-stream")
		format = "data: " + format + "\n\n"
	}
	fmt.Fprintf(w, format, result)
}

// got returns what the server has got since the last time.
func (s *toolSite) got() (bodies []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	bodies, s.bodies = s.bodies, nil
	return bodies
}

// An agent is a client that a user has allowed.
type agent struct {
	*toolSite
	client *mcpClient
	token  string
}

func (s *toolSite) agentOf(u providertest.User) *agent {
	s.idp.SetUser(u)
	c := s.newClient("/mcp")
	return &agent{s, c, c.authorize().Access}
}

func (a *agent) send(body string, headers ...string) testserver.Reply {
	headers = append(headers, "Authorization: Bearer "+a.token)
	if !strings.HasPrefix(headers[0], "Content-Type") {
		headers = append(headers, "Content-Type: application/json")
	}
	return a.guest.Do(http.MethodPost, a.URL+"/mcp", body, headers...)
}

func toolCall(tool, arguments string) string {
	return `{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"` + tool + `","arguments":` + arguments + `}}`
}

// callTool returns the text of the result.
func (a *agent) callTool(tool, arguments string) string {
	a.Helper()
	return resultText(a.send(toolCall(tool, arguments)))
}

func resultText(r testserver.Reply) string {
	type content struct{ Text string }
	reply := testserver.Decode[struct{ Result struct{ Content []content } }](r.Want(http.StatusOK))
	return append(reply.Result.Content, content{})[0].Text
}

// record stops the site, and returns its lines of one kind as "TOOL OUTCOME".
func (s *toolSite) record(kind string) (calls []string, log string) {
	s.stop()
	raw, err := os.ReadFile(s.log)
	must(s, err)
	for text := range strings.Lines(string(raw)) {
		var line struct {
			Msg, User, Client, Session, Route, Tool, Outcome string
			Seconds                                          float64
		}
		must(s, json.Unmarshal([]byte(text), &line))
		if line.Msg != kind {
			continue
		}
		lacksTime := kind == "tool_call" && line.Seconds == 0
		if lacksTime || line.Route != "/mcp" || slices.Contains([]string{line.User, line.Client, line.Session}, "") {
			s.Errorf("a line lacks something: %s", text)
		}
		calls = append(calls, line.Tool+" "+line.Outcome)
	}
	return calls, string(raw)
}

var outsider = providertest.User{Subject: "bob", Email: "bob@example.com", EmailVerified: true}

func TestARefusedCallNeverReachesTheServer(t *testing.T) {
	t.Parallel()
	s := newToolSite(t, toolRules)
	a := s.agentOf(outsider)
	for _, tool := range []string{"export_all", `export_\u0061ll`, "Export_All", "delete_repo", "delete_draft", "DELETE_x", "delete_"} {
		if text := a.callTool(tool, "{}"); !strings.Contains(text, "You may not call") {
			t.Errorf("%s: %s", tool, text)
		}
	}
	for arguments, want := range map[string]string{`{"x":{"a":1,"A":2}}`: `cases: "A"`, `{"a":"\ud83d"}`: "surrogate", `{"a":1e999}`: "too large"} {
		if text := a.callTool("list_repos", arguments); !strings.Contains(text, want) {
			t.Errorf("%s: %s", arguments, text)
		}
	}
	denied := toolCall("export_all", "{}")
	for _, query := range []string{"session_id=1", "a=1&sessionId=1", "%73ession%5Fid=1", "sessionid[]=1", "[sessionId]=1", "%5BsessionId%5D=1", "a;sessionid=1", "sealed_session_id=1", "a=%zz&session_id=1"} {
		s.guest.Do(http.MethodPost, s.URL+"/mcp/messages/?"+query, toolCall("a", "{}"), "Authorization: Bearer "+a.token, "Content-Type: application/json").Want(http.StatusNotFound)
	}
	for _, query := range []string{"q=100%", "next=%2F%3Fa%3D1%26sessionid%3D2", "my_session_id=1"} {
		s.guest.Do(http.MethodPost, s.URL+"/mcp?"+query, denied, "Authorization: Bearer "+a.token, "Content-Type: application/json").Want(http.StatusOK)
	}
	a.send("[" + denied + "]").Want(http.StatusBadRequest)
	a.send(strings.Replace(denied, `"name"`, `"name":"a","Name"`, 1)).Want(http.StatusBadRequest)
	a.send(toolCall("a", "{}"), "Mcp-Name: export_all").Want(http.StatusBadRequest)
	a.send(denied, "Content-Type: text/plain").Want(http.StatusUnsupportedMediaType)
	a.send(toolCall("a", "{}"), "Upgrade: websocket", "Connection: upgrade").Want(http.StatusMethodNotAllowed)
	for _, method := range []string{"GET", "PUT", "DELETE", "post"} {
		s.guest.Do(method, s.URL+"/mcp", denied, "Authorization: Bearer "+a.token, "Content-Type: application/json").Want(http.StatusMethodNotAllowed)
	}
	if reply := a.send(`{"jsonrpc":"2.0","id":"x","method":"tools/run"}`); !strings.Contains(reply.Body, `"id":"x","error":{"code":-32601`) {
		t.Errorf("an unknown method got %s", reply.Body)
	}
	if got := s.got(); got != nil {
		t.Errorf("the server got %q", got)
	}
	if text := a.callTool("list_repos", "{}"); text != "the result" {
		t.Errorf("a tool with no rule gave %q", text)
	}
}

func TestAFrontProxyIsNotToldToPassAToolCall(t *testing.T) {
	t.Parallel()
	s := newToolSite(t, toolRules+"trusted_proxy: [127.0.0.1]")
	s.guest.Get(s.URL+"/auth/check", "Authorization: Bearer "+s.agentOf(alice).token, "X-Forwarded-Uri: /mcp", "X-Forwarded-Method: POST",
		"X-Forwarded-Host: "+strings.TrimPrefix(s.URL, "http://")).Want(http.StatusForbidden)
	if _, log := s.record(""); !strings.Contains(log, "whose calls we must see") {
		t.Errorf("the log does not say why: %s", log)
	}
}

func TestEachUserSeesTheToolsThatTheyMayCall(t *testing.T) {
	t.Parallel()
	s := newToolSite(t, toolRules)
	for want, a := range map[string]*agent{`[{"name":"list_repos"},{"name":"delete_repo"}]`: s.agentOf(alice), `[{"name":"list_repos"}]`: s.agentOf(outsider)} {
		const list = `{"jsonrpc":"2.0","id":1,"method":"tools/list"}`
		for _, reply := range []testserver.Reply{
			a.send(list), a.send(list, "Accept: text/event-stream"), s.guest.Get(s.URL+"/mcp", "Authorization: Bearer "+a.token, "Accept: text/event-stream"),
		} {
			if !strings.Contains(reply.Want(http.StatusOK).Body, want+`,"cacheScope":"private"`) {
				t.Errorf("got %s, want %s", reply.Body, want)
			}
		}
	}
}

func TestLargeCallsPassUpToTheLimit(t *testing.T) {
	t.Parallel()
	s := newToolSite(t, toolRules)
	a := s.agentOf(alice)
	large := toolCall("upload", `{"file":"`+strings.Repeat("x", 10_000_000)+`"}`)
	a.send(large).Want(http.StatusOK)
	if got := s.got(); len(got) != 1 || got[0] != large {
		t.Error("the server did not get the call as it was sent")
	}
	r, err := http.NewRequestWithContext(t.Context(), http.MethodPost, s.URL+"/mcp", strings.NewReader(strings.Repeat(" ", 32<<20+1)))
	must(t, err)
	r.Header = http.Header{"Authorization": {"Bearer " + a.token}, "Content-Type": {"application/json"}, "Expect": {"100-continue"}}
	res, err := http.DefaultClient.Do(r)
	must(t, err)
	defer res.Body.Close()
	if res.StatusCode != http.StatusRequestEntityTooLarge {
		t.Errorf("a call past the limit got %d", res.StatusCode)
	}
}

func TestEachCallIsInTheRecordWithoutWhatItSaid(t *testing.T) {
	t.Parallel()
	for rules, want := range map[string][]string{
		toolRules: {"a ok", "b error", "c failed", "d ok", "export_all denied", " invalid", " invalid", "g invalid", "h denied"},
		"":        {"a ok", "b error", "c failed", "d ok", "export_all ok", "e ok", " unread", "g ok", "h denied"},
	} {
		s := newToolSite(t, rules)
		a := s.agentOf(alice)
		a.send(`{"jsonrpc":"2.0","id":1,"method":"ping"}`)
		a.send(toolCall("a", `{"password":"hunter2"}`))
		a.send(toolCall("b", `{"it":"is broken"}`))
		a.send(toolCall("c", `{"a":"stale token"}`))
		a.send(toolCall("d", `{}`), "Accept: text/event-stream")
		a.send(toolCall("export_all", `{}`))
		a.send("[" + toolCall("e", `{}`) + "]")
		a.send(toolCall("f", `{"a":NaN}`))
		a.send(toolCall("g", `{"hunter2":1,"hunter2":2}`))
		a.send(toolCall("h", `{}`), "Mcp-Session-Id: of another")
		got, log := s.record("tool_call")
		slices.Sort(got)
		if slices.Sort(want); !slices.Equal(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
		if strings.Contains(log, "hunter2") || strings.Contains(log, "the result") {
			t.Errorf("the log tells too much: %s", log)
		}
		if n := len(s.got()); rules == "" && n != 9 {
			t.Errorf("a route with no rules passed %d of 9", n)
		}
	}
}

func TestStreamsCloseWhenTheirRouteGainsTools(t *testing.T) {
	t.Parallel()
	const route = "allow: ['*']\nroutes: [{path: /mcp/, upstream: '${APP}/', mcp: true%s}]"
	s := newSite(t, fmt.Sprintf(route, ""))
	client := testserver.NewClient(t)
	client.HTTP.Transport = &oauth2.Transport{Source: oauth2.StaticTokenSource(&oauth2.Token{AccessToken: s.newClient("/mcp").authorize().Access})}
	closed := s.openStreams(client, "/mcp/")
	must(t, s.reload(fmt.Sprintf(route, ", tools: {a: {deny: true}}")))
	awaitClosing(t, closed)
}
