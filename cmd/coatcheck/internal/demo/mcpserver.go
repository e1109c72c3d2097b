package demo

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"sync/atomic"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/mcp/jsonrpc"
	"github.com/coatcheck/coatcheck/internal/web/pages"
)

const (
	mcpPath = "/mcp"
	// A client of the older revision begins with initialize, and one of the newer with server/discover.
	olderRevision, newerRevision = "2025-11-25", "2026-07-28"

	freeTool, confirmedTool, deniedTool = "whoami", "send_note", "export_all"
)

// mcpRoute holds all the rules for an [mcpServer] at upstream.
func mcpRoute(upstream string) config.Route {
	return config.Route{Path: mcpPath, Upstream: upstream, MCP: true, Tools: map[string]config.Tool{
		confirmedTool: {Confirm: new(true)},
		deniedTool:    {Deny: new(true)},
	}}
}

// An mcpServer has three tools, and would run any of them for anybody. It keeps no sessions and opens no streams.
type mcpServer struct{ notes atomic.Int64 }

type object = map[string]any

func (s *mcpServer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.Method != http.MethodPost {
		w.Header().Set("Allow", http.MethodPost)
		w.WriteHeader(http.StatusMethodNotAllowed)
		return
	}
	var request struct {
		ID     json.RawMessage
		Method string
		Params struct {
			Name      string
			Arguments object
		}
	}
	if json.NewDecoder(r.Body).Decode(&request) != nil {
		http.Error(w, "the body is not a JSON-RPC message", http.StatusBadRequest)
		return
	}
	if request.ID == nil || request.Method == "" { // a notification, or an answer
		w.WriteHeader(http.StatusAccepted)
		return
	}

	about, capabilities := object{"name": "coatcheck-demo", "version": "1"}, object{"tools": object{}}
	var result object
	switch request.Method {
	case "initialize":
		result = object{"protocolVersion": olderRevision, "capabilities": capabilities, "serverInfo": about}
	case "server/discover":
		result = uncached(object{
			"supportedVersions": []string{newerRevision, olderRevision}, "capabilities": capabilities,
			"_meta": object{"io.modelcontextprotocol/serverInfo": about},
		})
	case "ping":
		result = object{}
	case jsonrpc.ListTools:
		result = uncached(object{"tools": toolList()})
	case jsonrpc.CallTool:
		text, ok := s.call(request.Params.Name, request.Params.Arguments, r.Header.Get("X-Forwarded-Email"))
		result = object{"content": []object{{"type": "text", "text": text}}, "isError": !ok}
	default:
		unknown := &jsonrpc.Error{Code: jsonrpc.MethodNotFound, Message: "this server has only tools"}
		pages.JSON(w, http.StatusOK, jsonrpc.Reply{Version: "2.0", ID: request.ID, Error: unknown})
		return
	}
	if r.Header.Get("Mcp-Protocol-Version") == newerRevision { // an older client may refuse a key that it does not know
		result["resultType"] = "complete"
	}
	pages.JSON(w, http.StatusOK, jsonrpc.Reply{Version: "2.0", ID: request.ID, Result: result})
}

func uncached(result object) object {
	result["ttlMs"], result["cacheScope"] = 0, "private"
	return result
}

func toolList() []object {
	tool := func(name, description string, arguments object) object {
		return object{"name": name, "description": description, "inputSchema": object{"type": "object", "properties": arguments}}
	}
	return []object{
		tool(freeTool, "Say who the user is.", object{}),
		tool(confirmedTool, "Pretend to send a note in the user's name.", object{"text": object{"type": "string"}}),
		tool(deniedTool, "Pretend to export everybody's notes.", object{}),
	}
}

func (s *mcpServer) call(tool string, arguments object, user string) (text string, ok bool) {
	switch tool {
	case freeTool:
		return "You are " + user + ".", true
	case confirmedTool:
		note, _ := arguments["text"].(string) // a note may be empty
		return fmt.Sprintf("Sent note %d from %s: %s", s.notes.Add(1), user, cmp.Or(note, "(no text)")), true
	case deniedTool:
		return fmt.Sprintf("Exported %d notes.", s.notes.Load()), true
	default:
		return "There is no such tool.", false
	}
}
