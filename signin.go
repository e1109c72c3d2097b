package coatcheck

import (
	"context"

	"github.com/coatcheck/coatcheck/internal/middleware"
)

// User returns who is signed in, or "" for a guest.
func (m *Manager) User(ctx context.Context) (user string) { return m.inner().User(ctx) }

// SignIn makes the session the user's. Call it once the user has proved who
// they are. The browser gets a new cookie, and the old one is dead. The data
// of a guest or of the same user comes along; another user's does not. A user
// who signed in through package login keeps their tokens, and stays under its rules.
//
// A user's id is any text of 1 to 512 bytes.
func (m *Manager) SignIn(ctx context.Context, user string) error { return m.inner().SignIn(ctx, user) }

// SignInFor is [Manager.SignIn] with a lifetime for this session, as for
// "remember me". Durations that are zero come from the configuration. If that
// sets no Idle either, a session with a Max of a day or more does not idle out.
func (m *Manager) SignInFor(ctx context.Context, user string, l Lifetime) error {
	return m.inner().SignInFor(ctx, user, middleware.Lifetime(l))
}

// Renew gives the session a new cookie and kills the old one, so that a stolen
// copy is worthless. Call it when the user's privileges change. Without a
// session it does nothing.
func (m *Manager) Renew(ctx context.Context) error { return m.inner().Renew(ctx) }

// SetLifetime changes when the session ends, and renews its cookie. Max still
// counts from sign-in. Durations that are zero are as for [Manager.SignInFor].
func (m *Manager) SetLifetime(ctx context.Context, l Lifetime) error {
	return m.inner().SetLifetime(ctx, middleware.Lifetime(l))
}

// SignOut ends the session for good, and clears its cookie. If it fails, the
// user may still be signed in, and the cookie stays so that they can try again.
// A session whose record KMS will never open loses its cookie, and keeps its record.
func (m *Manager) SignOut(ctx context.Context) error { return m.inner().SignOut(ctx) }

// Attempt runs check, which tests a password or a code, unless key has used up
// [Config.Attempts]: then it returns [ErrTooManyAttempts]. An empty key stands
// for the client's address, or its /64 with IPv6. If a proxy hides that address,
// check is not run, and the error says to set [Config.TrustedProxies].
//
// The attempt is counted in the store before check runs, so parallel guesses
// on many replicas cannot pass the limit. One that finds the limit taken up by
// attempts still being checked waits for those. It is given back if check returns
// true with no error. An error counts as a failure, since many libraries report
// a wrong password with one; a check that could not test the guess at all can
// wrap [ErrUnavailable] to give it back. Sessions that are signed in are never affected.
func (m *Manager) Attempt(ctx context.Context, key string, check func() (ok bool, err error)) (bool, error) {
	return m.inner().Attempt(ctx, key, check)
}

// ResetAttempts forgets the failures under a key of [Manager.Attempt], as after
// the user has reset their password.
func (m *Manager) ResetAttempts(ctx context.Context, key string) error {
	return m.inner().ResetAttempts(ctx, key)
}
