package session

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/store"
)

// An Ending is a session that was live until we ended it.
type Ending struct {
	Key   store.Key
	User  string
	Grant []byte
	// Held is whether a program held it, and not a browser.
	Held bool
}

// A filter picks sessions. Nil picks all.
type filter func(store.Key, *State) bool

// swapAttempts is how many races an ending may lose before it removes the record outright.
const swapAttempts = 3

var errOutraced = record.Unavailable(errors.New("other writers keep changing a session that is to end"))

// end swaps a session's record for a tombstone, which lasts at least until
// retainUntil. It is a swap and not a delete for two reasons: it tells us the
// very last grant, and it stops a create-only write that is still on its way.
//
// Whoever has the session's cookie can make that swap fail again and again, by
// writing. So if it does, the record is removed, which no writer can prevent
// and after which none can write, and the tombstone follows.
func (e *Engine) end(ctx context.Context, known record.Record, retainUntil time.Time, pick filter) ([]Ending, error) {
	ctx = record.Urgent(ctx)
	was, err := e.swap(ctx, known, retainUntil, pick)
	if errors.Is(err, errOutraced) {
		err = e.removeAndBlock(ctx, known.Key, later(retainUntil, was.retainUntil))
	}
	if err != nil || !was.live(e.clock.Now()) {
		return nil, err
	}
	return []Ending{{known.Key, was.User, was.Grant, was.Holder != nil}}, nil
}

// swap returns the state that it replaced, or with errOutraced the last that it saw.
func (e *Engine) swap(ctx context.Context, known record.Record, retainUntil time.Time, pick filter) (was State, err error) {
	attempts := 0
	var told []byte
	change := func(r *record.Record) error {
		if err := was.read(r); err != nil {
			return err
		}
		gone := was.is(tombstone) || !r.Exists()
		nothingToEnd := gone && !retainUntil.After(was.retainUntil)
		if nothingToEnd || spares(pick, r.Key, &was) {
			was = State{}
			return record.ErrUnchanged
		}
		if !bytes.Equal(was.Grant, told) {
			if err := e.beforeEnding(ctx, r.Key, &was); err != nil {
				return err
			}
			told = was.Grant
		}
		attempts++
		if attempts > swapAttempts && was.live(e.clock.Now()) {
			return errOutraced
		}
		stone := State{flags: tombstone, retainUntil: later(retainUntil, was.retainUntil)}
		return stone.write(r, e.clock.Now())
	}
	if known.Exists() {
		_, err = e.table.UpdateFrom(ctx, known, change)
	} else {
		_, err = e.table.Update(ctx, known.Key, change)
	}
	return was, err
}

func (e *Engine) removeAndBlock(ctx context.Context, key store.Key, retainUntil time.Time) error {
	if !retainUntil.IsZero() {
		// A cookie could make this record again while it is absent. Under a new epoch it cannot.
		if _, err := e.newEpoch(ctx, key.Group, nil); err != nil {
			return err
		}
	}
	if err := e.table.Remove(ctx, key); err != nil {
		return err
	}
	_, err := e.swap(ctx, record.Record{Key: key}, later(retainUntil, e.clock.Now()), nil)
	return err
}

const (
	// endWorkers hides a store's latency, and leaves most of its connections to others.
	endWorkers = 16
	// failuresInARow is how many endings must fail together to show that the store is down.
	failuresInARow = 2 * endWorkers
)

// endListed ends the picked sessions of a group that have records. One that
// cannot be read or ended does not save the rest.
func (e *Engine) endListed(ctx context.Context, group, reason string, pick filter) error {
	var picked []record.Record
	var failure error
	listErr := e.table.Each(record.Urgent(ctx), group, e.prefix, func(r record.Record) {
		var s State
		err := s.read(&r)
		failure = cmp.Or(failure, err)
		if err == nil && !s.is(tombstone) && !spares(pick, r.Key, &s) {
			picked = append(picked, r)
		}
	})
	ended, err := e.endEach(ctx, picked, pick)
	e.announce(ctx, ended, reason)
	return cmp.Or(err, listErr, failure)
}

func (e *Engine) endEach(ctx context.Context, records []record.Record, pick filter) (ended []Ending, failure error) {
	var mu sync.Mutex // guards records, the results and failing
	failing := 0
	work := func() {
		mu.Lock()
		defer mu.Unlock()
		for len(records) > 0 && failing < failuresInARow {
			r := records[0]
			records = records[1:]
			mu.Unlock()
			one, err := e.end(ctx, r, time.Time{}, pick)
			mu.Lock()
			ended, failure = append(ended, one...), cmp.Or(failure, err)
			failing++
			if err == nil {
				failing = 0
			}
		}
	}
	var others sync.WaitGroup
	for range min(len(records), endWorkers) - 1 {
		others.Go(work)
	}
	work()
	others.Wait()
	return ended, failure
}

// announce tells the events and the hook of sessions that have ended.
func (e *Engine) announce(ctx context.Context, ended []Ending, reason string) {
	for _, one := range ended {
		e.Emit(ctx, event.Event{Kind: event.SessionRevoked, Reason: reason, User: one.User, Session: e.ID(one.Key)})
	}
	if hooks := e.hooks.Load(); hooks != nil && len(ended) > 0 {
		hooks.Ended(ended)
	}
}

// spares reports whether pick leaves a session out. A nil pick takes them all.
func spares(pick filter, key store.Key, s *State) bool {
	return pick != nil && !pick(key, s)
}
