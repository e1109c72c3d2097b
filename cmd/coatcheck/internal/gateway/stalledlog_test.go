package gateway_test

import (
	"io"
	"log/slog"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/serve/logqueue"
	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

// A stallingLog takes no line while it is locked.
type stallingLog struct{ sync.Mutex }

func (l *stallingLog) Write(line []byte) (int, error) {
	l.Lock()
	defer l.Unlock()
	return io.Discard.Write(line)
}

func TestNoTokenIsHandedOutWhileTheLogIsStalled(t *testing.T) {
	stderr := new(stallingLog)
	queue := logqueue.New(stderr)
	t.Cleanup(queue.Close)
	settings := strings.Replace(twoServers, "  - {path: /tickets", `  - {path: /acme/, upstream: "${APP}/api/", token: acme}`+"\n  - {path: /tickets", 1)
	s := newSiteLogging(t, time.Hour, settings+"access_log: true", queue.Logger(slog.LevelInfo))
	client := s.newClient("/tickets/mcp").authorize() // this connects acme
	user := s.signIn(alice)
	wantEverywhere := func(status int) {
		t.Helper()
		for place, reply := range map[string]testserver.Reply{
			"the API":      s.admin(http.MethodGet, "/v1/users/oidc:alice/tokens/acme", ""),
			"a route":      user.Get(s.URL + "/acme/x"),
			"an MCP route": s.call("/tickets/mcp", client.Access),
		} {
			if reply.Status != status {
				t.Errorf("%s answers %d, want %d", place, reply.Status, status)
			}
		}
	}

	stderr.Lock()
	for range 2500 { // some 2.5 MiB of access lines
		s.guest.Get(s.URL + "/" + strings.Repeat("x", 1000))
	}
	wantEverywhere(http.StatusOK)
	queue.Logger(slog.LevelInfo).Info(strings.Repeat("x", 2<<20))
	wantEverywhere(http.StatusServiceUnavailable)
	other := s.signIn(alice)
	other.Get(s.URL + "/auth/user").Want(http.StatusOK)
	other.Post(s.URL+"/auth/logout", "").Want(http.StatusNoContent)

	stderr.Unlock()
	testserver.Await(t, "the log to be read", func() bool { return queue.Stalled() == nil })
	wantEverywhere(http.StatusOK)
}
