package grant

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/record"
)

// call is a flight's second half: it holds the lease in g, which it began to
// write at began. It asks the provider once, and stores what comes of that.
func (f *flight) call(ctx context.Context, g *Grant, began time.Time) outcome {
	f.calling.Store(true)
	f.emit(ctx, g, event.Event{Kind: event.RefreshAttempted})
	answer, err := f.ask(ctx, g, began)
	if err != nil {
		return f.failed(ctx, g, err)
	}
	f.emit(ctx, g, event.Event{Kind: event.RefreshSucceeded, Duration: f.r.clock.Since(began)})

	var stored *Grant
	merged := false
	err = f.persist(ctx, func(s *Grant) error {
		stored = s
		if s.Refresh != g.Refresh {
			// The user has reconnected, or this is our own write, whose reply was lost.
			merged = s.Refresh == answer.Refresh
			return record.ErrUnchanged
		}
		s.merge(g, answer, f.r.clock.Now())
		if f.slot.Admits() {
			s.beginRenewal(f.r.clock.Now())
		}
		merged = true
		return nil
	})
	switch {
	case errors.Is(err, ErrGone):
		f.publish(outcome{err: err})
		f.slot.Discard(ctx, &Grant{Provider: g.Provider, User: g.User, Token: answer, Account: g.Account})
		return outcome{}
	case err != nil:
		return outcome{err: err}
	case stored.Dead:
		return outcome{err: ErrDead}
	case merged && stored.Access == "":
		f.emit(ctx, g, event.Event{Kind: event.Warning, Reason: "claims", Err: errTokenTooLarge})
		return outcome{grant: stored, err: &record.Outage{Cause: errTokenTooLarge, RetryAfter: longestBackOff}}
	case merged:
		return f.renewClaims(ctx, g, stored, answer)
	}
	return outcome{grant: stored, refreshed: merged}
}

// ask sends g's refresh token, and lets the turns and the callers know how long that takes.
func (f *flight) ask(ctx context.Context, g *Grant, began time.Time) (oauth.Token, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout-f.r.clock.Since(began))
	defer cancel()
	f.waitOnProvider(cmp.Or(g.FailingSince, began))
	defer f.unansweredSince.Store(nil)

	ended := f.provider.Calls().Calling()
	answer, err := f.provider.Refresh(ctx, g.Refresh)
	refusal, refused := errors.AsType[*oauth.Error](err)
	turnedDown := refused && refusal.Dead
	ended(err == nil || turnedDown)
	return answer, err
}

// persist makes a change, trying each second while the store is down. Callers
// get the outage, but the flight stays, so nobody here sends the old token again.
func (f *flight) persist(ctx context.Context, change func(*Grant) error) error {
	began := f.r.clock.Now()
	for pause := 50 * time.Millisecond; ; pause = time.Second {
		err := f.slot.Update(record.Urgent(ctx), change)
		if !errors.Is(err, record.ErrUnavailable) {
			return err
		}
		if pause == time.Second || f.r.clock.Since(began) > time.Second {
			f.publish(outcome{err: err})
		}
		if record.Sleep(ctx, pause) != nil {
			return err
		}
	}
}

// failed records the provider's refusal, if the lease is still ours. If it is
// not, the refusal may only mean that the new holder has spent the token.
func (f *flight) failed(ctx context.Context, g *Grant, cause error) outcome {
	refusal, ok := errors.AsType[*oauth.Error](cause)
	if !ok {
		refusal = &oauth.Error{Reason: "network"}
	}
	f.emit(ctx, g, event.Event{Kind: event.RefreshFailed, Reason: refusal.Reason, Err: cause})
	blamed, stuck := f.blame(ctx, g, refusal)
	if stuck && !g.Stuck && !refusal.Dead {
		f.emit(ctx, g, event.Event{Kind: event.Warning, Reason: "stuck", Err: fmt.Errorf("only this grant keeps failing, so its user is asked to consent again: %w", cause)})
	}
	ctx, cancel := context.WithTimeout(ctx, leaseTime)
	defer cancel()
	var stored *Grant
	err := f.persist(ctx, func(s *Grant) error {
		stored = s
		if s.Lease != g.Lease {
			return record.ErrUnchanged
		}
		s.fail(refusal, f.r.clock.Now())
		if !s.Dead {
			s.Blamed, s.Stuck = blamed, stuck
		}
		if f.forClaims && s.Claims == ClaimsCurrent {
			s.Claims, s.ClaimsStaleSince = ClaimsUnreachable, s.FailingSince
		}
		return nil
	})
	switch {
	case err != nil:
		return outcome{err: err}
	case stored.Dead:
		return outcome{err: ErrDead}
	case stored.generation() != f.key.stale:
		return outcome{grant: stored}
	}
	return outcome{grant: stored, refused: true, err: &record.Outage{Cause: cause, RetryAfter: f.r.clock.Until(stored.NotBefore)}}
}
