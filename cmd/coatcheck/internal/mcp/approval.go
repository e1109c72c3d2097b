package mcp

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/mcp/jsonrpc"
	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/store"
)

// This file is an approval as the client meets it, and approvalpage.go as its user does.

const (
	// maxArguments is in their canonical form. Escapes and spaces may make them longer as they come.
	maxArguments    = 64 << 10
	maxRawArguments = 1 << 20
	// A client that has opened our page repeats its call at once, and gives up after a few times. So each repeat waits.
	holdTime     = 25 * time.Second
	holdInterval = 500 * time.Millisecond
)

var errLongArguments = errors.New("the arguments are too long to show")

// spendApproval reports whether it has spent an approval of the call, and otherwise answers it.
func (x *Exchange) spendApproval(w http.ResponseWriter, r *http.Request, m *jsonrpc.Message, maxAge time.Duration) bool {
	if _, err := x.call.openSession(r); err != nil { // the call would not be sent
		x.deny(w, r, err)
		return false
	}
	s, ctx := x.call.server, session.WithDevice(r.Context(), x.call.from)
	a, err := x.approvalOf(ctx, m, maxAge)
	link := s.approvalURL(x.call.Principal.SessionID(), a.id)
	x.why = err
	switch {
	case errors.Is(err, errLongArguments):
		x.answerWith(w, outcomeDenied, m.Failure("This call was not made. It needs the user's approval, and its arguments are over the 64 KiB that can be approved."))
	case errors.Is(err, errTooManyApprovals):
		x.answerWith(w, outcomeDenied, m.Failure(fmt.Sprintf("This call was not made. It needs the user's approval, and %d others are open already. "+
			"Repeat those that were approved, and ask the user to answer the rest at %s", maxApprovals, s.issuer+s.config.Prefix+"/account")))
	case err != nil:
		x.deny(w, r, err)
	case a.step == stepAllowed:
		s.engine.Emit(ctx, x.event(event.ToolApproval, string(stepSpent), m.Tool))
		return true
	case a.step == stepDeclined:
		x.answerWith(w, outcomeDeclined, m.Failure("The user declined this call, so it was not made."))
	case m.CanVisit():
		x.answerWith(w, outcomeWaiting, m.Visit(link, "The call to "+m.Tool+" needs your approval."))
	default:
		x.answerWith(w, outcomeWaiting, m.Failure("This call was not made, since it needs the user's approval. Give them this link: "+link+
			"\nOnce they have approved, repeat the call with exactly the same arguments, within 10 minutes."))
	}
	return false
}

// approvalOf returns the user's answer to the call, which it uses up, or else the question.
func (x *Exchange) approvalOf(ctx context.Context, m *jsonrpc.Message, maxAge time.Duration) (approval, error) {
	if len(m.Arguments) > maxRawArguments {
		return approval{}, errLongArguments
	}
	arguments, err := jsonrpc.Canonical(m.Arguments)
	if err != nil || len(arguments) > maxArguments {
		return approval{}, errLongArguments
	}
	// With max_age in it, an approval does not meet a rule that has been tightened since.
	hash := sha256.Sum256(fmt.Appendf(nil, "%q %d %s", m.Tool, maxAge, arguments))
	call := string(hash[:])

	a, err := x.call.server.sessions.takeAnswer(ctx, x.call.asker(), call)
	for deadline := time.Now().Add(holdTime); a.step == stepAsked && m.IsVisiting() && time.Now().Before(deadline); {
		if record.Sleep(ctx, holdInterval) != nil || x.call.server.config.Draining.Err() != nil {
			break
		}
		a, err = x.call.server.sessions.takeAnswer(ctx, x.call.asker(), call)
	}
	if err != nil || a.id != "" {
		return a, err
	}
	return x.ask(ctx, approval{call: call, route: x.route.Name(), tool: m.Tool, maxAge: maxAge, step: stepAsked}, arguments)
}

// ask opens an approval. Whatever it returns has spent nothing.
func (x *Exchange) ask(ctx context.Context, a approval, arguments []byte) (approval, error) {
	s := x.call.server
	a.expires = s.engine.Clock().Now().Add(approvalTime)
	var err error
	a.id, err = s.engine.Attach(ctx, x.call.key, arguments, a.expires)
	if err != nil {
		return approval{}, err
	}
	open, err := s.sessions.addApproval(ctx, x.call.asker(), a)
	switch {
	case err == nil && open.id == a.id:
		s.engine.Emit(ctx, x.event(event.ToolApproval, string(stepAsked), a.tool))
	case !errors.Is(err, record.ErrUnavailable): // after an outage, the approval may be there
		s.forgetArguments(ctx, x.call.key, a.id)
	}
	return approval{id: open.id, step: stepAsked}, err
}

func (s *Server) forgetArguments(ctx context.Context, key store.Key, id string) {
	_ = s.engine.Detach(ctx, key, id) // if this fails, they expire
}

// approvalURL returns the page of an approval, in the session with the given id.
func (s *Server) approvalURL(sessionID, id string) string {
	return s.url("approve") + "?id=" + sessionID + "." + id
}
