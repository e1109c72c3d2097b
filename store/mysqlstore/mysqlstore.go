// Package mysqlstore keeps records in one table of MySQL or MariaDB.
//
// Make the table once, with [Init] or "coatcheck store init". Then give [Open]
// a URL, or [New] your app's own [sql.DB]. A read is one statement, and so is a
// write that meets no rival. Every store sweeps expired rows in the background.
//
// Connect to the one primary. A replica, or a second writer in a Galera cluster
// or a replication group, can still hold an ended session.
package mysqlstore

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"time"

	"github.com/go-sql-driver/mysql"

	"github.com/coatcheck/coatcheck/store"
	"github.com/coatcheck/coatcheck/store/internal/sqlretry"
)

// The server's error numbers, which MySQL and MariaDB share.
const (
	codeRecordChanged = 1020
	codeAccessDenied  = 1045
	codeNoColumn      = 1054
	codeDuplicateKey  = 1062
	codeNoTable       = 1146
	codeDeadlock      = 1213
)

const createRounds = 16

// sweepRows is small, since a statement keeps its locks until it ends.
const sweepRows = 250

// Options are a store's settings. The zero value is ready to use.
type Options struct {
	// Table is NAME or DATABASE.NAME. The default is "coatcheck_records".
	Table string
}

// A Store is a [store.Store] in MySQL or MariaDB.
type Store struct {
	db     *sql.DB
	ownsDB bool
	sql    statements

	stopSweeper func()
}

// Close stops the sweeper, and closes the pool if [Open] made it.
func (s *Store) Close() error {
	s.stopSweeper()
	if s.ownsDB {
		return wrap(s.db.Close())
	}
	return nil
}

// Get implements [store.Store].
func (s *Store) Get(ctx context.Context, key store.Key) (store.Record, error) {
	r := store.Record{Key: key}
	var expires int64
	err := s.db.QueryRowContext(ctx, s.sql.get, key.Group, key.Name, now()).Scan(&r.Version, &expires, &r.Data)
	if errors.Is(err, sql.ErrNoRows) {
		return store.Record{}, store.ErrNotFound
	}
	if err != nil {
		return store.Record{}, wrap(err)
	}
	r.Expires = time.UnixMilli(expires)
	return r, nil
}

// Put implements [store.Store].
func (s *Store) Put(ctx context.Context, r store.Record, prev store.Version) error {
	if prev == store.NoVersion {
		return s.create(ctx, r)
	}
	changed, err := s.exec(ctx, s.sql.updateIfVersion, rowAnd(r, now(), int64(prev), int64(r.Version))...)
	if err != nil || changed > 0 {
		return err
	}
	// Without clientFoundRows, a resent write also counts as no row.
	err = s.wasStored(ctx, r)
	if errors.Is(err, store.ErrNotFound) {
		return store.ErrConflict
	}
	return err
}

// create does not use ON DUPLICATE KEY UPDATE: with clientFoundRows, that gives
// the same count for a new row as for one that was left alone.
func (s *Store) create(ctx context.Context, r store.Record) error {
	// A further round means that someone removed or replaced the row in between.
	for range createRounds {
		_, err := s.exec(ctx, s.sql.insert, rowAnd(r)...)
		if codeOf(err) != codeDuplicateKey {
			return err
		}
		if err := s.wasStored(ctx, r); !errors.Is(err, store.ErrNotFound) {
			return err
		}
		changed, err := s.exec(ctx, s.sql.updateIfExpired, rowAnd(r, now())...)
		if err != nil || changed > 0 {
			return err
		}
	}
	return wrap(errors.New("the row kept changing under a create"))
}

// wasStored returns nil if the live record is r, and [store.ErrConflict] if it is another.
func (s *Store) wasStored(ctx context.Context, r store.Record) error {
	stored, err := s.Get(ctx, r.Key)
	if err == nil && stored.Version != r.Version {
		return store.ErrConflict
	}
	return err
}

// rowAnd returns the arguments of a statement that writes r.
func rowAnd(r store.Record, condition ...any) []any {
	return append([]any{int64(r.Version), r.Expires.UnixMilli(), r.Data, r.Key.Group, r.Key.Name}, condition...)
}

// Delete implements [store.Store].
func (s *Store) Delete(ctx context.Context, key store.Key, version store.Version) error {
	if version == store.NoVersion {
		_, err := s.exec(ctx, s.sql.deleteAny, key.Group, key.Name)
		return err
	}
	deleted, err := s.exec(ctx, s.sql.deleteIfVersion, key.Group, key.Name, now(), int64(version))
	if err == nil && deleted == 0 {
		return store.ErrConflict
	}
	return err
}

func (s *Store) sweep(ctx context.Context, rows int64) (int64, error) {
	return s.exec(ctx, s.sql.deleteExpired, now(), rows)
}

// exec runs a write, and returns its count of rows. No write is applied twice:
// database/sql resends only after driver.ErrBadConn, which this driver returns
// only if it sent nothing or a read-only server refused.
func (s *Store) exec(ctx context.Context, statement string, args ...any) (rows int64, err error) {
	err = sqlretry.Do(ctx, rolledBack, func() error {
		result, err := s.db.ExecContext(ctx, statement, args...)
		if err == nil {
			rows, err = result.RowsAffected()
		}
		return err
	})
	return rows, wrap(err)
}

func rolledBack(err error) bool {
	code := codeOf(err)
	return code == codeDeadlock || code == codeRecordChanged
}

// codeOf returns 0 unless err is the server's.
func codeOf(err error) uint16 {
	if refusal, ok := errors.AsType[*mysql.MySQLError](err); ok {
		return refusal.Number
	}
	return 0
}

func now() int64 { return time.Now().UnixMilli() }

func wrap(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("mysqlstore: %w", err)
}
