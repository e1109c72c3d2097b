// Package store is the contract between coatcheck and a database.
//
// Most programs only pick a back end (memstore, sqlitestore, redisstore,
// pgstore, mysqlstore or dynamostore) and hand it to coatcheck. To write
// another, implement [Store] and pass the suite in package storetest.
//
// A store holds opaque records and offers compare-and-swap on one record at a
// time. It never sees a plaintext: sealing, retries and timeouts happen above it.
package store

import (
	"context"
	"errors"
	"iter"
	"math/rand/v2"
	"time"
)

var (
	// ErrNotFound means that the store answered, and has no live record at the key.
	ErrNotFound = errors.New("store: no such record")

	// ErrConflict means that a write's condition did not hold, and that this
	// call changed nothing. Callers redo their work when they see it, so a
	// store must turn off any resending of writes by its client library.
	ErrConflict = errors.New("store: the record has another version")
)

// A Key names a record.
type Key struct {
	// Group gathers one user's records, so that a back end can keep them
	// together. It is 1 to 64 letters, digits, '-' and '_'.
	Group string
	// Name is 1 to 512 bytes of printable ASCII, without spaces.
	Name string
}

// A Version identifies one write of a record. Versions are random, not
// ordered, so a record that is deleted and made again never matches an old one.
type Version int64

// NoVersion is the version of no record. It makes Put create-only and Delete
// unconditional.
const NoVersion Version = 0

// NewVersion returns a random, positive version.
func NewVersion() Version {
	return Version(1 + rand.Int64N(1<<63-1)) //nolint:gosec // versions must be distinct, not secret
}

// MaxDataSize is the most data that coatcheck puts in one record, and so the
// least that a store must accept.
const MaxDataSize = 384 << 10

// A Record is what a store keeps.
type Record struct {
	Key Key
	// Data is read-only once it has been passed to a store or returned by one.
	Data    []byte
	Version Version
	// Expires is never zero. A store keeps it to the millisecond. From that
	// moment the record is absent to every method, swept or not.
	Expires time.Time
}

// A Store keeps records. Its methods are safe for concurrent use, see every
// write that was acknowledged before they began, and return promptly once
// their context ends.
//
// Any error other than [ErrNotFound] and [ErrConflict] means that the store is
// unavailable, and that a write may or may not have been applied.
type Store interface {
	// Get returns the record at key, or [ErrNotFound].
	Get(ctx context.Context, key Key) (Record, error)

	// Put writes r if the stored version is prev; with [NoVersion], if there
	// is no record. It also succeeds if the stored version is r.Version, so
	// that a Put whose reply was lost can be sent again. Otherwise it returns
	// [ErrConflict].
	Put(ctx context.Context, r Record, prev Version) error

	// Delete removes the record at key if it has the given version, and
	// returns [ErrConflict] if it has another or is absent. With [NoVersion]
	// it removes whatever is there, and an absent record is no error.
	Delete(ctx context.Context, key Key, version Version) error

	// List yields the records of a group whose names start with prefix, in any
	// order. It is not a snapshot: it yields, at least once, each record that
	// exists for the whole call, or ends with an error. The loop's body may
	// call the store.
	List(ctx context.Context, group, prefix string) iter.Seq2[Record, error]

	// Scan is like List, over every record in the store. It can take hours, so
	// ctx may have no deadline: give each call to the server one of its own.
	Scan(ctx context.Context) iter.Seq2[Record, error]
}
