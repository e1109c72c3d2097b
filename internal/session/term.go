package session

import (
	"context"
	"time"
)

// A Term is a lifetime as web frameworks have it: one length, for the cookie and the session alike.
type Term struct {
	// Length is zero for a cookie that ends with the browser. The configured lifetime then applies.
	Length time.Duration
	Slides Slides
}

// Slides says what starts a term again.
type Slides string

// The things that can.
const (
	Never     Slides = "never"
	OnRequest Slides = "request"
	OnWrite   Slides = "write"
)

// slideSteps is how many times in its length a term that slides on requests is written down, at least.
const slideSteps = 20

// Term returns the session's lifetime.
func (s *State) Term() Term {
	switch {
	case s.is(transient):
		return Term{0, Never}
	case s.is(slidesOnWrite):
		return Term{s.window, OnWrite}
	case s.slidesOnRequest():
		return Term{s.window, OnRequest}
	case s.is(fixedTerm):
		return Term{s.window, Never}
	default:
		return Term{s.Limit.Sub(s.Created), Never}
	}
}

// slidesOnRequest reports whether nothing but a chosen idle time ends the session.
func (s *State) slidesOnRequest() bool {
	return s.is(fixedWindow) && !s.is(transient) && s.Limit.Sub(s.Created) >= LongestLife
}

// CookieLife returns how long a cookie that is set now is to last, or zero for until the browser closes.
func (s *State) CookieLife(now time.Time) time.Duration {
	if s.is(transient) {
		return 0
	}
	if s.slidesOnRequest() {
		return min(s.window, s.Limit.Sub(now))
	}
	return s.Limit.Sub(now)
}

// startTerm counts t from now.
func (e *Engine) startTerm(s *State, t Term, now time.Time) {
	l := Lifetime{Idle: t.Length, Max: t.Length}
	switch {
	case t.Length == 0 && s.is(transient):
		return // saying so again must not move the configured limit
	case t.Length == 0:
		l = Lifetime{Idle: e.config.Lifetime.Idle, Max: e.config.Lifetime.Max, UntilBrowserCloses: true}
	case t.Slides == OnRequest:
		l.Max = LongestLife
	}
	s.setLifetime(l, 0, now)
	s.Limit = earlier(now.Add(l.Max), s.Created.Add(LongestLife))
	s.set(slidesOnWrite, t.Length > 0 && t.Slides == OnWrite)
	s.set(fixedTerm, t.Length > 0 && t.Slides == Never)
}

// A Change is all that one request has done to a session that stays its user's.
type Change struct {
	Edit func(*State) error
	// Term, if not nil, is the session's lifetime from now on.
	Term *Term
	// Rotate gives it a new credential.
	Rotate bool
}

// Apply makes a change to a live session in one write, or returns [ErrEnded].
func (e *Engine) Apply(ctx context.Context, c Caller, s *Session, change Change) error {
	if s.Status != Live {
		return ErrEnded
	}
	now := e.clock.Now()
	restart := func(st *State) {
		if change.Term != nil {
			e.startTerm(st, *change.Term, now)
		} else if st.is(slidesOnWrite) {
			e.startTerm(st, st.Term(), now)
		}
	}
	foreseen := s.State
	restart(&foreseen)
	if err := e.prolong(ctx, s, foreseen.Limit); err != nil {
		return err
	}
	return e.storage.change(ctx, c, s, change.Rotate, func(st *State) error {
		restart(st)
		return change.Edit(st)
	})
}
