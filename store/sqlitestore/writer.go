package sqlitestore

import (
	"context"
	"database/sql/driver"
	"fmt"
	"time"
)

const (
	maxBatch = 256
	// batchBytes ends a batch while it still fits in the writer's cache. Past that, SQLite writes pages twice.
	batchBytes = 4 << 20

	// sweepRows is small, since other writes wait behind each step of a sweep.
	sweepRows = 500
)

// A write is a statement on its way to the disk. From when commitLoop receives
// it until done has its outcome, it belongs to commitLoop.
type write struct {
	query   string
	args    []driver.Value // args[0] is left for the time
	changed int64
	done    chan error
}

// size returns that of the record that w stores, if any.
func (w *write) size() (size int) {
	for _, arg := range w.args {
		data, _ := arg.([]byte)
		size += len(data)
	}
	return size
}

// write runs a statement in the next batch, and returns how many rows it
// changed once that batch is on disk.
func (s *Store) write(ctx context.Context, query string, args ...driver.Value) (int64, error) {
	if err := ctx.Err(); err != nil {
		return 0, err
	}
	w := &write{query: query, args: append([]driver.Value{nil}, args...), done: make(chan error, 1)}
	select {
	case s.writes <- w:
	case <-ctx.Done():
		return 0, ctx.Err()
	case <-s.closing:
		return 0, errClosed
	}
	select {
	case err := <-w.done:
		if err != nil {
			return 0, fmt.Errorf("sqlitestore: write: %w", err)
		}
		return w.changed, nil
	case <-ctx.Done():
		return 0, ctx.Err()
	}
}

// commitLoop is the only writer. A batch is whatever queued up during the last
// sync, so a lone write waits for nothing.
func (s *Store) commitLoop(c *conn) {
	for {
		select {
		case w := <-s.writes:
			commit(c, s.gather(w))
		case <-s.closing:
			return
		}
	}
}

func (s *Store) gather(first *write) []*write {
	batch, size := []*write{first}, first.size()
	for len(batch) < maxBatch && size < batchBytes {
		select {
		case w := <-s.writes:
			batch, size = append(batch, w), size+w.size()
		default:
			return batch
		}
	}
	return batch
}

// commit gives every write in the batch the same outcome. Even a conflict must
// wait for it, since the conflict may be with a write that is then rolled back.
func commit(c *conn, batch []*write) {
	err := c.transact(func() (err error) {
		for _, w := range batch {
			w.args[0] = time.Now().UnixMilli()
			w.changed, err = c.exec(w.query, w.args...)
			if err != nil {
				return err
			}
		}
		return nil
	})
	for _, w := range batch {
		w.done <- err
	}
}

func (s *Store) sweep(ctx context.Context, rows int64) (int64, error) {
	return s.write(ctx, deleteExpired, rows)
}
