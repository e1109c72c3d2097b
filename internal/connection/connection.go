package connection

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/store"
)

// Grant is package vault's, which documents it.
type Grant struct {
	Token   oauth.Token
	Account oauth.Identity
}

func (g *Grant) check() error {
	if g.Token.IsEmpty() {
		return fmt.Errorf("%w: a grant needs an access token or a refresh token", ErrInvalid)
	}
	return nil
}

// Put stores a connection, in place of any other to that provider.
func (v *Vault) Put(ctx context.Context, user, providerName string, g Grant) error {
	return v.put(ctx, user, providerName, g, func(store.Key, *grant.Grant, *grant.Grant) error { return nil })
}

// Reconnect is [Vault.Put] for a grant that comes from a new consent. It also
// revokes the tokens that it replaces, unless that could end g's too. If they
// were another account's, it returns that account.
func (v *Vault) Reconnect(ctx context.Context, user, providerName string, g Grant) (replaced *oauth.Identity, err error) {
	var ending grant.Ending
	var old *grant.Grant
	err = v.put(ctx, user, providerName, g, func(key store.Key, stored, next *grant.Grant) error {
		old, ending = stored, grant.Ending{Source: key}
		if old != nil && grant.KnownApart(old, next) {
			ending.Grant = old
		}
		return v.revoker.Note(ctx, ending)
	})
	if err != nil || old == nil {
		return nil, err
	}
	v.revoker.Revoke(ending)
	if old.Account.Subject != "" && old.Account.Subject != g.Account.Subject {
		replaced = new(old.Identity())
	}
	return replaced, nil
}

// put calls beforeWrite with the grant that it is to replace, if any, and the one that it is to store.
func (v *Vault) put(ctx context.Context, user, providerName string, g Grant, beforeWrite func(key store.Key, old, next *grant.Grant) error) error {
	s, err := v.slot(user, providerName)
	err = cmp.Or(err, g.check())
	if err != nil {
		return err
	}
	if err := v.checkRoom(ctx, s); err != nil {
		return err
	}
	s.overwritesLost = true
	var next *grant.Grant
	err = s.replace(ctx, v.clock.Now().Add(lifetime), func(old *grant.Grant) (*grant.Grant, error) {
		next = v.newGrant(user, providerName, g)
		works := old != nil && !old.Dead && !old.Stuck
		if works && next.Refresh == "" && old.Account.Subject == g.Account.Subject {
			next.Refresh, next.RefreshExpires = old.Refresh, old.RefreshExpires
		}
		if old != nil && !old.Dead && next.Refresh == old.Refresh {
			next.Schedule = old.Schedule // someone may be spending that token now
			next.Blamed, next.Stuck = 0, false
		}
		grant.FillTimes(&next.Token, v.clock.Now())
		return next, beforeWrite(s.key, old, next)
	})
	if err == nil {
		v.planFor(ctx, next)
		v.events.Emit(ctx, event.Event{Kind: event.Connected, User: user, Provider: providerName, Account: next.Label})
	}
	return err
}

func (v *Vault) newGrant(user, providerName string, g Grant) *grant.Grant {
	return &grant.Grant{Provider: providerName, User: user, Label: strings.TrimSpace(v.label), Token: g.Token, Account: g.Account}
}

// Merge changes a connection atomically, even during a refresh.
func (v *Vault) Merge(ctx context.Context, user, providerName string, change func(*Grant)) error {
	s, err := v.slot(user, providerName)
	if err != nil {
		return err
	}
	var merged *grant.Grant
	err = s.replace(ctx, v.clock.Now().Add(lifetime), func(stored *grant.Grant) (*grant.Grant, error) {
		merged = stored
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
			stored.Stuck = stored.Stuck && t.Refresh != "" // otherwise it was that access token which was refused
			t.Issued, t.Expires = ifChanged(t.Issued, was.Issued), ifChanged(t.Expires, was.Expires)
			grant.FillTimes(t, v.clock.Now())
		}
		stored.Token, stored.Account, stored.Imported = *t, g.Account, false
		if stored.Dead {
			return stored, nil
		}
		return stored, g.check()
	})
	if err == nil {
		v.planFor(ctx, merged)
		v.events.Emit(ctx, event.Event{Kind: event.Connected, Reason: "merged", User: user, Provider: providerName, Account: merged.Label})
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
	if err := cmp.Or(v.checkNotErased(ctx, user), v.checkRoom(ctx, s)); err != nil {
		return false, err
	}
	next := v.newGrant(user, providerName, g)
	next.Imported = true
	grant.FillTimes(&next.Token, v.clock.Now())
	err = s.replace(ctx, expires, func(old *grant.Grant) (*grant.Grant, error) {
		stored = old == nil || isNewerImport(next, old)
		if !stored {
			return nil, record.ErrUnchanged
		}
		return next, nil
	})
	if stored && err == nil {
		v.planFor(ctx, next)
		err = v.undoIfErased(ctx, user, providerName)
	}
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
	return v.deleteSlot(ctx, user, s)
}

func (v *Vault) deleteSlot(ctx context.Context, user string, s slot) error {
	ctx = record.Urgent(context.WithoutCancel(ctx))
	ending, label := grant.Ending{Source: s.key}, v.label
	err := s.replace(ctx, time.Time{}, func(old *grant.Grant) (*grant.Grant, error) {
		if old == nil {
			return nil, ErrNotConnected
		}
		ending.Grant, label = old, old.Label
		return nil, v.revoker.Note(ctx, ending)
	})
	if record.LostKey(err) {
		err = v.table.Remove(ctx, s.key)
	}
	if err != nil {
		return err
	}
	v.events.Emit(ctx, event.Event{Kind: event.Disconnected, User: user, Provider: ProviderIn(s.key.Name[len(v.prefix):]), Account: label})
	v.revoker.Revoke(ending)
	return nil
}

// isNewerImport reports whether next may replace old, because we have not used that yet.
func isNewerImport(next, old *grant.Grant) bool {
	untouched := old.Imported && old.Lease == ""
	differs := old.Access != next.Access || old.Refresh != next.Refresh
	return untouched && differs && !next.Expires.Before(old.Expires)
}
