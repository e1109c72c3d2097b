// Package sqlitestore keeps records in one SQLite file. It needs no server and
// no cgo, and is the right store for one machine.
//
// Call [Open] once, and [Store.Close] when the program ends. A write is on disk
// before it is acknowledged; writes that arrive together share one sync.
// Expired records are swept in the background.
//
// Several processes may use the file at once, if it is on a local disk: SQLite's
// write-ahead log does not work over a network file system. Back it up with
// "coatcheck store copy" or SQLite's own tools. A copy of the file alone lacks
// recent writes, which are in the "-wal" file beside it.
package sqlitestore

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"iter"
	"runtime"
	"sync"
	"time"

	"github.com/coatcheck/coatcheck/store"
	"github.com/coatcheck/coatcheck/store/internal/sqltable"
)

// maxReaders bounds memory: each reader has a page cache of its own.
const maxReaders = 16

var errClosed = errors.New("sqlitestore: the store is closed")

// A Store is a [store.Store] in a SQLite file.
type Store struct {
	// readers holds the idle read connections. Close takes them all back.
	readers chan *conn
	writes  chan *write
	closing chan struct{}
	running sync.WaitGroup
	close   func() error
}

// Open opens the database at path. If there is none, it makes one, and any
// missing directory, that only the current user can read.
func Open(ctx context.Context, path string) (*Store, error) {
	writer, readers, err := connectAll(ctx, path, min(2*runtime.GOMAXPROCS(0), maxReaders))
	if err != nil {
		return nil, fmt.Errorf("sqlitestore: open %s: %w", path, err)
	}
	s := &Store{
		readers: make(chan *conn, len(readers)),
		writes:  make(chan *write),
		closing: make(chan struct{}),
	}
	for _, c := range readers {
		s.readers <- c
	}
	s.running.Go(func() { s.commitLoop(writer) })
	stopSweeper := sqltable.Sweep(s.sweep).Start(sweepRows) //nolint:contextcheck // it outlives the opening
	s.close = sync.OnceValue(func() error {
		stopSweeper()
		close(s.closing)
		s.running.Wait()
		for range readers {
			<-s.readers
		}
		return closeAll(append(readers, writer))
	})
	return s, nil
}

// Close waits for the calls in progress, and closes the file.
func (s *Store) Close() error { return s.close() }

// Get implements [store.Store].
func (s *Store) Get(ctx context.Context, key store.Key) (store.Record, error) {
	var r store.Record
	err := s.read(ctx, func(row []driver.Value) { r = recordOf(key, row) }, selectOne, key.Group, key.Name)
	if err != nil {
		return store.Record{}, err
	}
	if !r.Expires.After(time.Now()) {
		return store.Record{}, store.ErrNotFound
	}
	return r, nil
}

// Put implements [store.Store].
func (s *Store) Put(ctx context.Context, r store.Record, prev store.Version) error {
	args := []driver.Value{r.Key.Group, r.Key.Name, int64(r.Version), r.Expires.UnixMilli(), r.Data}
	if prev == store.NoVersion {
		return mustChange(s.write(ctx, insertIfAbsent, args...))
	}
	return mustChange(s.write(ctx, updateIfVersion, append(args, int64(prev))...))
}

// Delete implements [store.Store].
func (s *Store) Delete(ctx context.Context, key store.Key, version store.Version) error {
	if version != store.NoVersion {
		return mustChange(s.write(ctx, deleteIfVersion, key.Group, key.Name, int64(version)))
	}
	_, err := s.write(ctx, deleteAny, key.Group, key.Name)
	return err
}

func mustChange(rows int64, err error) error {
	if err == nil && rows == 0 {
		return store.ErrConflict
	}
	return err
}

// List implements [store.Store].
func (s *Store) List(ctx context.Context, group, prefix string) iter.Seq2[store.Record, error] {
	return s.pages(ctx, selectGroupPage, store.Key{Group: group, Name: prefix}, prefix+sqltable.Highest)
}

// Scan implements [store.Store].
func (s *Store) Scan(ctx context.Context) iter.Seq2[store.Record, error] {
	return s.pages(ctx, selectPage, store.Key{}, "")
}

func (s *Store) pages(ctx context.Context, query string, first store.Key, endName string) iter.Seq2[store.Record, error] {
	return sqltable.Pages(ctx, first, func(ctx context.Context, from store.Key) (page []store.Record, err error) {
		add := func(row []driver.Value) { page = append(page, recordOf(keyOf(row), row)) }
		err = s.read(ctx, add, query, from.Group, from.Name, endName, int64(sqltable.PageSize))
		return page, err
	})
}

// read runs a query on an idle reader.
func (s *Store) read(ctx context.Context, each func(row []driver.Value), query string, args ...driver.Value) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	var c *conn
	select {
	case c = <-s.readers:
	default:
		// Done may have to start a timer, so only a caller that waits asks for it.
		select {
		case c = <-s.readers:
		case <-ctx.Done():
			return ctx.Err()
		case <-s.closing:
			return errClosed
		}
	}
	defer func() { s.readers <- c }()
	if err := c.query(each, query, args...); err != nil {
		return fmt.Errorf("sqlitestore: read: %w", err)
	}
	return nil
}
