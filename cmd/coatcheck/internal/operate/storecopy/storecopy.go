// Package storecopy makes one store hold what another does. It needs no key,
// since it moves records as they are sealed, and it keeps none in memory.
//
// The version of a copied record is a hash of the source's name and the record.
// So the target itself tells which records are up to date, and whether anything
// but this copy has written to it: every other writer's versions are random.
package storecopy

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/coatcheck/coatcheck/internal/record/binfields"
	"github.com/coatcheck/coatcheck/store"
)

const (
	// workers is enough to fill a store's write batches and hide its latency.
	workers = 64
	// patience is how long a store may take for one record.
	patience = 30 * time.Second
)

// ErrInUse means that the target has a record that no copy from this source wrote.
var ErrInUse = errors.New("the target holds records that were not copied from this store, so a server has used it, or it is another store's copy: name an empty one")

// ErrEmptySource keeps a store that has lost everything from emptying its backup too.
var ErrEmptySource = errors.New("the source is empty and the target is not, so the target may be the only copy left: restore from it, or name an empty one")

// A Copy is from one store to another.
type Copy struct {
	From, To store.Store
	// Source names From, alike in every run.
	Source string
	// Begin is told how many records the source has, and Step is called, from any goroutine, for each.
	Begin func(total int)
	Step  func()

	Written, Unchanged, Deleted atomic.Int64
	// Unnamed is why the source has no id, if it would not take one.
	Unnamed error

	// id is the source's record at idKey, if it has one.
	id *store.Record
}

// Run brings the target up to date. It can be stopped, and run again.
func (c *Copy) Run(ctx context.Context) error {
	var held, total atomic.Int64
	err := each(ctx, c.To, "target", func(_ context.Context, r store.Record) error {
		held.Add(1)
		return c.checkOurs(r)
	})
	if err == nil {
		err = each(ctx, c.From, "source", func(context.Context, store.Record) error { total.Add(1); return nil })
	}
	if err != nil {
		return err
	}
	if total.Load() == 0 && held.Load() > 0 {
		return ErrEmptySource
	}
	if err := c.identify(ctx, held.Load() > 0, total.Load() > 0); err != nil {
		return err
	}
	c.Begin(int(total.Load()))
	// Deletions go first, which makes room in a target that is full.
	if err := each(ctx, c.To, "target", c.deleteIfGone); err != nil {
		return err
	}
	err = each(ctx, c.From, "source", func(ctx context.Context, r store.Record) error {
		defer c.Step()
		return c.write(ctx, r, held.Load() > 0)
	})
	if err != nil {
		return err
	}
	return c.copyID(ctx)
}

// each calls do for the records of s, other than its id, several at a time, until one fails.
func each(ctx context.Context, s store.Store, role string, do func(context.Context, store.Record) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	stalled := time.AfterFunc(2*patience, func() { cancel(fmt.Errorf("the %s has stopped answering", role)) })
	defer stalled.Stop()
	var group errgroup.Group
	group.SetLimit(workers)
	for r, err := range s.Scan(ctx) {
		if err != nil {
			cancel(fmt.Errorf("reading the %s: %w", role, err))
		}
		if ctx.Err() != nil {
			break
		}
		stalled.Reset(2 * patience)
		if r.Key == idKey {
			continue
		}
		group.Go(func() error {
			call, release := context.WithTimeout(ctx, patience)
			defer release()
			if err := do(call, r); err != nil {
				cancel(err)
			}
			return nil
		})
	}
	_ = group.Wait() // the first failure is the context's cause
	return context.Cause(ctx)
}

// versionOf leaves out the store's expiry: the data holds that too.
func (c *Copy) versionOf(r store.Record) store.Version {
	var w binfields.Writer
	w.Texts([]string{c.Source, r.Key.Group, r.Key.Name})
	w.Bytes(r.Data)
	hash := sha256.Sum256(w)
	return store.Version(binary.BigEndian.Uint64(hash[:])>>1 | 1)
}

func (c *Copy) checkOurs(r store.Record) error {
	if r.Version != c.versionOf(r) {
		return ErrInUse
	}
	return nil
}

func (c *Copy) deleteIfGone(ctx context.Context, r store.Record) error {
	_, err := c.From.Get(ctx, r.Key)
	switch {
	case err == nil:
		return nil
	case !errors.Is(err, store.ErrNotFound):
		return fmt.Errorf("reading the source: %w", err)
	}
	if err := c.checkOurs(r); err != nil {
		return err
	}
	if err := c.checkStillThere(ctx); err != nil {
		return err
	}
	err = c.To.Delete(ctx, r.Key, r.Version)
	if err == nil {
		c.Deleted.Add(1)
	} else if !errors.Is(err, store.ErrConflict) { // it has expired, or came twice
		return fmt.Errorf("deleting from the target: %w", err)
	}
	return nil
}

// write puts r in the target. Unless that may have it, the first try needs no read.
func (c *Copy) write(ctx context.Context, r store.Record, mayHaveIt bool) error {
	r.Version = c.versionOf(r)
	for ; ; mayHaveIt = true {
		var held store.Record
		if mayHaveIt {
			var err error
			held, err = c.To.Get(ctx, r.Key)
			switch {
			case errors.Is(err, store.ErrNotFound):
				held.Version = store.NoVersion
			case err != nil:
				return fmt.Errorf("reading the target: %w", err)
			case held.Version == r.Version:
				c.Unchanged.Add(1)
				return nil
			case c.checkOurs(held) != nil:
				return ErrInUse
			}
		}
		err := c.To.Put(ctx, r, held.Version)
		if err == nil {
			c.Written.Add(1)
			return nil
		}
		if !errors.Is(err, store.ErrConflict) {
			return fmt.Errorf("writing to the target: %w", err)
		}
	}
}
