package grant

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/provider"
)

// call is a flight's second half: it holds the lease in g, which it began to
// write at began. It asks the provider once, and stores what comes of that.
func (f *flight) call(g *Grant, began time.Time) outcome {
	f.calling.Store(true)
	f.emit(g, event.Event{Kind: event.RefreshAttempted})
	ctx, cancel := context.WithTimeout(f.r.stopped, callTimeout-f.r.Clock.Since(began))
	answer, err := f.provider.Refresh(ctx, g.Refresh)
	cancel()
	if err != nil {
		return f.failed(g, err)
	}
	f.emit(g, event.Event{Kind: event.RefreshSucceeded, Duration: f.r.Clock.Since(began)})

	var stored *Grant
	merged := false
	err = f.persist(f.r.stopped, func(s *Grant) error {
		if stored = s; s.Refresh != g.Refresh {
			// The user has reconnected, or this is our own write, whose reply was lost.
			merged = s.Refresh == answer.Refresh
			return record.ErrUnchanged
		}
		s.merge(g, answer, f.r.Clock.Now())
		merged = true
		return nil
	})
	switch {
	case errors.Is(err, ErrGone) && f.slot.Orphaned(f.provider):
		f.publish(outcome{err: err})
		f.r.revoke(f.provider, answer)
		return outcome{}
	case err != nil:
		return outcome{err: err}
	case stored.Dead:
		return outcome{err: ErrDead}
	case merged && answer.ID != "":
		return f.checkClaims(g, stored, answer)
	}
	return outcome{grant: stored, refreshed: merged}
}

// persist makes a change, trying each second while the store is down. Callers
// get the outage, but the flight stays, so nobody here sends the old token again.
func (f *flight) persist(ctx context.Context, change func(*Grant) error) error {
	began := f.r.Clock.Now()
	for pause := 50 * time.Millisecond; ; pause = time.Second {
		err := f.slot.Update(ctx, change)
		if !errors.Is(err, record.ErrUnavailable) {
			return err
		}
		if pause == time.Second || f.r.Clock.Since(began) > time.Second {
			f.publish(outcome{err: err})
		}
		if record.Sleep(ctx, pause) != nil {
			return err
		}
	}
}

// failed records the provider's refusal, if the lease is still ours. If it is
// not, the refusal may only mean that the new holder has spent the token.
func (f *flight) failed(g *Grant, cause error) outcome {
	refusal, ok := errors.AsType[*provider.Error](cause)
	if !ok {
		refusal = &provider.Error{Reason: "network"}
	}
	f.emit(g, event.Event{Kind: event.RefreshFailed, Reason: refusal.Reason, Err: cause})
	ctx, cancel := context.WithTimeout(f.r.stopped, leaseTime)
	defer cancel()
	var stored *Grant
	err := f.persist(ctx, func(s *Grant) error {
		if stored = s; s.Lease != g.Lease {
			return record.ErrUnchanged
		}
		s.fail(refusal, f.r.Clock.Now())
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
	return outcome{grant: stored, refused: true, err: &record.Outage{Cause: cause, RetryAfter: f.r.Clock.Until(stored.NotBefore)}}
}

// checkTimeout bounds fetching the provider's keys, for which callers wait.
const checkTimeout = 3 * time.Second

// checkClaims applies the answer's ID token, now that its other tokens are safe.
// If it cannot be checked, the claims stay as they were.
func (f *flight) checkClaims(before, stored *Grant, answer provider.Token) outcome {
	asIs := outcome{grant: stored, refreshed: true}
	if stored.Account.Issuer == "" { // the app named the account, and no ID token did
		return asIs
	}
	ctx, cancel := context.WithTimeout(f.r.stopped, checkTimeout)
	claims, err := f.provider.VerifyIDToken(ctx, answer.ID)
	cancel()
	if err != nil {
		f.emit(stored, event.Event{Kind: event.Warning, Reason: "id_token", Err: fmt.Errorf("keeping the old claims: %w", err)})
		return asIs
	}
	latest := stored
	change := func(s *Grant) error {
		switch latest = s; {
		case s.Refresh != stored.Refresh:
			return record.ErrUnchanged
		case s.sameAccount(claims):
			s.takeClaims(before, answer.ID, claims)
		default:
			s.kill()
		}
		return nil
	}
	if stored.sameAccount(claims) {
		err = f.slot.Update(f.r.stopped, change)
	} else {
		f.emit(stored, event.Event{Kind: event.RefreshFailed, Reason: "invalid_token", Err: errors.New("the new ID token names another user")})
		asIs = outcome{err: ErrDead}
		err = f.persist(f.r.stopped, change)
	}
	switch {
	case errors.Is(err, ErrGone):
		return outcome{err: err}
	case err != nil:
		return asIs
	case latest.Dead:
		return outcome{err: ErrDead}
	}
	return outcome{grant: latest, refreshed: true}
}
