package mcp

import (
	"cmp"
	"context"
	"errors"
	"io"
	"time"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/mcp/jsonrpc"
	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/session"
)

// The outcomes of a call. docs/guides/mcp-tools.md says what each means.
const (
	outcomeOK       = "ok"
	outcomeError    = "error"
	outcomeAnswered = "answered"
	outcomeFailed   = "failed"
	outcomeDenied   = "denied"
	outcomeWaiting  = "needs_approval"
	outcomeDeclined = "declined"
	outcomeInvalid  = "invalid"
	outcomeUnread   = "unread"
)

// An answerStart keeps the start of an answer as it goes by.
type answerStart struct {
	io.ReadCloser
	isStream, isCut bool
	kept            []byte
}

func (a *answerStart) Read(p []byte) (int, error) {
	n, err := a.ReadCloser.Read(p)
	a.kept = append(a.kept, p[:min(n, smallBody-len(a.kept))]...)
	a.isCut = err != nil && !errors.Is(err, io.EOF)
	return n, err
}

// outcome is for a nil answer too.
func (a *answerStart) outcome() string {
	if a == nil {
		return outcomeFailed
	}
	switch result := jsonrpc.ResultOf(a.kept, a.isStream); {
	case result == jsonrpc.Succeeded:
		return outcomeOK
	case result == jsonrpc.Failed:
		return outcomeError
	case a.isCut:
		return outcomeFailed
	default:
		return outcomeAnswered
	}
}

// End writes the record, which has nothing of a call's arguments or result.
func (x *Exchange) End(ctx context.Context) {
	bodyRoom.giveBack(x.took)
	if x.tools == nil {
		return
	}
	outcome := outcomeAnswered // one answer to several calls
	if len(x.tools) == 1 || x.answer == nil {
		outcome = x.answer.outcome()
	}
	for _, tool := range x.tools {
		e := x.event(event.ToolCall, cmp.Or(x.outcome, outcome), tool)
		e.Duration, e.Err = time.Since(x.began), x.why
		x.call.server.engine.Emit(session.WithDevice(ctx, x.call.from), e)
	}
}

func (x *Exchange) event(kind event.Kind, outcome, tool string) event.Event {
	return event.Event{
		Kind: kind, Reason: outcome, User: x.call.Principal.User(), Session: x.call.Principal.SessionID(),
		Client: x.call.ClientID, Route: x.route.Name(), Tool: tool[:min(len(tool), jsonrpc.MaxName)],
	}
}
