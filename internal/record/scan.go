package record

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"
	"sync"

	"github.com/coatcheck/coatcheck/internal/seal"
	"github.com/coatcheck/coatcheck/store"
)

// Scan yields the records whose names start with one of the prefixes, each at
// least once. One that is [Unreadable] comes as its key and that error, and the scan goes on.
func (t *Table) Scan(ctx context.Context, prefixes ...string) iter.Seq2[Record, error] {
	return func(yield func(Record, error) bool) {
		for stored, err := range t.store.Scan(ctx) {
			if err != nil {
				yield(Record{}, Unavailable(err))
				return
			}
			if !slices.ContainsFunc(prefixes, func(prefix string) bool { return strings.HasPrefix(stored.Key.Name, prefix) }) {
				continue
			}
			r, err := t.open(ctx, stored)
			if err == nil && !r.Exists() {
				continue
			}
			fatal := err != nil && !Unreadable(err)
			if !yield(r, err) || fatal {
				return
			}
		}
	}
}

// What [Table.Census] calls records that have no root key's id.
const (
	SealedByDataKey = "kms data key"
	SealedByUnknown = "unknown format"
)

// sealedBy returns the id of the key that data needs, or "" if it needs none.
func sealedBy(data []byte) string {
	h, err := seal.ParseHeader(data)
	switch {
	case isUnsealed(data):
		return ""
	case err != nil:
		return SealedByUnknown
	case h.DataKey != nil:
		return SealedByDataKey
	default:
		return h.KeyID.String()
	}
}

// Sealer returns what new records are sealed by, as [Table.Census] names it.
func (t *Table) Sealer() (string, error) {
	if t.ring.Strict() {
		return SealedByDataKey, nil
	}
	first, err := t.ring.First()
	if err != nil {
		return "", err
	}
	return first.ID().String(), nil
}

// Census counts the sealed records by the id of their key, without opening them.
func (t *Table) Census(ctx context.Context) (map[string]int, error) {
	counts := map[string]int{}
	for stored, err := range t.store.Scan(ctx) {
		if err != nil {
			return nil, Unavailable(err)
		}
		if id := sealedBy(stored.Data); id != "" {
			counts[id]++
		}
	}
	return counts, nil
}

// resealWorkers is enough to fill a store's write batches and hide its latency.
const resealWorkers = 16

// Reseal rewrites each record that is not sealed as new ones are, and keeps
// its body and expiry. It is safe under live traffic, and to stop at any time.
// It calls each, from one goroutine at a time, with nil for a record that is
// done and with the reason for one that is [Unreadable].
func (t *Table) Reseal(ctx context.Context, each func(skipped error)) error {
	want, err := t.Sealer()
	if err != nil {
		return err
	}
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	work := make(chan store.Key)
	var workers sync.WaitGroup
	var reporting sync.Mutex
	for range resealWorkers {
		workers.Go(func() {
			for key := range work {
				err := t.reseal(ctx, key, want)
				if err != nil && !Unreadable(err) {
					stop(err)
					continue
				}
				reporting.Lock()
				each(err)
				reporting.Unlock()
			}
		})
	}
	for stored, err := range t.store.Scan(ctx) {
		err = errors.Join(err, ctx.Err())
		if err != nil {
			stop(fmt.Errorf("scanning the store: %w", err))
			break
		}
		if id := sealedBy(stored.Data); id != "" && id != want {
			work <- stored.Key
		}
	}
	close(work)
	workers.Wait()
	return context.Cause(ctx)
}

func (t *Table) reseal(ctx context.Context, key store.Key, want string) error {
	_, err := t.Update(ctx, key, func(r *Record) error {
		if !r.Exists() || sealedBy(r.sealed) == want {
			return ErrUnchanged
		}
		return nil
	})
	return err
}
