package mcp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/seal"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/store"
)

// A client's refresh token is replaced at each use, and a replaced one that comes
// back ends the session, since two parties must have it. But real clients send
// one token ten times at once, or from several processes. So for a short while a
// replaced token gets the newest pair again. lateness.go says who may take longer.
//
// The store has only hashes, yet any replica can repeat a pair: it is derived from
// the refresh token before it, which the caller has just shown, and a stored salt.

// tokens are what a client is given.
type tokens struct {
	Access, Refresh session.Token
	Expires         time.Time
}

const (
	// maxPairs bounds a record. Past it, the oldest tokens end early.
	maxPairs = 128
	// A client that refreshes again within burstTime is probably making parallel
	// calls, and keeps whichever answer comes last. So we hold the newer answer back
	// for burstDelay, and let those with the older pair arrive first.
	burstTime  = 2 * time.Second
	burstDelay = 250 * time.Millisecond
	// clockMargin is more than replicas' clocks differ.
	clockMargin = 2 * time.Minute
)

var (
	errReused    = errors.New("a spent code or refresh token came back")
	errOtherKeys = record.Unavailable(errors.New("a client's newest tokens were made with a key that this replica lacks"))
)

// redeem gives a client its first tokens, for a code that load took.
// A second use of the code ends the session, and returns [session.ErrNoSession].
func (cs clientSessions) redeem(ctx context.Context, code session.Token) (given tokens, err error) {
	signers, err := cs.engine.Signers()
	if err != nil {
		return given, err
	}
	key := cs.engine.KeyOfToken(code)
	err = cs.edit(ctx, key, func(s *session.State, c *clientState) error {
		switch {
		case !c.code.Matches(code.Digest()):
			return session.ErrNoSession
		case c.redeemed():
			return errReused
		}
		now := cs.engine.Clock().Now()
		given = cs.mint(signers[0], key, "", now.Add(cs.tokenLifetime))
		c.add(given, "", now)
		s.IdleAt(now)
		s.NoteUse(now)
		return nil
	})
	return given, cs.endIfReused(ctx, key, err)
}

// refresh gives the newest tokens for a refresh token that load took. From is the client's own address, if that is known.
// One that was replaced too long ago ends the session, and returns [session.ErrNoSession].
func (cs clientSessions) refresh(ctx context.Context, old shown, from netip.Addr) (given tokens, err error) {
	signers, err := cs.engine.Signers()
	if err != nil {
		return given, err
	}
	refresh, key := old.token, old.session.Key
	var confirmed, inBurst, isLate bool
	err = cs.edit(ctx, key, func(s *session.State, c *clientState) (err error) {
		now := cs.engine.Clock().Now()
		shown := c.pairOf(refresh.Digest())
		isLate = shown < 0 || c.pairs[shown].isSpent(cs.reuseWindow, now)
		if isLate {
			if why := c.checkLate(shown, from, now); why != nil {
				return fmt.Errorf("%w, and %w", errReused, why)
			}
		}
		given, err = cs.deriveNewest(signers, refresh, c.pairs[shown+1:])
		if err != nil && !c.pairs[shown].replaced.IsZero() {
			return err
		}
		if err != nil { // the newer pair never reached the client, and its key has since been retired
			given, c.pairs = tokens{Refresh: refresh}, c.pairs[:shown+1]
		}
		newest := &c.pairs[len(c.pairs)-1]
		if isRepeat := shown < len(c.pairs)-1; isRepeat {
			confirmed, inBurst = !c.pairs[len(c.pairs)-2].replaced.IsZero(), false
			if newest.expires.Sub(now) > cs.tokenLifetime/2 {
				return record.ErrUnchanged
			}
			// The pair has aged, as through an outage. A second one could overtake it on the way to the client.
			newest.expires = now.Add(cs.tokenLifetime)
			given.Expires = newest.expires
			return nil
		}
		confirmed, inBurst = false, newest.salt != "" && now.Sub(newest.issued) < burstTime
		c.markReplacedBefore(shown, now) // the client has shown that it got this far
		salt := record.RandomID()
		given = cs.derive(signers[0], given.Refresh, salt, now.Add(cs.tokenLifetime))
		c.rotate(given, salt, from, cs.reuseWindow, now)
		s.NoteUse(now)
		return nil
	})
	if errors.Is(err, errReused) {
		cs.emit(ctx, old, event.Event{Kind: event.Warning, Reason: "token_reuse", Err: fmt.Errorf("ending the session of the MCP client %q: %w", old.holder.Name, err)})
	}
	if err != nil {
		return tokens{}, cs.endIfReused(ctx, key, err)
	}
	if isLate {
		cs.emit(ctx, old, event.Event{Kind: event.LateRefresh})
	}
	if inBurst {
		_ = record.Sleep(ctx, burstDelay) // it fails only for a client that has left
	}
	if !confirmed {
		cs.confirm(ctx, given.Refresh)
	}
	return given, nil
}

