package storetest

import (
	"errors"
	"strconv"

	"github.com/coatcheck/coatcheck/store"
)

// oneWinner races creations, then updates against deletions, of one record.
func (s suite) oneWinner() {
	for round := range 3 {
		name := strconv.Itoa(round)
		created := s.race(name, func(_ int, r store.Record) error {
			return s.store.Put(s.ctx, r, store.NoVersion)
		})
		s.wantStored(created)
		s.race(name, func(i int, r store.Record) error {
			if i%2 == 0 {
				return s.store.Delete(s.ctx, r.Key, created.Version)
			}
			return s.store.Put(s.ctx, r, created.Version)
		})
	}
}

// race gives each of many writers a version of a record, and returns the winner's.
func (s suite) race(name string, write func(i int, r store.Record) error) store.Record {
	s.Helper()
	const writers = 32
	winners := make(chan store.Record, writers)
	inParallel(writers, func(i int) {
		r := s.record(name)
		if err := write(i, r); err == nil {
			winners <- r
		} else if !errors.Is(err, store.ErrConflict) {
			s.Error(err)
		}
	})
	if len(winners) != 1 {
		s.Fatalf("%d of %d writers won, want 1", len(winners), writers)
	}
	return <-winners
}

func (s suite) noLostUpdate() {
	const writers, updates = 6, 8
	start := s.create("counter")
	inParallel(writers, func(int) {
		for done := 0; done < updates; {
			old, err := s.store.Get(s.ctx, start.Key)
			if err == nil {
				next := s.record("counter")
				next.Data = append([]byte{1}, old.Data...)
				err = s.store.Put(s.ctx, next, old.Version)
			}
			if err == nil {
				done++
			} else if !errors.Is(err, store.ErrConflict) {
				s.Error(err)
				return
			}
		}
	})
	end, err := s.store.Get(s.ctx, start.Key)
	if got := len(end.Data) - len(start.Data); got != writers*updates {
		s.Errorf("%d of %d updates are stored (%v)", got, writers*updates, err)
	}
}

// parallelReads catches a store that batches reads, and gives a caller
// another's answer or one from before its own write.
func (s suite) parallelReads() {
	inParallel(64, func(i int) {
		own := s
		own.group += strconv.Itoa(i)
		r := own.create("a")
		own.wantStored(r)
		own.delete(r.Key, r.Version, nil)
		own.wantAbsent(r.Key)
	})
}
