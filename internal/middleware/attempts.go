package middleware

import (
	"context"
	"errors"
	"net/netip"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/web/clientaddr"
	"github.com/coatcheck/coatcheck/store"
)

// Attempt runs check, which tests a password or a code, unless key has used up [Config.Attempts]: then it returns
// [ErrTooManyAttempts].
func (m *Manager) Attempt(ctx context.Context, key string, check func() (ok bool, err error)) (bool, error) {
	at, err := m.attemptsKey(ctx, key)
	if err != nil {
		return false, err
	}
	taken, wait, err := m.attempts.Take(ctx, at)
	if err != nil {
		return false, err
	}
	if wait > 0 {
		m.engine.Emit(ctx, event.Event{Kind: event.RateLimited, Reason: "attempts"})
		return false, limited{wait}
	}

	ok, err := check()
	ok = ok && err == nil
	failed := !ok && !errors.Is(err, ErrUnavailable)
	// If this fails, the attempt counts as a failure, which must not cost the user their sign-in.
	_ = m.attempts.Settle(context.WithoutCancel(ctx), at, taken, failed)
	if failed {
		m.engine.Emit(ctx, event.Event{Kind: event.SignInFailed, Reason: "credentials"})
		m.engine.Emit(ctx, event.Event{Kind: event.InvalidCredentials, Reason: "attempt"})
	}
	return ok, err
}

// ResetAttempts forgets the failures under a key of [Manager.Attempt], as after the user has reset their password.
func (m *Manager) ResetAttempts(ctx context.Context, key string) error {
	at, err := m.attemptsKey(ctx, key)
	if err != nil {
		return err
	}
	return m.attempts.Reset(ctx, at)
}

func (m *Manager) attemptsKey(ctx context.Context, key string) (store.Key, error) {
	r := m.request(ctx)
	switch {
	case m.attempts == nil:
		return store.Key{}, session.ErrNeedsStore
	case key != "":
		return m.attempts.Key("attempts by key", key), nil
	case r == nil:
		return store.Key{}, errNoHandler
	case m.proxies.HidesClient(&r.http):
		return store.Key{}, errHiddenClient
	default:
		return m.attempts.Key("attempts by address", r.network().String()), nil
	}
}

func (r *request) network() netip.Prefix { return clientaddr.Network(r.m.proxies.Client(&r.http)) }

// countForgery counts a forged cookie, if there was one, from a request with no session.
// Clients that a proxy hides share one count. That refuses only forged cookies,
// whereas not counting them would let a forger escape by sending a header.
func (r *request) countForgery(ctx context.Context, forged string) error {
	if forged == "" {
		return nil
	}
	engine := r.m.engine
	isNew, wait := r.m.forgeries.Count(r.network(), forged, engine.Clock().Now())
	if isNew {
		engine.Emit(ctx, event.Event{Kind: event.InvalidCredentials, Reason: "cookie"})
	}
	if wait > 0 {
		engine.Emit(ctx, event.Event{Kind: event.RateLimited, Reason: "cookie"})
		return limited{wait}
	}
	return nil
}
