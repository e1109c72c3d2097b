package bench

import (
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

const (
	toolCall = `{"jsonrpc":"2.0","id":7,"method":"tools/call","params":{"name":"list_issues",` +
		`"arguments":{"owner":"example","repo":"website","state":"open","labels":["bug","urgent"],"page":1},"_meta":{"progressToken":7}}}`
	toolResult = `{"jsonrpc":"2.0","id":7,"result":{"content":[{"type":"text","text":"#12 The menu covers the logo\n#15 Search finds no archived page"}]}}`
	toolRoutes = `
routes:
  - path: /mcp
    mcp: true
    tools:
      "list_*": {allow: ["@example.com"]}
      "delete_*": {allow: ["group:ops"], confirm: true}
      delete_repo: {max_age: 5m}
      export_all: {deny: true}
`
)

// withCPU adds the CPU time that g takes for each request.
func withCPU(g gateway, c contender) contender {
	return func(d time.Duration) result {
		before := cpuNanoseconds(g.PID())
		r := c(d)
		r.cpuMicroseconds = (cpuNanoseconds(g.PID()) - before) / 1000 / r.requests
		return r
	}
}

// BenchmarkGatewayTools sets a call that is read, judged and recorded beside the same POST on a plain route, and beside a plain GET.
func BenchmarkGatewayTools(b *testing.B) {
	s, redis := newSite(b, time.Hour), testserver.Redis(b).URL
	plainGET := s.coatcheck(redis)
	gets := withCPU(plainGET, s.pages(plainGET))

	s.upstream = serve(b, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		w.Header().Set("Content-Type", "application/json")
		_, _ = io.WriteString(w, toolResult)
	}))
	plainPOST := s.coatcheck(redis)
	posts := withCPU(plainPOST, overHTTP(b, plainPOST.at("/page"), s.crowd(plainPOST, users), toolCall))

	file := configFile(b, toolRoutes)
	g := s.coatcheck(redis, "--config", file)
	calls, answered := withCPU(g, overHTTP(b, g.at("/mcp"), s.mcpClients(g, users), toolCall)), 0
	counted := func(d time.Duration) result {
		r := calls(d)
		answered += int(r.requests)
		return r
	}
	compare(row{work: "over HTTP: a tool call with rules and its audit line, Redis", peer: "our own proxy, with a cookie and the same POST"}, counted, posts)
	compare(row{work: "the same", peer: "our own proxy, with a cookie and a GET"}, counted, gets)

	// A refusal has the status 200 too, so only the record shows that the calls were made.
	g.Stop()
	if lines := strings.Count(g.Output(), `"outcome":"ok"`); lines < answered {
		b.Errorf("%d calls were answered, and the log has %d that went well", answered, lines)
	}
}
