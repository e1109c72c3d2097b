// Package operate is what an operator does to users, whether by a command or
// through the private API: find them, sign them out, and erase them.
package operate

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"sync/atomic"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/connection"
	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/middleware"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/store"
)

// An Operator acts on one deployment's users.
type Operator struct {
	Sessions *middleware.Manager
	Vault    *connection.Vault
	// SignIns names the sign-in providers, if every session is known to have a
	// record. It is nil where a cookie may stand alone: an adoptable one, or a Go app's.
	SignIns []string
	Names   Names

	// These are in Unix seconds.
	ownIDsNoted, ownAddressesNoted atomic.Int64
}

func (o *Operator) engine() *session.Engine { return o.Sessions.Engine() }

// connectionPrefix starts the name of each connection's record.
func (o *Operator) connectionPrefix() string { return o.engine().Name() + grant.ConnectionInfix }

// RevokeEveryone ends every session, and returns how many had a record.
func (o *Operator) RevokeEveryone(ctx context.Context, progress func(ended int)) (total int, err error) {
	err = o.engine().RevokeEveryone(ctx, func(ended int) {
		total += ended
		progress(ended)
	})
	return total, err
}

// List returns the live sessions of the user whom a name stands for. One that stands for nobody has none.
func (o *Operator) List(ctx context.Context, name string) (all []middleware.Info, err error) {
	ids, err := o.Resolve(ctx, name)
	if err != nil && !errors.Is(err, ErrNotAnID) {
		return nil, err
	}
	for _, id := range ids {
		sessions, err := o.Sessions.List(ctx, id)
		if err != nil {
			return nil, err
		}
		all = append(all, sessions...)
	}
	return all, nil
}

// RevokeOne ends one session of the user whom a name stands for.
func (o *Operator) RevokeOne(ctx context.Context, name, sessionID string) error {
	ids, err := o.Resolve(ctx, name)
	for _, id := range ids {
		err = o.Sessions.Revoke(ctx, id, sessionID)
		if !errors.Is(err, session.ErrNoSession) {
			break
		}
	}
	return err
}

// Revoke ends all sessions of the user whom a name stands for, and returns how many there were.
func (o *Operator) Revoke(ctx context.Context, name string) (total int, err error) {
	ids, err := o.Resolve(ctx, name)
	for _, id := range ids {
		ended, failure := o.revoke(ctx, id)
		total, err = total+ended, cmp.Or(err, failure)
	}
	return total, err
}

func (o *Operator) revoke(ctx context.Context, user string) (int, error) {
	e := o.engine()
	keys, err := o.recordsOf(record.Urgent(ctx), user)
	if err != nil {
		return 0, err
	}
	mayHoldJWT := o.Names.MayHoldJWT(user)
	if len(keys) == 0 && o.SignIns != nil && !mayHoldJWT {
		// No cookie needs an epoch. A provider may still remember the user, if the id is one of its own.
		if isFrom(o.SignIns, user) {
			return 0, e.RevokeUnknown(ctx, user)
		}
		return 0, nil
	}
	sessions, _ := e.List(record.Urgent(ctx), user) // only for the count: what fails it fails the revocation too
	return len(sessions), o.Sessions.RevokeAll(ctx, user)
}

// RevokeFound is [Operator.Revoke] for one of [Operator.Users]. It ends what was found even if our id salt is wrong.
func (o *Operator) RevokeFound(ctx context.Context, u *User) (int, error) {
	ended, err := o.revoke(ctx, u.ID)
	if err != nil {
		return ended, err
	}
	for _, key := range u.strays {
		err := o.engine().Revoke(ctx, key)
		if err == nil {
			ended++
		} else if !errors.Is(err, session.ErrNoSession) {
			return ended, err
		}
	}
	return ended, nil
}

func (o *Operator) recordsOf(ctx context.Context, user string) ([]store.Key, error) {
	e := o.engine()
	if err := e.CanRevoke(user); err != nil {
		return nil, err
	}
	return e.Table().Keys(ctx, e.Table().UserGroup(user), e.Name()+":")
}

// Erased counts what was erased.
type Erased struct {
	Sessions    int `json:"sessions"`
	Connections int `json:"connections"`
	// Unreadable are the records that no key here opens, and whose tokens no provider was told of.
	Unreadable int `json:"unreadable"`
}

// Erase ends the sessions, and deletes the connections, of the user whom a name stands for. If it fails, call it again.
func (o *Operator) Erase(ctx context.Context, name string) (done Erased, err error) {
	ctx = context.WithoutCancel(ctx)
	ids, err := o.Resolve(ctx, name)
	for _, id := range ids {
		err = cmp.Or(err, o.erase(ctx, id, &done))
	}
	return done, err
}

func (o *Operator) erase(ctx context.Context, user string, done *Erased) error {
	// Sessions and imports stop first, so that none can make a connection behind us.
	ended, err := o.revoke(ctx, user)
	done.Sessions += ended
	if err != nil && !record.Unreadable(err) {
		return err
	}
	if err := o.Vault.MarkErased(ctx, user); err != nil {
		return err
	}
	keys, failure := o.recordsOf(ctx, user)
	for _, key := range keys {
		failure = cmp.Or(o.eraseRecord(ctx, user, key, done), failure)
	}
	if failure == nil {
		o.engine().Emit(ctx, event.Event{Kind: event.UserErased, User: user})
	}
	return failure
}

func (o *Operator) eraseRecord(ctx context.Context, user string, key store.Key, done *Erased) (err error) {
	e := o.engine()
	switch {
	case strings.HasPrefix(key.Name, o.connectionPrefix()):
		_, err = e.Table().Get(ctx, key)
		if err == nil {
			err = o.Vault.DeleteAt(ctx, user, key)
		}
		if err == nil {
			done.Connections++
		}
	case e.IsSession(key):
		_, err = e.Inspect(ctx, key)
	case e.IsAttachment(key):
		err = e.Table().Remove(ctx, key)
	}
	switch {
	case record.Unreadable(err):
		done.Unreadable++
		return e.Table().Remove(ctx, key)
	case errors.Is(err, connection.ErrNotConnected), errors.Is(err, session.ErrNoSession):
		return nil
	}
	return err
}