// emit sends an event about a client's session.
func (cs clientSessions) emit(ctx context.Context, about shown, e event.Event) {
	e.User, e.Session, e.Client = about.session.User, cs.engine.ID(about.session.Key), about.holder.ID
	cs.engine.Emit(ctx, e)
}

// confirm starts the reuse window of the tokens before sent. That takes a write of
// its own, because the first may be applied and yet seem to fail. The client then
// keeps its old token through an outage of any length, and must not be taken for a thief.
func (cs clientSessions) confirm(ctx context.Context, sent session.Token) {
	// If this fails, the window starts when the client next refreshes.
	_ = cs.edit(ctx, cs.engine.KeyOfToken(sent), func(_ *session.State, c *clientState) error {
		if !c.markReplacedBefore(c.pairOf(sent.Digest()), cs.engine.Clock().Now()) {
			return record.ErrUnchanged
		}
		return nil
	})
}

func (cs clientSessions) endIfReused(ctx context.Context, key store.Key, err error) error {
	if errors.Is(err, errReused) {
		return cmp.Or(cs.engine.End(ctx, key, "token_reuse"), session.ErrNoSession)
	}
	return err
}

// mint returns random tokens, or those that seed stands for.
func (cs clientSessions) mint(signer *seal.Key, key store.Key, seed string, expires time.Time) tokens {
	return tokens{cs.engine.MintToken(signer, accessKind, key, seed), cs.engine.MintToken(signer, refreshKind, key, seed), expires}
}

// derive returns the tokens that follow a refresh token.
func (cs clientSessions) derive(signer *seal.Key, before session.Token, salt string, expires time.Time) tokens {
	return cs.mint(signer, cs.engine.KeyOfToken(before), salt+" "+before.Reveal(), expires)
}

// deriveNewest follows a refresh token through the pairs that came after it.
func (cs clientSessions) deriveNewest(signers []*seal.Key, refresh session.Token, after []pair) (tokens, error) {
	newest := tokens{Refresh: refresh}
	for _, p := range after {
		before := newest.Refresh
		for _, signer := range signers { // replicas in a key rotation differ in their first key
			newest = cs.derive(signer, before, p.salt, p.expires)
			if p.refresh.Matches(newest.Refresh.Digest()) {
				break
			}
		}
		if !p.refresh.Matches(newest.Refresh.Digest()) {
			return tokens{}, errOtherKeys
		}
	}
	return newest, nil
}

func (p *pair) isSpent(window time.Duration, now time.Time) bool {
	return !p.replaced.IsZero() && now.After(p.replaced.Add(window))
}

func (c *clientState) add(given tokens, salt string, now time.Time) {
	c.pairs = append(c.pairs, pair{access: given.Access.Digest(), refresh: given.Refresh.Digest(), salt: salt, issued: now, expires: given.Expires})
}

// rotate adds the pair that replaces the newest, at the request of from, and forgets those that no longer count.
func (c *clientState) rotate(given tokens, salt string, from netip.Addr, window time.Duration, now time.Time) {
	replacers, replaced := c.replacers(), c.pairs[len(c.pairs)-1].id()
	delete(replacers, replaced)
	if c.isLocal() && from.IsValid() {
		replacers[replaced] = from
	}
	c.add(given, salt, now)
	c.dropSpent(replacers, window, now)
	c.setReplacers(replacers)
}

// markReplacedBefore reports whether any pair before the one at index lacked the mark.
func (c *clientState) markReplacedBefore(index int, now time.Time) (changed bool) {
	for i := range index {
		if c.pairs[i].replaced.IsZero() {
			c.pairs[i].replaced, changed = now, true
		}
	}
	return changed
}

// dropSpent forgets the oldest pairs, once neither token can count on any replica's clock.
// It keeps all after one that counts, since the newest pair is derived through them.
func (c *clientState) dropSpent(replacers map[pairID]netip.Addr, window time.Duration, now time.Time) {
	past := now.Add(-clockMargin)
	isOver := func(p *pair) bool {
		mayComeLate := replacers[p.id()].IsValid() && !p.isSpent(lateWindow, past)
		return p.isSpent(window, past) && p.expires.Before(past) && !mayComeLate
	}
	for len(c.pairs) > maxPairs || isOver(&c.pairs[0]) {
		c.pairs = c.pairs[1:]
	}
}
