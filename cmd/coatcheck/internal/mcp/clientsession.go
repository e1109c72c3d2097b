package mcp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/store"
)

// A client holds a session of the engine, by tokens. That is made when its user signs in, gets a code
// once all is agreed, and gets its first tokens for that code. Until then it lives for minutes only.

// A holder is the client that holds a session, and what its user has agreed to.
type holder struct {
	ID, Name string
	// Resource is the one server at which its tokens count.
	Resource string
	// Confidential is whether it must prove who it is, to get tokens.
	Confidential bool
	// Challenge and Redirect are those of its authorization request.
	Challenge, Redirect string
}

// The kinds of token.
const (
	codeKind    session.TokenKind = "ccc_"
	accessKind  session.TokenKind = "cca_"
	refreshKind session.TokenKind = "ccr_"
)

const (
	// agreementTime is how long a user who has signed in may take over the rest, such as connecting a service.
	agreementTime = 15 * time.Minute
	codeLifetime  = 5 * time.Minute
)

// clientSessions keeps the sessions of clients.
type clientSessions struct {
	engine *session.Engine
	// tokenLifetime is an access token's, and reuseWindow how long a replaced refresh token still gets an answer.
	tokenLifetime, reuseWindow time.Duration
}

// start stores a session for h, which ends if it is idle for in.Lifetime.Idle.
func (cs clientSessions) start(ctx context.Context, h holder, from session.Device, in session.SignIn) (session.Ref, error) {
	return cs.engine.StartHeld(ctx, (&clientState{holder: h}).encode(), from, in, agreementTime)
}

var errRedeemed = fmt.Errorf("%w that waits for a code: its client has tokens", session.ErrNoSession)

// issueCode returns the authorization code of the session at key. It replaces any earlier one.
// The same write gives the client its accounts.
func (cs clientSessions) issueCode(ctx context.Context, key store.Key, accounts ...session.Binding) (string, error) {
	signers, err := cs.engine.Signers()
	if err != nil {
		return "", err
	}
	code := cs.engine.MintToken(signers[0], codeKind, key, "")
	err = cs.edit(ctx, key, func(s *session.State, c *clientState) error {
		if c.redeemed() {
			return errRedeemed
		}
		c.code = code.Digest()
		for _, account := range accounts {
			s.Bindings = s.Bindings.With(account)
		}
		s.IdleAt(cs.engine.Clock().Now().Add(codeLifetime))
		return nil
	})
	return code.Reveal(), err
}

// withdrawCode makes the code of the session at key worthless, or returns errRedeemed if it is too late for that.
func (cs clientSessions) withdrawCode(ctx context.Context, key store.Key) error {
	_, err := cs.issueCode(ctx, key) // nobody learns of the new one
	if errors.Is(err, session.ErrNoSession) && !errors.Is(err, errRedeemed) {
		return nil
	}
	return err
}

// inspect returns the state of the live session at key, or [session.ErrNoSession].
func (cs clientSessions) inspect(ctx context.Context, key store.Key) (*clientState, error) {
	s, err := cs.engine.Inspect(ctx, key)
	if err != nil {
		return nil, err
	}
	return clientOf(&s)
}

// clientOf returns [session.ErrNoSession] for a browser's session, or a pass's.
func clientOf(s *session.State) (*clientState, error) {
	if !s.IsOfClient() {
		return nil, session.ErrNoSession
	}
	return decodeClient(s.Holder)
}

// endIfOutdated ends a session that has no tokens yet, and returns [session.ErrEnded], if its
// user's authentication no longer counts: it is too old, or a revocation has come since.
// A revocation ends such sessions itself, but not if an older release made it, or it failed half way.
func (cs clientSessions) endIfOutdated(ctx context.Context, held *session.Session) error {
	if held.Status != session.Live {
		return session.ErrEnded
	}
	c, err := decodeClient(held.Holder)
	if err != nil || c.redeemed() {
		return err
	}
	revoked, err := cs.engine.RevokedAt(ctx, held.User)
	if err != nil {
		return err
	}
	tooOld := cs.engine.Clock().Since(held.Created) > agreementTime+codeLifetime
	if tooOld || revoked.After(held.Created) {
		return cmp.Or(cs.engine.End(ctx, held.Key, "revoked"), session.ErrEnded)
	}
	return nil
}

// A shown is a token that a client has sent, and the live session that it is of.
type shown struct {
	token   session.Token
	session *session.Session
	holder  holder
}

// load finds the session of a token, or returns [session.ErrNoSession]. An access token must be one
// that counts now. A code or a refresh token may be spent: redeem and refresh are the judges of that.
func (cs clientSessions) load(ctx context.Context, kind session.TokenKind, text string) (shown, error) {
	token, ok := session.ParseToken(kind, text)
	if !ok {
		return shown{}, session.ErrNoSession
	}
	s, issued, err := cs.engine.LoadHeld(ctx, token)
	if err != nil {
		return shown{}, err
	}
	c, err := decodeClient(s.Holder)
	if err != nil {
		return shown{}, err
	}
	mayBeSpent := issued && kind != accessKind
	if !mayBeSpent && !c.holds(token, cs.engine.Clock().Now()) {
		return shown{}, session.ErrNoSession
	}
	return shown{token, s, c.holder}, nil
}

// edit changes a client's live session atomically.
func (cs clientSessions) edit(ctx context.Context, key store.Key, edit func(*session.State, *clientState) error) error {
	_, err := cs.engine.Edit(ctx, key, func(s *session.State) error {
		c, err := clientOf(s)
		if err != nil {
			return err
		}
		if err := edit(s, c); err != nil {
			return err
		}
		s.Holder = c.encode()
		return nil
	})
	return err
}
