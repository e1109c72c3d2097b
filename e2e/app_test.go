package e2e

import (
	"cmp"
	"encoding/json"
	"fmt"
	"html"
	"io"
	"net/http"
	"net/http/httptest"
	"path"
	"sync/atomic"
	"testing"

	"github.com/coder/websocket"
)

// A testApp is the app behind the gateway. It never shows the token that it gets.
// It goes by the last part of the path:
//
//	/headers  the request's other headers, as JSON
//	/host     the request's Host
//	/upload   the length of the request's body
//	/events   a stream that sends one event, and stays open
//	/socket   a WebSocket that echoes
//	/...      a page with the user's id in #user
type testApp struct {
	*httptest.Server
	lastToken atomic.Pointer[string]
}

func newTestApp(t *testing.T) *testApp {
	a := &testApp{}
	a.lastToken.Store(new(""))
	a.Server = httptest.NewServer(a)
	t.Cleanup(a.Close)
	return a
}

// token returns the access token that came last.
func (a *testApp) token() string { return *a.lastToken.Load() }

func (a *testApp) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	for _, name := range []string{"X-Forwarded-Access-Token", "X-Auth-Request-Access-Token"} {
		if token := r.Header.Get(name); token != "" {
			a.lastToken.Store(&token)
		}
		r.Header.Del(name)
	}
	switch "/" + path.Base(r.URL.Path) {
	case "/headers":
		_ = json.NewEncoder(w).Encode(r.Header)
	case "/host":
		fmt.Fprint(w, html.EscapeString(r.Host))
	case "/upload":
		n, _ := io.Copy(io.Discard, r.Body)
		fmt.Fprint(w, n)
	case "/events":
		w.Header().Set("Content-Type", "text/event-stream")
		fmt.Fprint(w, "data: first\n\n")
		_ = http.NewResponseController(w).Flush()
		<-r.Context().Done()
	case "/socket":
		if socket, err := websocket.Accept(w, r, nil); err == nil {
			conn := websocket.NetConn(r.Context(), socket, websocket.MessageText)
			defer conn.Close()
			_, _ = io.Copy(conn, conn)
		}
	default:
		w.Header().Set("Cache-Control", "no-store")
		user := cmp.Or(r.Header.Get("X-Forwarded-User"), r.Header.Get("X-Auth-Request-User"))
		fmt.Fprintf(w, `<!doctype html><link rel="icon" href="data:,"><p id="user">%s</p>`, html.EscapeString(user))
	}
}
