package simulation

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"sync"
	"time"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/mcp"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/policy"
	"github.com/coatcheck/coatcheck/internal/testing/testbrowser"
)

// Promise 8: one approval, at most one call. The model knows only what a user
// and a server do: which links were allowed, and which calls have arrived.

// An errand is one call that needs approval, which its client makes again and again.
type errand struct {
	s    *session
	body string
	// allowed has the id of each approval for which the user has pressed the button, whatever came of that.
	allowed map[string]bool
	arrived int
}

func routeWithApproval() *policy.Route {
	settings := config.Defaults()
	settings.Allow = []string{"*"}
	settings.Routes = []config.Route{{Path: "/mcp", Upstream: "http://server.test", MCP: true, Tools: map[string]config.Tool{"buy": {Confirm: new(true)}}}}
	return must(policy.Compile(settings, nil)).Routes[0]
}

// runErrand has a client ask, its user answer, and the client repeat the call on all replicas at once.
// The user's answer is sent several times, as from old tabs, and races with those repeats.
func (w *world) runErrand(s *session) {
	e := &errand{s: s, allowed: map[string]bool{}}
	w.with(func() {
		w.counts["errand"]++
		e.body = fmt.Sprintf(`{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"buy","arguments":{"item":"purchase-%d"}}}`, w.counts["errand"])
	})
	for range 1 + w.pick(2) {
		id := w.callTool(e)
		if id == "" {
			return
		}
		decision := "allow"
		if w.chance(15) {
			decision = "deny"
		}
		w.answer(e, id, decision)
		var repeats sync.WaitGroup
		for range 2 + w.pick(3) {
			repeats.Go(func() { w.callTool(e) })
		}
		repeats.Go(func() { w.answer(e, id, decision) })
		if w.chance(5) {
			w.crashSoon()
		}
		repeats.Wait()
		w.answer(e, id, decision)
	}
	w.callTool(e)
}

// crashSoon crashes a replica within the time of a few store calls.
func (w *world) crashSoon() {
	time.Sleep(w.upTo(20 * time.Millisecond))
	w.with(func() { w.note("fault: crash among approved calls", nil) })
	w.crashAt(w.pick(len(w.replicas)))
}

var approvalID = regexp.MustCompile(`/approve\?id=([\w.-]+)`)

// callTool returns the id of the approval that the call waits for, if it is told one.
func (w *world) callTool(e *errand) (id string) {
	r := w.anyReplica()
	defer r.requests.Done()
	ctx, hangUp := context.WithCancel(e.s.context())
	defer hangUp()
	if w.chance(10) {
		time.AfterFunc(w.upTo(30*time.Millisecond), hangUp)
	}
	req := httptest.NewRequestWithContext(ctx, http.MethodPost, "/mcp", strings.NewReader(e.body))
	req.Header.Set("Content-Type", "application/json")
	req.Header.Set("Authorization", "Bearer "+e.s.browser.Cookies()["access"])
	resp := r.serve(e.s, testbrowser.New(), req, func(rw http.ResponseWriter, req *http.Request) {
		exchange := req.Context().Value(callKey{}).(*mcp.Call).Exchange(&policy.Person{})
		defer exchange.End(req.Context())
		if exchange.Screen(rw, req) {
			w.with(func() { w.checkArrival(e) })
		} else if rw.Header().Get("Retry-After") != "" {
			w.with(func() { w.note("fault: the store failed a call that needs approval", e.s) })
		}
	})
	if found := approvalID.FindStringSubmatch(resp.Body.String()); found != nil {
		return found[1]
	}
	return ""
}

// checkArrival sees each call that is passed on to the server. It needs the lock.
func (w *world) checkArrival(e *errand) {
	w.note("check: one approval, at most one call", e.s)
	if e.arrived++; e.arrived > len(e.allowed) {
		w.broken(8, e.s, fmt.Sprintf("reached the server %d times with %d approvals", e.arrived, len(e.allowed)))
	}
}

// answer presses a button of an approval's page, in the browser where its user has last signed in.
func (w *world) answer(e *errand, id, decision string) {
	var user *session
	w.with(func() {
		for _, other := range w.sessions {
			if other.account == e.s.account && other.client == nil && !other.isOfPass && other.signedIn && !other.ended {
				user = other
			}
		}
		if user == nil {
			return
		}
		w.note("mcp: the user answers "+decision, e.s)
		if decision == "allow" {
			e.allowed[id] = true
		}
	})
	if user == nil {
		return
	}
	r, b := w.anyReplica(), user.browser.Copy()
	defer r.requests.Done()
	r.post(user.context(), user, b, "approve", "decision="+decision+"&id="+id)
}
