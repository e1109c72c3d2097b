// Package record turns a store into a table of sealed values that change
// atomically. Sessions and the vault share it, so that sealing, timeouts,
// shedding and the compare-and-swap loop are written once.
package record

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"sync"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/clock"
	"github.com/coatcheck/coatcheck/internal/seal"
	"github.com/coatcheck/coatcheck/secret"
	"github.com/coatcheck/coatcheck/store"
)

// callTimeout bounds each read and each write.
const callTimeout = 1500 * time.Millisecond

// A Record is an opened record. One with a nil Body is absent.
type Record struct {
	Key     store.Key
	Body    []byte
	Expires time.Time

	// version can be set in an absent record: the store's clock may lag ours.
	version store.Version
	sealed  []byte
}

// Exists reports whether the record was there.
func (r *Record) Exists() bool { return r.Body != nil }

// SameVersion reports whether r and other are one write of a record.
func (r *Record) SameVersion(other *Record) bool { return r.version == other.version }

// A Table is a store, seen through a keyring.
type Table struct {
	Clock clock.Clock

	store    store.Store
	ring     *seal.Ring // nil in an unsealed table
	salt     secret.String
	events   event.Handler
	queues   *queues
	replaced *replaced
	// Reads and writes have a limiter each, since a store may be short of one and not the other.
	reads, writes *limiter
	probeID       func() string
}

// NewTable returns a table. The salt keys the hashes of [Table.Hash].
func NewTable(s store.Store, ring *seal.Ring, salt secret.String, c clock.Clock, events event.Handler) *Table {
	return &Table{
		Clock: c, store: s, ring: ring, salt: salt, events: events,
		queues: newQueues(), replaced: &replaced{},
		reads: &limiter{}, writes: &limiter{patient: true}, probeID: sync.OnceValue(RandomID),
	}
}

// Unsealed returns a view for records that hold nothing secret, and that must
// stay readable when a key is lost, so that people can still sign in.
func (t *Table) Unsealed() *Table {
	u := *t
	u.ring = nil
	return &u
}

// IDLength is the length of what [Table.Hash] and [RandomID] return.
const IDLength = 22

// Hash returns a name for id that does not reveal it. Ids of different kinds never collide.
func (t *Table) Hash(kind, id string) string { return hash(t.salt, kind, id) }

func hash(salt secret.String, kind, id string) string {
	mac := hmac.New(sha256.New, []byte(salt))
	mac.Write([]byte(kind + "\x00" + id))
	return base64.RawURLEncoding.EncodeToString(mac.Sum(nil)[:16])
}

// UserGroup returns the group that holds a user's records.
func UserGroup(salt secret.String, user string) string { return hash(salt, "user", user) }

// UserGroup is [UserGroup] with the table's salt.
func (t *Table) UserGroup(user string) string { return UserGroup(t.salt, user) }

// RandomID returns 128 random bits in the form that [Table.Hash] has.
func RandomID() string {
	var b [16]byte
	rand.Read(b[:])
	return base64.RawURLEncoding.EncodeToString(b[:])
}

// Get reads and opens the record at key. Every error is an [Outage].
func (t *Table) Get(ctx context.Context, key store.Key) (r Record, err error) {
	slot, err := t.reads.enter(ctx)
	if err != nil {
		return Record{Key: key}, t.refuse(ctx, err)
	}
	// The slot covers the opening too, which in strict mode is a call to KMS.
	defer func() { t.reads.leave(slot, outcomeOf(ctx, err)) }()
	call := slot.context(ctx)
	defer call.release()
	stored, err := t.store.Get(call, key)
	t.report(ctx, "get", call.start, err)
	if errors.Is(err, store.ErrNotFound) {
		return Record{Key: key}, nil
	}
	if err != nil {
		return Record{Key: key}, Unavailable(err)
	}
	stored.Key = key
	return t.open(call, stored)
}

// report tells of a call to the store. An answer is no failure, whatever it
// says, and neither is a caller that went away.
func (t *Table) report(ctx context.Context, op string, start time.Time, err error) {
	if t.events == nil {
		return
	}
	if errors.Is(err, store.ErrNotFound) || errors.Is(err, store.ErrConflict) || errors.Is(ctx.Err(), context.Canceled) {
		err = nil
	}
	t.events.Emit(ctx, event.Event{Kind: event.StoreCall, Reason: op, Duration: time.Since(start), Err: err})
}
