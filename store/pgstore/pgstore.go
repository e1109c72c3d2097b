// Package pgstore keeps records in one PostgreSQL table.
//
// Make the table once, with [Init] or "coatcheck store init". Then give [Open]
// a URL, or [New] a pgx pool of your own. Each read and write is one statement.
// Every store sweeps expired rows in the background, and sweepers on different
// replicas do not wait for each other.
//
// Connect to the primary: a standby can still hold an ended session.
package pgstore

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/coatcheck/coatcheck/store"
	"github.com/coatcheck/coatcheck/store/internal/sqlretry"
	"github.com/coatcheck/coatcheck/store/internal/sqltable"
)

const sweepRows = 1000

// Options are a store's settings. The zero value is ready to use.
type Options struct {
	// Table is NAME or SCHEMA.NAME. The default is "coatcheck_records".
	Table string
}

// A Store is a [store.Store] in PostgreSQL.
type Store struct {
	pool     *pgxpool.Pool
	ownsPool bool
	sql      statements

	stopSweeper func()
}

// New returns a store that uses pool. Close it to stop its sweeper. Behind a
// pooler that has no prepared statements, the pool's DefaultQueryExecMode must
// be [pgx.QueryExecModeCacheDescribe] or [pgx.QueryExecModeExec].
func New(pool *pgxpool.Pool, o Options) (*Store, error) {
	if pool == nil {
		return nil, errors.New("pgstore: the pool is nil")
	}
	sql, err := statementsFor(o.Table)
	if err != nil {
		return nil, wrap(err)
	}
	return start(pool, sql), nil
}

func start(pool *pgxpool.Pool, sql statements) *Store {
	s := &Store{pool: pool, sql: sql}
	s.stopSweeper = sqltable.Sweep(s.sweep).Start(sweepRows)
	return s
}

// Close stops the sweeper, and closes the pool if [Open] made it.
func (s *Store) Close() error {
	s.stopSweeper()
	if s.ownsPool {
		s.pool.Close()
	}
	return nil
}

// Get implements [store.Store].
func (s *Store) Get(ctx context.Context, key store.Key) (store.Record, error) {
	r := store.Record{Key: key}
	err := sqlretry.Do(ctx, rolledBack, func() error {
		return s.pool.QueryRow(ctx, s.sql.get, time.Now(), key.Group, key.Name).Scan(&r.Version, &r.Expires, &r.Data)
	})
	if errors.Is(err, pgx.ErrNoRows) {
		return store.Record{}, store.ErrNotFound
	}
	if err != nil {
		return store.Record{}, wrap(err)
	}
	return r, nil
}

// Put implements [store.Store].
func (s *Store) Put(ctx context.Context, r store.Record, prev store.Version) error {
	args := []any{time.Now(), r.Key.Group, r.Key.Name, int64(r.Version), r.Expires.Truncate(time.Millisecond), r.Data}
	if prev == store.NoVersion {
		return mustChange(s.exec(ctx, s.sql.insertIfAbsent, args...))
	}
	return mustChange(s.exec(ctx, s.sql.updateIfVersion, append(args, int64(prev))...))
}

// Delete implements [store.Store].
func (s *Store) Delete(ctx context.Context, key store.Key, version store.Version) error {
	if version != store.NoVersion {
		return mustChange(s.exec(ctx, s.sql.deleteIfVersion, time.Now(), key.Group, key.Name, int64(version)))
	}
	_, err := s.exec(ctx, s.sql.deleteAny, key.Group, key.Name)
	return wrap(err)
}

func (s *Store) exec(ctx context.Context, statement string, args ...any) (tag pgconn.CommandTag, err error) {
	err = sqlretry.Do(ctx, rolledBack, func() error {
		tag, err = s.pool.Exec(ctx, statement, args...)
		return err
	})
	return tag, err
}

// rolledBack knows serialization_failure, which a race gives under repeatable
// read and serializable, and deadlock_detected. The rest of their class is left
// out: after 40003, nobody knows whether the statement was applied.
func rolledBack(err error) bool {
	refusal, ok := errors.AsType[*pgconn.PgError](err)
	return ok && (refusal.Code == "40001" || refusal.Code == "40P01")
}

func mustChange(tag pgconn.CommandTag, err error) error {
	if err == nil && tag.RowsAffected() == 0 {
		return store.ErrConflict
	}
	return wrap(err)
}

// List implements [store.Store].
func (s *Store) List(ctx context.Context, group, prefix string) iter.Seq2[store.Record, error] {
	return sqltable.Pages(ctx, store.Key{Group: group, Name: prefix}, func(ctx context.Context, from store.Key) ([]store.Record, error) {
		return s.query(ctx, s.sql.groupPage, time.Now(), group, from.Name, sqltable.PageSize, prefix+sqltable.Highest)
	})
}

// Scan implements [store.Store].
func (s *Store) Scan(ctx context.Context) iter.Seq2[store.Record, error] {
	return sqltable.Pages(ctx, store.Key{}, func(ctx context.Context, from store.Key) ([]store.Record, error) {
		return s.query(ctx, s.sql.page, time.Now(), from.Group, from.Name, sqltable.PageSize)
	})
}

func (s *Store) query(ctx context.Context, statement string, args ...any) (page []store.Record, err error) {
	err = sqlretry.Do(ctx, rolledBack, func() error {
		rows, _ := s.pool.Query(ctx, statement, args...) // CollectRows reports the error
		page, err = pgx.CollectRows(rows, func(row pgx.CollectableRow) (r store.Record, err error) {
			err = row.Scan(&r.Key.Group, &r.Key.Name, &r.Version, &r.Expires, &r.Data)
			return r, err
		})
		return err
	})
	return page, wrap(err)
}

func (s *Store) sweep(ctx context.Context, rows int64) (int64, error) {
	tag, err := s.exec(ctx, s.sql.deleteExpired, time.Now(), rows)
	return tag.RowsAffected(), err
}

func wrap(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("pgstore: %w", err)
}
