// Package sqltable has what the SQL stores do alike with their one table: they
// list it a page at a time, and sweep its expired rows in the background.
package sqltable

import (
	"context"
	"iter"
	"math/rand/v2"
	"time"

	"github.com/coatcheck/coatcheck/store"
)

const (
	// Lowest sorts before every byte of a key, which is printable ASCII without spaces.
	Lowest = " "
	// Highest sorts after every such byte.
	Highest = "\x7f"
	// PageSize is how many rows a listing holds at once.
	PageSize = 200
	// pageTimeout ends a listing whose server has gone silent.
	pageTimeout = 20 * time.Second
	// SweepEvery is the mean time between sweeps, and the longest that one may take.
	SweepEvery = time.Minute
)

// Pages yields the live records from first on. Read returns up to PageSize rows
// in key order, the first at or after from. It must keep no connection, so that
// the loop's body can use the store.
func Pages(ctx context.Context, first store.Key, read func(ctx context.Context, from store.Key) ([]store.Record, error)) iter.Seq2[store.Record, error] {
	return func(yield func(store.Record, error) bool) {
		for from := first; ; {
			call, cancel := context.WithTimeout(ctx, pageTimeout)
			page, err := read(call, from)
			cancel()
			if err != nil {
				yield(store.Record{}, err)
				return
			}
			for _, r := range page {
				if r.Expires.After(time.Now()) && !yield(r, nil) {
					return
				}
			}
			if len(page) < PageSize {
				return
			}
			from = page[PageSize-1].Key
			from.Name += Lowest // just after the last
		}
	}
}

// A Sweep deletes up to so many expired rows, and returns how many it did.
type Sweep func(ctx context.Context, rows int64) (int64, error)

// Run deletes rows at a time until none is left.
func (s Sweep) Run(ctx context.Context, rows int64) error {
	ctx, cancel := context.WithTimeout(ctx, SweepEvery)
	defer cancel()
	for {
		if deleted, err := s(ctx, rows); err != nil || deleted < rows {
			return err
		}
	}
}

// Start runs the sweep now and then. Stop waits for it to end.
func (s Sweep) Start(rows int64) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	go func() {
		defer close(done)
		for {
			select {
			case <-time.After(SweepEvery/2 + rand.N(SweepEvery)): //nolint:gosec // spreads the replicas' sweeps
				_ = s.Run(ctx, rows) // it only frees space, and the next one will catch up
			case <-ctx.Done():
				return
			}
		}
	}()
	return func() { cancel(); <-done }
}
