package simulation

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/internal/testing/testbrowser"
)

// A run cannot be replayed exactly, so it keeps a history that explains a failure.

// An entry is one thing that happened. With no user, it may concern anyone.
type entry struct {
	at         time.Duration
	user, text string
}

// A failure is the first check that did not hold.
type failure struct {
	at      time.Duration
	session *session // nil if it is nobody's
	how     string
}

// forSession is the context key under which a call finds the session that it is made for.
type forSession struct{}

func (s *session) context() context.Context {
	return context.WithValue(context.Background(), forSession{}, s)
}

func sessionOf(ctx context.Context) *session {
	s, _ := ctx.Value(forSession{}).(*session)
	return s
}

func outcome(err error) string {
	if err == nil {
		return "ok"
	}
	return err.Error()
}

func (w *world) elapsed() time.Duration { return time.Since(w.start).Round(time.Microsecond) }

// record adds to the history. It needs the lock.
func (w *world) record(user, format string, args ...any) {
	w.history = append(w.history, entry{w.elapsed(), user, fmt.Sprintf(format, args...)})
}

// note adds to the history and the counts. It needs the lock.
func (w *world) note(what string, s *session) {
	w.counts[what]++
	w.record(s.user(), "%v %s", s, what)
}

// serve passes a request that concerns s to its app, and adds both ends of it to the history.
func (r *replica) serve(s *session, b *testbrowser.Browser, req *http.Request, next http.HandlerFunc) *httptest.ResponseRecorder {
	w := r.w
	var request string
	w.with(func() {
		w.counts["request"]++
		request = fmt.Sprintf("%s: %v request %d", r.name, s, w.counts["request"])
		w.record(s.user(), "%s begins: %s %s", request, req.Method, req.URL.Path)
	})
	resp := b.Send(r.handler(s.account.app, next), req)
	w.with(func() {
		w.record(s.user(), "%s ends: status %d, %d cookies set", request, resp.Code, len(resp.Header()["Set-Cookie"]))
	})
	return resp
}

// broken fails the run for one of the eight promises. It needs the lock.
func (w *world) broken(promise int, s *session, how string) {
	w.fail(s, fmt.Sprintf("%s (promise %d)", how, promise))
}

// fail winds the run down. It needs the lock.
func (w *world) fail(s *session, how string) {
	if w.failure == nil {
		w.failure = &failure{w.elapsed(), s, how}
		w.record(s.user(), "%v FAILED: %s", s, how)
	}
}

// report describes a failed run that is over. It goes on for a minute past the
// failure, to show how the calls that were under way came out.
func (w *world) report() string {
	f := w.failure
	verdict := fmt.Sprintf("seed %d failed at %v: %v %s\n", w.seed, f.at, f.session, f.how)
	var out strings.Builder
	out.WriteString(verdict)
	for _, e := range w.history {
		concerned := f.session == nil || e.user == "" || e.user == f.session.user()
		if concerned && e.at <= f.at+time.Minute {
			fmt.Fprintf(&out, "%16v %s\n", e.at, e.text)
		}
	}
	out.WriteString(verdict)
	return out.String()
}
