package record

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/seal"
	"github.com/coatcheck/coatcheck/store"
)

// A record's plaintext is its expiry (8 bytes, Unix milliseconds), then its
// body. The store has an expiry too, but whoever can write to the store can
// change that one, so the sealed one decides.
//
// An unsealed record is 0x00 and the plaintext. No sealed format starts so.
const (
	expirySize     = 8
	formatUnsealed = 0
)

func place(key store.Key) seal.Place { return seal.Place{key.Group, key.Name} }

func isUnsealed(data []byte) bool { return len(data) > 0 && data[0] == formatUnsealed }

func (t *Table) seal(ctx context.Context, r *Record) ([]byte, error) {
	var expiry [expirySize]byte
	binary.BigEndian.PutUint64(expiry[:], uint64(r.Expires.UnixMilli()))
	if t.ring == nil {
		return slices.Concat([]byte{formatUnsealed}, expiry[:], r.Body), nil
	}
	previous, _ := seal.ParseHeader(r.sealed) // a new record has no header, and so no data key
	data, err := t.ring.SealRecord(ctx, place(r.Key), previous.DataKey, expiry[:], r.Body)
	if err != nil {
		return nil, Unavailable(err)
	}
	if len(data) > store.MaxDataSize {
		return nil, fmt.Errorf("a record of %d bytes is over the limit of %d", len(data), store.MaxDataSize)
	}
	return data, nil
}

func (t *Table) open(ctx context.Context, stored store.Record) (Record, error) {
	r := Record{Key: stored.Key, version: stored.Version}
	plain, err := t.unseal(ctx, stored)
	if errors.Is(err, seal.ErrCorrupt) {
		return r, t.discard(ctx, &r)
	}
	if err == nil && len(plain) < expirySize {
		err = seal.ErrUnknownFormat
	}
	if err != nil {
		return r, Unavailable(fmt.Errorf("a record: %w", err))
	}
	expires := time.UnixMilli(int64(binary.BigEndian.Uint64(plain)))
	if expires.After(t.Clock.Now()) {
		r.Body, r.Expires, r.sealed = plain[expirySize:], expires, stored.Data
	}
	return r, nil
}

func (t *Table) unseal(ctx context.Context, stored store.Record) ([]byte, error) {
	switch {
	case t.ring != nil:
		return t.ring.OpenRecord(ctx, place(stored.Key), stored.Data)
	case isUnsealed(stored.Data):
		return stored.Data[1:], nil
	default:
		return nil, seal.ErrUnknownFormat
	}
}

// discard deletes the corrupt version of r, and only that version.
func (t *Table) discard(ctx context.Context, r *Record) error {
	err := t.store.Delete(ctx, r.Key, r.version)
	if err != nil && !errors.Is(err, store.ErrConflict) {
		return Unavailable(err)
	}
	if err == nil {
		t.events.Emit(ctx, event.Event{Kind: event.RecordCorrupt, Err: fmt.Errorf("record %s %w", place(r.Key), seal.ErrCorrupt)})
	}
	r.version = store.NoVersion
	return nil
}
