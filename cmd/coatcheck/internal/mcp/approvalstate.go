package mcp

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/record/binfields"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/store"
)

// A client's approvals are part of its session, and a pass's are part of the pass. So they end with it, and each
// step is one compare-and-swap, which only one request on one replica can win.
//
// This file owns their format, in an extension of [clientState] or in the pass: a count, then the fields of each in this order.

const (
	approvalsTag = 2
	// approvalTime is how long a user has to answer, and then how long their client has to call again.
	approvalTime = 10 * time.Minute
	maxApprovals = 20
)

// An approval is the question whether one call may be made.
type approval struct {
	// id is also that of the session's attachment, which has the call's arguments.
	id string
	// call is the hash of all that makes two calls the same.
	call        string
	route, tool string
	// maxAge is how recently its user must have authenticated, or zero.
	maxAge  time.Duration
	step    step
	expires time.Time
}

// A step is how far an approval has come. It only moves on.
type step string

const (
	stepAsked    step = "asked"
	stepAllowed  step = "allowed"
	stepDeclined step = "declined"
	// These close it: the call was sent, or has heard that it was declined.
	stepSpent step = "spent"
	stepTold  step = "told"
)

func (a *approval) isOpen() bool {
	return a.step == stepAsked || a.step == stepAllowed || a.step == stepDeclined
}

type approvals []approval

// decodeApprovals returns those that have not expired. Any that cannot be read are lost, which allows nothing.
func decodeApprovals(value []byte, now time.Time) approvals {
	if value == nil {
		return nil
	}
	r := binfields.NewTextReader(value)
	list := make(approvals, r.Count())
	for i := range list {
		list[i] = approval{
			id: r.Text(), call: r.Text(), route: r.Text(), tool: r.Text(),
			maxAge: time.Duration(r.Int()) * time.Millisecond, step: step(r.Text()), expires: r.Time(),
		}
	}
	if !r.Done() {
		return nil
	}
	return slices.DeleteFunc(list, func(a approval) bool { return !now.Before(a.expires) })
}

func (list approvals) encode() []byte {
	var w binfields.Writer
	w.Int(int64(len(list)))
	for _, a := range list {
		w.Text(a.id)
		w.Text(a.call)
		w.Text(a.route)
		w.Text(a.tool)
		w.Int(a.maxAge.Milliseconds())
		w.Text(string(a.step))
		w.Time(a.expires)
	}
	return w
}

func (list approvals) find(is func(approval) bool) *approval {
	if i := slices.IndexFunc(list, is); i >= 0 {
		return &list[i]
	}
	return nil
}

func (list approvals) openFor(call string) *approval {
	return list.find(func(a approval) bool { return a.call == call && a.isOpen() })
}

func (list approvals) withID(id string) *approval {
	return list.find(func(a approval) bool { return a.id == id })
}

var errTooManyApprovals = errors.New("too many approvals are open")

// makeRoom forgets the oldest that the user has no more to do with, if one more would not fit.
func (list approvals) makeRoom() (approvals, error) {
	if len(list) < maxApprovals {
		return list, nil
	}
	i := slices.IndexFunc(list, func(a approval) bool { return a.step != stepAsked && a.step != stepAllowed })
	if i < 0 {
		return nil, errTooManyApprovals
	}
	return slices.Delete(list, i, i+1), nil
}

// An asker is whoever has approvals: the client that holds the session at key, or else one of its passes.
type asker struct {
	key    store.Key
	passID string
}

// editApprovals changes the asker's atomically.
func (cs clientSessions) editApprovals(ctx context.Context, a asker, edit func(approvals) (approvals, error)) error {
	change := func(stored []byte) ([]byte, error) {
		list, err := edit(decodeApprovals(stored, cs.engine.Clock().Now()))
		return list.encode(), err
	}
	if a.passID == "" {
		return cs.edit(ctx, a.key, func(_ *session.State, c *clientState) error {
			next, err := change(c.extension(approvalsTag))
			c.setExtension(approvalsTag, next)
			return err
		})
	}
	err := cs.engine.EditPass(ctx, a.key, a.passID, func(p *session.Pass) (err error) {
		p.Approvals, err = change(p.Approvals)
		return err
	})
	if errors.Is(err, session.ErrTooManyPasses) {
		return errTooManyApprovals
	}
	return err
}

// takeAnswer returns the open approval of a call as it found it, or the zero value, and closes it if its user
// has answered. With an error it may be closed all the same: then the call is never sent, and must ask again.
func (cs clientSessions) takeAnswer(ctx context.Context, of asker, call string) (found approval, err error) {
	err = cs.editApprovals(ctx, of, func(list approvals) (approvals, error) {
		found = approval{} // an earlier try may have lost its race
		a := list.openFor(call)
		if a == nil {
			if _, err := list.makeRoom(); err != nil {
				return nil, err
			}
			return nil, record.ErrUnchanged
		}
		switch found = *a; a.step {
		case stepAllowed:
			a.step = stepSpent
		case stepDeclined:
			a.step = stepTold
		default:
			return nil, record.ErrUnchanged
		}
		return list, nil
	})
	if err != nil {
		return approval{}, err
	}
	return found, nil
}

// addApproval returns a, or else the approval that the same call has opened meanwhile.
func (cs clientSessions) addApproval(ctx context.Context, of asker, a approval) (open approval, err error) {
	err = cs.editApprovals(ctx, of, func(list approvals) (approvals, error) {
		if other := list.openFor(a.call); other != nil {
			open = *other
			return nil, record.ErrUnchanged
		}
		open = a
		list, err := list.makeRoom()
		return append(list, a), err
	})
	return open, err
}

// answerApproval reports whether the approval was still waiting for its answer.
func (cs clientSessions) answerApproval(ctx context.Context, of asker, id string, answer step) (counted bool, err error) {
	err = cs.editApprovals(ctx, of, func(list approvals) (approvals, error) {
		a := list.withID(id)
		if counted = a != nil && a.step == stepAsked; !counted {
			return nil, record.ErrUnchanged
		}
		a.step, a.expires = answer, cs.engine.Clock().Now().Add(approvalTime)
		return list, nil
	})
	return counted && err == nil, err
}
