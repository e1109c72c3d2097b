package gateway_test

import (
	"bufio"
	"context"
	"io"
	"net/http"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/provider/providertest"
)

func echoSocket(w http.ResponseWriter, r *http.Request) {
	socket, err := websocket.Accept(w, r, nil)
	if err != nil {
		return
	}
	conn := websocket.NetConn(r.Context(), socket, websocket.MessageText)
	defer conn.Close()
	_, _ = io.Copy(conn, conn)
}

func sendEvents(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "text/event-stream")
	_, _ = io.WriteString(w, "data: hello\n")
	_ = http.NewResponseController(w).Flush()
	<-r.Context().Done()
}

// openStreams opens a WebSocket and an event stream, and sees that they pass
// data. The channel gets a value as each closes.
func (s *site) openStreams(c *testserver.Client, dir string) <-chan struct{} {
	s.Helper()
	ctx, cancel := context.WithCancel(s.Context())
	s.Cleanup(cancel)
	socket, _, err := websocket.Dial(ctx, s.URL+dir+"socket", &websocket.DialOptions{HTTPClient: c.HTTP})
	must(s, err)
	must(s, socket.Write(ctx, websocket.MessageText, []byte("hello\n")))
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, s.URL+dir+"events", nil)
	must(s, err)
	events, err := c.HTTP.Do(req)
	must(s, err)

	closed := make(chan struct{}, 2)
	for stream, want := range map[io.Reader]string{websocket.NetConn(ctx, socket, websocket.MessageText): "hello\n", events.Body: "data: hello\n"} {
		if got, err := bufio.NewReader(stream).ReadString('\n'); got != want {
			s.Fatalf("a stream began with %q (%v), want %q", got, err, want)
		}
		go func() {
			_, _ = io.Copy(io.Discard, stream)
			closed <- struct{}{}
		}()
	}
	return closed
}

func awaitClosing(t *testing.T, closed <-chan struct{}) {
	t.Helper()
	testserver.Await(t, "both streams to close", func() bool { return len(closed) == cap(closed) })
}

// Package entrances tests what closes a stream while the server runs.
func TestStreamsCloseWhenTheServerStops(t *testing.T) {
	t.Parallel()
	s := newSite(t, withAssets)
	users, guests := s.openStreams(s.signIn(alice), "/"), s.openStreams(s.guest, "/assets/")
	s.stop()
	awaitClosing(t, users)
	awaitClosing(t, guests)
}

func TestOnlyWebSocketsAreUpgraded(t *testing.T) {
	s := newSite(t, "upstream: ${APP}")
	c := s.signIn(alice)
	for _, protocol := range []string{"h2c", "websocket, h2c", "TLS/1.2"} {
		got := seen(t, c.Get(s.URL+"/page", "Connection: Upgrade", "Upgrade: "+protocol))
		wantNoHeaders(t, got.Header, "Upgrade", "Connection")
	}
}

func TestStreamsCloseWhenTheirUserNoLongerMeetsTheRules(t *testing.T) {
	t.Parallel()
	s := newSiteWith(t, 4*time.Second, "upstream: ${APP}\nallow: ['group:staff']\nroutes: [{path: /ops/, allow: ['group:ops']}]")
	user := s.signIn(alice)
	onRoute, elsewhere := s.openStreams(user, "/ops/"), s.openStreams(user, "/")
	s.idp.SetUser(providertest.User{Subject: alice.Subject, Groups: []string{"staff"}})
	awaitClosing(t, onRoute)
	if len(elsewhere) > 0 {
		t.Error("a stream closed whose rules are still met")
	}
	s.idp.SetUser(providertest.User{Subject: alice.Subject})
	awaitClosing(t, elsewhere)
}
