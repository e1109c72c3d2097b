package operate

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/store"
)

// An ending that is given a name which is nobody's id would succeed, and end nothing.
// This file says which ids a name stands for, or why it stands for none.

// ErrNotAnID is for a name that cannot be a user's id here. Its message quotes no name.
var ErrNotAnID = errors.New("is not a user's id here")

// Names is what the settings say of users' ids. With the zero value any name can be one.
type Names struct {
	// providers name users, as provider:subject. Issuers are those whose JWTs are accepted.
	providers, issuers []string
	// bare are the providers whose users the app knows by their subject alone.
	bare []string
	// ownIDs is whether an app is set up to have ids of its own.
	ownIDs bool
}

// NamesIn reads the settings.
func NamesIn(s *config.Settings) (n Names) {
	for _, name := range slices.Sorted(maps.Keys(s.Providers)) {
		p := s.Providers[name]
		isIssuer := len(p.BearerAudiences) > 0
		if isIssuer {
			n.issuers = append(n.issuers, name)
		}
		if isIssuer || p.SignIn {
			n.providers = append(n.providers, name)
		}
	}
	if s.Compat != "" {
		n.bare = s.SignIns()
	}
	n.ownIDs = slices.ContainsFunc(s.Adopt, func(a config.Adoption) bool { return a.App || len(s.SignIns()) == 0 })
	return n
}

func isFrom(providers []string, user string) bool {
	providerName, subject, _ := strings.Cut(user, ":")
	return subject != "" && slices.Contains(providers, providerName)
}

// MayHoldJWT reports whether user is from an issuer of bearer tokens.
func (n Names) MayHoldJWT(user string) bool { return isFrom(n.issuers, user) }

// needNoLookup reports whether name is an id as it stands, whatever the store holds.
func (n Names) needNoLookup(name string) bool {
	return len(n.providers) == 0 || isFrom(n.providers, name)
}

func (n Names) refusal() error {
	return fmt.Errorf(`%w: write %s:SUBJECT, as "coatcheck users list" shows it. To go by an address, use --email, or email= in the API`,
		ErrNotAnID, strings.Join(n.providers, ":SUBJECT or "))
}

// Resolve returns the ids that a name stands for, or [ErrNotAnID]. There are two where
// the app knows a user by their bare subject, and keeps their connections under that.
func (o *Operator) Resolve(ctx context.Context, name string) (ids []string, err error) {
	if err := o.engine().CanRevoke(name); err != nil {
		return nil, err
	}
	if o.Names.needNoLookup(name) {
		return []string{name}, nil
	}
	ctx = record.Urgent(ctx)
	ids, err = o.resolveBare(ctx, name)
	if err != nil {
		return nil, err
	}
	isOwn, err := o.mayBeOwnID(ctx, name)
	if err != nil {
		return nil, err
	}
	if isOwn {
		ids = append(ids, name)
	}
	if len(ids) == 0 {
		return nil, o.Names.refusal()
	}
	return ids, nil
}

// resolveBare returns the id of the one user whose subject is name, or none.
func (o *Operator) resolveBare(ctx context.Context, name string) (ids []string, err error) {
	var known []string
	for _, providerName := range o.Names.bare {
		id := providerName + ":" + name
		if o.engine().CanRevoke(id) != nil {
			continue // too long
		}
		keys, err := o.recordsOf(ctx, id)
		if err != nil {
			return nil, err
		}
		ids = append(ids, id)
		if len(keys) > 0 {
			known = append(known, id)
		}
	}
	switch {
	case len(known) > 1:
		return nil, o.Names.refusal()
	case len(known) == 1:
		return known, nil
	case len(ids) == 1 && !strings.Contains(name, "@"): // a few providers' subjects are addresses, but most are not
		return ids, nil
	default:
		return nil, nil
	}
}

// An app that has ids of its own may revoke a user who has no record, as at each change of
// a password. No setting need say that there is such an app, so it leaves a mark in the store.
const (
	ownIDsMemory  = 400 * 24 * time.Hour
	ownIDsRenewal = 24 * time.Hour
)

// markFor has one mark for ids that look like addresses, and one for the rest.
// So an app's numbers do not make a provider's user's address pass for an id.
func (o *Operator) markFor(id string) (key store.Key, noted *atomic.Int64) {
	if strings.Contains(id, "@") {
		return store.Key{Group: "own-ids", Name: o.engine().Name() + ":own-addresses"}, &o.ownAddressesNoted
	}
	return store.Key{Group: "own-ids", Name: o.engine().Name() + ":own-ids"}, &o.ownIDsNoted
}

func (o *Operator) mayBeOwnID(ctx context.Context, name string) (bool, error) {
	if o.Names.ownIDs {
		return true, nil
	}
	if keys, err := o.recordsOf(ctx, name); err != nil || len(keys) > 0 {
		return err == nil, err
	}
	key, _ := o.markFor(name)
	mark, err := o.engine().Table().Unsealed().Get(ctx, key)
	return mark.Exists(), err
}

// NoteConnectedUser is [Operator.NoteUser] for a connection. An app that is given bare subjects keeps connections under those.
func (o *Operator) NoteConnectedUser(ctx context.Context, user string) {
	if len(o.Names.bare) == 0 {
		o.NoteUser(ctx, user)
	}
}

// NoteUser is told of each user for whom an app makes a session.
func (o *Operator) NoteUser(ctx context.Context, user string) {
	key, lastNoted := o.markFor(user)
	noted := lastNoted.Load()
	if o.Names.needNoLookup(user) || time.Since(time.Unix(noted, 0)) < ownIDsRenewal {
		return
	}
	if !lastNoted.CompareAndSwap(noted, time.Now().Unix()) {
		return // another request is at it
	}
	table := o.engine().Table()
	_, err := table.Unsealed().Update(ctx, key, func(r *record.Record) error {
		r.Body, r.Expires = []byte{}, table.Clock.Now().Add(ownIDsMemory)
		return nil
	})
	if err != nil {
		lastNoted.Store(noted) // the app's own write has worked, so its next one tries again
	}
}
