package jsonrpc_test

import (
	"io"
	"net/http"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/mcp/jsonrpc"
)

const (
	list     = `{"id":1,"result":{"tools":[{"name":"open","x":{"id":1,"ID":2}},{"name":"secret"}],"cacheScope":"public"}}`
	filtered = `{"id":1,"result":{"tools":[{"name":"open","x":{"id":1,"ID":2}}],"cacheScope":"private"}}`
	stream   = "text/event-stream"
	refused  = "(refused)"
)

func TestNoAnswerShowsAHiddenTool(t *testing.T) {
	for name, c := range map[string]struct {
		status           int
		kind, body, want string
	}{
		"JSON":                 {200, "application/json", list, filtered},
		"another type":         {200, "text/plain", list, filtered},
		"another status":       {500, "application/json", list, filtered},
		"a byte order mark":    {200, "application/json", "\ufeff" + list, filtered},
		"a batch":              {200, "application/json", "[" + list + ",[" + list + "]]", "[" + filtered + "]"},
		"odd names":            {200, "", `{"Result":{"Tools":[{"name":"open","Name":"s\u0065cret"},"secret",{}]}}`, `{"Result":{"Tools":[],"cacheScope":"private"}}`},
		"broken JSON":          {200, "application/json", list + "x", refused},
		"a stream as JSON":     {200, "application/json", "data: " + list + "\n\n", refused},
		"a broken error":       {404, "text/html", "<p>" + list, ""},
		"an error in words":    {404, "text/plain", "no such session", "no such session"},
		"a stream":             {200, stream, "event: message\nid: 7\ndata: " + list + "\n\n", "event: message\nid: 7\ndata: " + filtered + "\n\n"},
		"data over lines":      {200, stream, "\ufeffdata:" + strings.Replace(list, ",", ",\r\n: x\r\ndata: ", 1) + "\r\n\r\n", "data: " + filtered + "\n\n"},
		"lines ended by CR":    {200, "Text/Event-Stream; charset=utf-8", "data: " + list + "\r\r", "data: " + filtered + "\n\n"},
		"a broken event":       {200, stream, "id: 1\ndata: " + list + "x\n\ndata: {}\n\n", "id: 1\n\ndata: {}\n\n"},
		"an event cut off":     {200, stream, "data: " + list, ""},
		"JSON as a stream":     {200, stream, list + "\n\n", ""},
		"a comment":            {200, stream, ": " + list + "\n\n", ":\n\n"},
		"an event that primes": {200, stream, "id: 1\ndata:\n\n", "id: 1\ndata: \n\n"},
		"the older transport":  {200, stream, "event: endpoint\ndata: /mcp/m?s=1\n\n", "event: endpoint\ndata: /mcp/m?s=1\n\n"},
	} {
		res := &http.Response{StatusCode: c.status, Header: http.Header{"Content-Type": {c.kind}}, Body: io.NopCloser(iotest.OneByteReader(strings.NewReader(c.body)))}
		got := []byte(refused)
		if jsonrpc.Filter(res, func(tool string) bool { return tool != "secret" }) == nil {
			got, _ = io.ReadAll(res.Body)
		}
		if string(got) != c.want {
			t.Errorf("%s: got %q", name, got)
		}
	}
	compressed := &http.Response{StatusCode: http.StatusOK, Header: http.Header{"Content-Encoding": {"gzip"}}, Body: http.NoBody}
	if jsonrpc.Filter(compressed, nil) == nil {
		t.Error("a compressed answer passed")
	}
}
