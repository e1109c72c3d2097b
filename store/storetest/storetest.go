// Package storetest checks that a back end keeps the contract in package store.
//
// A back end's test opens a store on a real server and calls [Run]. What the
// suite cannot see from outside is left to the back end's own tests: that its
// client never sends a write twice, and that a hung server does not outlast
// the context.
package storetest

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"iter"
	"maps"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/store"
)

// Run tests s, in one subtest for each part of the contract. The store need not
// be empty. Run writes a few thousand records in random groups, which expire
// within an hour.
func Run(t *testing.T, s store.Store) {
	for _, c := range []struct {
		name string
		run  func(suite)
	}{
		{"RoundTrip", suite.roundTrip},
		{"DistinctKeys", suite.distinctKeys},
		{"Put", suite.conditionalPut},
		{"ResentPut", suite.resentPut},
		{"Delete", suite.conditionalDelete},
		{"Expiry", suite.expiry},
		{"MovedExpiry", suite.movedExpiry},
		{"OneWinner", suite.oneWinner},
		{"NoLostUpdate", suite.noLostUpdate},
		{"ParallelReads", suite.parallelReads},
		{"Prefixes", suite.prefixes},
		{"LargeGroup", suite.largeGroup},
		{"ScanGroups", suite.scanGroups},
		{"EndedContext", suite.endedContext},
	} {
		t.Run(c.name, func(t *testing.T) {
			ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
			defer cancel()
			c.run(suite{T: t, store: s, ctx: ctx, group: rand.Text()})
		})
	}
}

// A suite is one subtest, with a group of its own. Its checks never stop the
// test, so any goroutine may make them.
type suite struct {
	*testing.T
	store store.Store
	ctx   context.Context
	group string
}

// record returns a new version of the named record.
func (s suite) record(name string) store.Record {
	return store.Record{
		Key:     store.Key{Group: s.group, Name: name},
		Data:    []byte(rand.Text()),
		Version: store.NewVersion(),
		Expires: time.Now().Add(time.Hour),
	}
}

func (s suite) create(name string) store.Record {
	s.Helper()
	r := s.record(name)
	s.put(r, store.NoVersion, nil)
	return r
}

func (s suite) put(r store.Record, prev store.Version, want error) {
	s.Helper()
	if err := s.store.Put(s.ctx, r, prev); !errors.Is(err, want) {
		s.Errorf("Put(%q, %d) = %v, want %v", r.Key.Name, prev, err, want)
	}
}

func (s suite) delete(key store.Key, version store.Version, want error) {
	s.Helper()
	if err := s.store.Delete(s.ctx, key, version); !errors.Is(err, want) {
		s.Errorf("Delete(%q, %d) = %v, want %v", key.Name, version, err, want)
	}
}

func (s suite) wantStored(want store.Record) {
	s.Helper()
	got, err := s.store.Get(s.ctx, want.Key)
	if err != nil {
		s.Errorf("Get(%q): %v", want.Key.Name, err)
		return
	}
	s.wantEqual(got, want)
}

func (s suite) wantAbsent(key store.Key) {
	s.Helper()
	if _, err := s.store.Get(s.ctx, key); !errors.Is(err, store.ErrNotFound) {
		s.Errorf("Get(%q) = %v, want ErrNotFound", key.Name, err)
	}
}

func (s suite) wantEqual(got, want store.Record) {
	s.Helper()
	if got.Key != want.Key || got.Version != want.Version || !bytes.Equal(got.Data, want.Data) ||
		got.Expires.UnixMilli() != want.Expires.UnixMilli() {
		s.Errorf("got %v, version %d, until %v, data %.16x\nwant %v, version %d, until %v, data %.16x",
			got.Key, got.Version, got.Expires, got.Data, want.Key, want.Version, want.Expires, want.Data)
	}
}

// wantYields checks that seq yields each wanted record, and no other.
func (s suite) wantYields(seq iter.Seq2[store.Record, error], want ...store.Record) {
	s.Helper()
	got := map[store.Key]store.Record{}
	for r, err := range seq {
		if err != nil {
			s.Errorf("after %d records: %v", len(got), err)
			return
		}
		got[r.Key] = r
	}
	for _, w := range want {
		r, ok := got[w.Key]
		if !ok {
			s.Errorf("%v was not yielded; %d of %d were", w.Key, len(got), len(want))
			return
		}
		s.wantEqual(r, w)
	}
	for _, w := range want {
		delete(got, w.Key)
	}
	if len(got) > 0 {
		s.Errorf("also yielded %v", slices.Collect(maps.Keys(got)))
	}
}

func (s suite) list(prefix string) iter.Seq2[store.Record, error] {
	return s.store.List(s.ctx, s.group, prefix)
}

// scan is Scan, less the records of other subtests.
func (s suite) scan() iter.Seq2[store.Record, error] {
	return func(yield func(store.Record, error) bool) {
		for r, err := range s.store.Scan(s.ctx) {
			if (err != nil || strings.HasPrefix(r.Key.Group, s.group)) && !yield(r, err) {
				return
			}
		}
	}
}

// inParallel calls f(0) to f(n-1), up to 32 at a time.
func inParallel(n int, f func(i int)) {
	const workers = 32
	var wg sync.WaitGroup
	for first := range workers {
		wg.Go(func() {
			for i := first; i < n; i += workers {
				f(i)
			}
		})
	}
	wg.Wait()
}
