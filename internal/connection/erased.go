package connection

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/store"
)

// The system that a connection was imported from still has it after its user is erased here.
// So an erasure leaves a mark before it lists the user's connections, and an import
// reads that before and after it writes. At least one of the two sees the other.

// ErrErased is the answer to an import for a user who was erased.
var ErrErased = errors.New("vault: the user was erased")

// erasureMemory is as long as a revocation is remembered.
const erasureMemory = 400 * 24 * time.Hour

func (v *Vault) erasedKey(user string) store.Key {
	return store.Key{Group: record.UserGroup(v.salt, user), Name: strings.TrimSuffix(v.prefix, "t:") + "erased"}
}

// MarkErased stops imports for a user. They can still connect again.
func (v *Vault) MarkErased(ctx context.Context, user string) error {
	_, err := v.table.Unsealed().Update(record.Urgent(ctx), v.erasedKey(user), func(r *record.Record) error {
		r.Body, r.Expires = []byte{}, v.clock.Now().Add(erasureMemory)
		return nil
	})
	return err
}

func (v *Vault) checkNotErased(ctx context.Context, user string) error {
	r, err := v.table.Unsealed().Get(ctx, v.erasedKey(user))
	if err == nil && r.Exists() {
		return ErrErased
	}
	return err
}

// undoIfErased deletes what an import has just written, if an erasure may have missed it.
func (v *Vault) undoIfErased(ctx context.Context, user, providerName string) error {
	ctx = context.WithoutCancel(ctx)
	if err := v.checkNotErased(ctx, user); !errors.Is(err, ErrErased) {
		return err
	}
	if err := v.Delete(ctx, user, providerName); err != nil && !errors.Is(err, ErrNotConnected) {
		return err
	}
	return ErrErased
}
