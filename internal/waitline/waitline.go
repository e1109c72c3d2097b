// Package waitline is a bounded line of callers who wait for something scarce.
// The line's owner decides who goes next. Its mutex guards the line, and is held
// for every method but [Ticket.Wait].
package waitline

import (
	"container/list"
	"context"
	"errors"
	"sync"
	"time"
)

// ErrLate is the result of a wait whose time ran out.
var ErrLate = errors.New("waited too long")

// A Line is in order of arrival. W is what the owner keeps for each caller. The zero value is empty.
type Line[W any] struct{ tickets list.List }

// A Ticket is one caller in a line.
type Ticket[W any] struct {
	Waiter  W
	line    *Line[W]
	spot    *list.Element
	verdict chan error
}

// Len returns how many wait.
func (l *Line[W]) Len() int { return l.tickets.Len() }

// Join puts w at the back. It returns nil if most are waiting already.
func (l *Line[W]) Join(w W, most int) *Ticket[W] {
	if l.Len() >= most {
		return nil
	}
	t := &Ticket[W]{Waiter: w, line: l, verdict: make(chan error, 1)}
	t.spot = l.tickets.PushBack(t)
	return t
}

// First returns who has waited longest. The line must not be empty.
func (l *Line[W]) First() *Ticket[W] { return l.tickets.Front().Value.(*Ticket[W]) }

// Decide takes t out of the line, with nil to go ahead or the reason to give up.
func (t *Ticket[W]) Decide(verdict error) {
	t.line.tickets.Remove(t.spot)
	t.verdict <- verdict
}

// Wait returns the verdict, or leaves the line when ctx ends or late fires. A
// verdict of the same moment wins, so what the owner hands out is never lost.
func (t *Ticket[W]) Wait(ctx context.Context, owner *sync.Mutex, late <-chan time.Time) error {
	select {
	case verdict := <-t.verdict:
		return verdict
	case <-late:
	case <-ctx.Done():
	}
	owner.Lock()
	defer owner.Unlock()
	if len(t.verdict) > 0 {
		return <-t.verdict
	}
	t.line.tickets.Remove(t.spot)
	if err := ctx.Err(); err != nil {
		return err
	}
	return ErrLate
}
