package connection

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/record"
)

// Grant is package vault's, which documents it.
type Grant struct {
	Token   oauth.Token
	Account oauth.Identity
}

const assumedLife = time.Hour

func (g *Grant) check() error {
	if g.Token.Access == "" && g.Token.Refresh == "" {
		return fmt.Errorf("%w: a grant needs an access token or a refresh token", ErrInvalid)
	}
	return nil
}

// fillTimes says when an access token that has just come in was issued, and expires.
func (v *Vault) fillTimes(t *oauth.Token) {
	t.Issued = cmp.Or(t.Issued, v.clock.Now())
	if t.Expires.IsZero() && t.Refresh != "" {
		t.Expires = t.Issued.Add(assumedLife)
	}
}

// Put stores a connection, in place of any other to that provider.
func (v *Vault) Put(ctx context.Context, user, providerName string, g Grant) error {
	_, _, err := v.put(ctx, user, providerName, g)
	return err
}

// Reconnect is [Vault.Put] for a grant that comes from a new consent. It also
// revokes the tokens that it replaces, unless that could end g's too. If they
// were another account's, it returns that account.
func (v *Vault) Reconnect(ctx context.Context, user, providerName string, g Grant) (replaced *oauth.Identity, err error) {
	old, next, err := v.put(ctx, user, providerName, g)
	if err != nil || old == nil {
		return nil, err
	}
	if old.Account.Subject != "" && old.Account.Subject != g.Account.Subject {
		replaced = new(old.Identity())
	}
	// One account's consents can be one grant, unless they came from two sessions at the provider.
	bothFromSessions := old.Account.SessionID != "" && g.Account.SessionID != ""
	apart := replaced != nil || bothFromSessions
	p := v.providers[providerName]
	if apart && grant.CanRevokeApart(p, old, next) {
		grant.Linger(v.refresher.Revoke(p, old.Token))
	}
	return replaced, nil
}

// put returns the grant that it replaced, if any, and the one that it stored.
func (v *Vault) put(ctx context.Context, user, providerName string, g Grant) (old, next *grant.Grant, err error) {
	s, err := v.slot(user, providerName)
	err = cmp.Or(err, g.check())
	if err != nil {
		return nil, nil, err
	}
	s.overwritesLost = true
	err = s.replace(ctx, v.clock.Now().Add(lifetime), func(stored *grant.Grant) (*grant.Grant, error) {
		old = stored
		next = &grant.Grant{Provider: providerName, User: user, Token: g.Token, Account: g.Account}
		if old != nil && !old.Dead && next.Refresh == "" && old.Account.Subject == g.Account.Subject {
			next.Refresh, next.RefreshExpires = old.Refresh, old.RefreshExpires
		}
		if old != nil && !old.Dead && next.Refresh == old.Refresh {
			next.Schedule = old.Schedule // someone may be spending that token now
		}
		v.fillTimes(&next.Token)
		return next, nil
	})
	if err == nil {
		v.events.Emit(ctx, event.Event{Kind: event.Connected, User: user, Provider: providerName})
	}
	return old, next, err
}

// Merge changes a connection atomically, even during a refresh.
func (v *Vault) Merge(ctx context.Context, user, providerName string, change func(*Grant)) error {
	s, err := v.slot(user, providerName)
	if err != nil {
		return err
	}
	err = s.replace(ctx, v.clock.Now().Add(lifetime), func(stored *grant.Grant) (*grant.Grant, error) {
		if stored == nil {
			return nil, ErrNotConnected
		}
		g := Grant{stored.Shareable(), stored.Account}
		markTimes(&g.Token)
		was, t := g.Token, &g.Token
		was.Refresh = stored.Refresh
		change(&g)
		t.Refresh = cmp.Or(t.Refresh, was.Refresh)
		if t.Refresh != was.Refresh {
			stored.Dead, stored.Schedule = false, grant.Schedule{}
			t.RefreshExpires = ifChanged(t.RefreshExpires, was.RefreshExpires)
		}
		if t.Access != was.Access {
			stored.Dead = false
			t.Issued, t.Expires = ifChanged(t.Issued, was.Issued), ifChanged(t.Expires, was.Expires)
			v.fillTimes(t)
		}
		stored.Token, stored.Account, stored.Imported = *t, g.Account, false
		if stored.Dead {
			return stored, nil
		}
		return stored, g.check()
	})
	if err == nil {
		v.events.Emit(ctx, event.Event{Kind: event.Connected, Reason: "merged", User: user, Provider: providerName})
	}
	return err
}

// markTimes gives t's times a zone of their own. That tells one which was left
// alone from one which was set to the same instant.
func markTimes(t *oauth.Token) {
	mark := time.FixedZone("UTC", 0)
	t.Issued, t.Expires, t.RefreshExpires = t.Issued.In(mark), t.Expires.In(mark), t.RefreshExpires.In(mark)
}

// ifChanged drops a marked time that belongs to a token that has been replaced.
func ifChanged(t, was time.Time) time.Time {
	if t.Equal(was) && t.Location() == was.Location() {
		return time.Time{}
	}
	return t
}

// Import stores a connection from another system, to be kept until expires, or for 100 days if that is zero.
func (v *Vault) Import(ctx context.Context, user, providerName string, g Grant, expires time.Time) (stored bool, err error) {
	s, err := v.slot(user, providerName)
	err = cmp.Or(err, g.check())
	if err != nil {
		return false, err
	}
	expires = cmp.Or(expires, v.clock.Now().Add(lifetime))
	if !expires.After(v.clock.Now()) {
		return false, nil
	}
	next := &grant.Grant{Provider: providerName, User: user, Token: g.Token, Account: g.Account, Imported: true}
	v.fillTimes(&next.Token)
	err = s.replace(ctx, expires, func(old *grant.Grant) (*grant.Grant, error) {
		stored = old == nil || isNewerImport(next, old)
		if !stored {
			return nil, record.ErrUnchanged
		}
		return next, nil
	})
	return stored && err == nil, err
}

// Delete removes a connection, and asks the provider to revoke it.
func (v *Vault) Delete(ctx context.Context, user, providerName string) error {
	s, err := v.slot(user, providerName)
	if errors.Is(err, ErrUnknownProvider) {
		s, err = v.leftOver(ctx, user, providerName)
	}
	if err != nil {
		return err
	}
	var last oauth.Token
	err = s.replace(record.Urgent(context.WithoutCancel(ctx)), time.Time{}, func(old *grant.Grant) (*grant.Grant, error) {
		if old == nil {
			return nil, ErrNotConnected
		}
		last = old.Token
		return nil, nil
	})
	if record.LostKey(err) {
		err = v.table.Remove(ctx, s.key)
	}
	if err != nil {
		return err
	}
	v.events.Emit(ctx, event.Event{Kind: event.Disconnected, User: user, Provider: providerName})
	if s.provider != nil {
		grant.Linger(v.refresher.Revoke(s.provider, last))
	}
	return nil
}

// isNewerImport reports whether next may replace old, because we have not used that yet.
func isNewerImport(next, old *grant.Grant) bool {
	untouched := old.Imported && old.Lease == ""
	differs := old.Access != next.Access || old.Refresh != next.Refresh
	return untouched && differs && !next.Expires.Before(old.Expires)
}
