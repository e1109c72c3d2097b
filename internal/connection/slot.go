package connection

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/store"
)

const (
	// lifetime is how long a connection lasts after it was used or written.
	lifetime = 100 * 24 * time.Hour
	// useInterval is how often use is written down.
	useInterval = time.Hour

	maxUserLength = 512
)

// A slot is the record of one connection, whose body is a [grant.Grant].
type slot struct {
	table    *record.Table
	key      store.Key
	provider *oauth.Provider
	revoker  *grant.Revoker
	// overwritesLost has a record whose key is missing replaced as if there were none.
	overwritesLost bool
}

func (v *Vault) group(user string) (string, error) {
	if user == "" || len(user) > maxUserLength {
		return "", fmt.Errorf("%w: a user's id needs 1 to %d bytes, and this has %d", ErrInvalid, maxUserLength, len(user))
	}
	return record.UserGroup(v.salt, user), nil
}

func (v *Vault) slot(user, providerName string) (slot, error) {
	p := v.providers[providerName]
	if p == nil {
		return slot{}, ErrUnknownProvider
	}
	key, err := v.key(user, providerName)
	return slot{table: v.table, key: key, provider: p, revoker: v.revoker}, err
}

func (v *Vault) key(user, providerName string) (key store.Key, err error) {
	key.Group, err = v.group(user)
	if err == nil {
		key.Name, err = v.recordName(user, providerName)
	}
	return key, err
}

// leftOver finds a connection whose provider is no longer configured.
func (v *Vault) leftOver(ctx context.Context, user, providerName string) (slot, error) {
	key, err := v.key(user, providerName)
	if err != nil {
		return slot{}, err
	}
	keys, err := v.table.Keys(ctx, key.Group, v.prefix)
	if slices.Contains(keys, key) {
		return slot{table: v.table, key: key}, nil
	}
	return slot{}, cmp.Or(err, ErrUnknownProvider)
}

func (s slot) Key() store.Key { return s.key }

func (s slot) Discard(ctx context.Context, g *grant.Grant) { s.revoker.Discard(ctx, g, false) }

func (s slot) Admits() bool { return false }

func (s slot) Load(ctx context.Context) (*grant.Grant, error) {
	r, err := s.table.Get(ctx, s.key)
	if err != nil {
		return nil, err
	}
	return grant.Decode(r.Body)
}

// Update leaves the expiry alone: a refresh is not a use.
func (s slot) Update(ctx context.Context, change func(*grant.Grant) error) error {
	return s.replace(ctx, time.Time{}, func(g *grant.Grant) (*grant.Grant, error) {
		if g == nil {
			return nil, grant.ErrGone
		}
		if err := change(g); err != nil {
			return nil, err
		}
		g.EncodeWithin(grant.MaxSize, s.table.Clock.Now()) // a rotated token must not be lost to the limit
		return g, nil
	})
}

// replace swaps the grant, either of which may be nil, and moves the record's
// expiry unless expires is zero.
func (s slot) replace(ctx context.Context, expires time.Time, change func(*grant.Grant) (*grant.Grant, error)) error {
	edit := func(r *record.Record) error {
		g, err := grant.Decode(r.Body)
		if err != nil {
			return err
		}
		g, err = change(g)
		if err != nil {
			return err
		}
		r.Body = nil
		if g != nil {
			r.Body = g.Encode()
		}
		if len(r.Body) > grant.MaxSize {
			return fmt.Errorf("%w: the grant has %d bytes, where the limit is %d", ErrInvalid, len(r.Body), grant.MaxSize)
		}
		if !expires.IsZero() {
			r.Expires = expires
		}
		return nil
	}
	unopened, err := s.table.Update(ctx, s.key, edit)
	if s.overwritesLost && record.LostKey(err) {
		_, err = s.table.UpdateFrom(ctx, unopened, edit) // it has the version, and no body
	}
	return err
}

// use reads the grant, and extends its record if that is due.
func (s slot) use(ctx context.Context) (*grant.Grant, error) {
	r, err := s.table.Get(ctx, s.key)
	if err != nil {
		return nil, err
	}
	due := func(r *record.Record) bool {
		return r.Exists() && s.table.Clock.Until(r.Expires) < lifetime-useInterval
	}
	if due(&r) {
		// If this fails, the next use tries again.
		_, _ = s.table.UpdateFrom(ctx, r, func(r *record.Record) error {
			if !due(r) {
				return record.ErrUnchanged
			}
			r.Expires = s.table.Clock.Now().Add(lifetime)
			return nil
		})
	}
	return grant.Decode(r.Body)
}
