package entrances

import (
	"bufio"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"
)

const greeting = "data: hello\n"

func serveSocket(w http.ResponseWriter, r *http.Request) {
	socket, err := websocket.Accept(w, r, nil)
	if err != nil {
		return
	}
	conn := websocket.NetConn(r.Context(), socket, websocket.MessageText)
	defer conn.Close()
	_, _ = io.WriteString(conn, greeting)
	_, _ = io.Copy(io.Discard, conn)
}

func serveEvents(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "text/event-stream")
	_, _ = io.WriteString(w, greeting)
	_ = http.NewResponseController(w).Flush()
	<-r.Context().Done()
}

type stream struct {
	name   string
	closed chan struct{}
}

// openStreams opens a WebSocket and an event stream, which last until the test ends.
func (v *visitor) openStreams() []stream {
	ctx, header := v.Context(), http.Header{}
	for _, line := range v.credential {
		name, value, _ := strings.Cut(line, ": ")
		header.Add(name, value)
	}
	socket, _, err := websocket.Dial(ctx, v.url+v.path+"socket", &websocket.DialOptions{HTTPClient: v.client.HTTP, HTTPHeader: header})
	must(v, err)
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, v.url+v.path+"events", nil)
	must(v, err)
	request.Header = header
	events, err := v.client.HTTP.Do(request)
	must(v, err)
	return []stream{
		follow(v.T, "the WebSocket", websocket.NetConn(ctx, socket, websocket.MessageText)),
		follow(v.T, "the event stream", events.Body),
	}
}

func follow(t *testing.T, name string, body io.ReadCloser) stream {
	if got, err := bufio.NewReader(body).ReadString('\n'); got != greeting {
		t.Fatalf("%s began with %q (%v)", name, got, err)
	}
	s := stream{name, make(chan struct{})}
	go func() {
		defer body.Close()
		_, _ = io.Copy(io.Discard, body) // any end is a closing
		close(s.closed)
	}()
	return s
}

func wantClosed(t *testing.T, streams []stream) {
	t.Helper()
	deadline := time.After(closesWithin)
	for _, s := range streams {
		select {
		case <-s.closed:
		case <-deadline:
			t.Fatalf("%s is still open after %v", s.name, closesWithin)
		}
	}
}

func wantOpen(t *testing.T, streams []stream) {
	t.Helper()
	if len(streams) > 0 {
		time.Sleep(oneRecheck)
	}
	for _, s := range streams {
		select {
		case <-s.closed:
			t.Fatalf("%s was closed", s.name)
		default:
		}
	}
}
