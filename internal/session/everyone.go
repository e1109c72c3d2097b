package session

import (
	"cmp"
	"context"
	"iter"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/store"
)

// To sign everyone out, we end each record, and start a new generation for the
// cookies that can stand without one. A generation is an epoch that all users share.
//
// Every request with such a cookie needs that one record, so a process remembers
// it for a moment. Whoever replaces it waits that long before going on.

const (
	everyoneGroup    = "everyone"
	generationMemory = time.Second
)

type knownGeneration struct {
	id    string
	until time.Time
}

// generation returns the generation as of at most generationMemory ago, or "" if there never was one.
func (e *Engine) generation(ctx context.Context) (string, error) {
	if known := e.knownGeneration.Load(); known != nil && time.Now().Before(known.until) {
		return known.id, nil
	}
	return e.readGeneration(ctx)
}

func (e *Engine) readGeneration(ctx context.Context) (string, error) {
	until := time.Now().Add(generationMemory)
	id, err := e.epoch(ctx, everyoneGroup)
	if err == nil {
		e.knownGeneration.Store(&knownGeneration{id, until})
	}
	return id, err
}

func (e *Engine) inGeneration(ctx context.Context, s *Session) (bool, error) {
	id, err := e.generation(ctx)
	if err == nil && id != "" && id != s.generation {
		id, err = e.readGeneration(ctx) // the cookie may be newer than what we remember
	}
	current := id == "" || id == s.generation
	return err == nil && current, err
}

// endBatch is how many sessions are held in memory while everyone is signed out.
const endBatch = 2000

// RevokeEveryone ends every session, a guest's too, and tells progress how many
// more have ended. If it fails or ctx ends, some may be left: call it again.
func (e *Engine) RevokeEveryone(ctx context.Context, progress func(ended int)) error {
	if e.table == nil {
		return ErrNeedsStore
	}
	if _, err := e.newEpoch(ctx, everyoneGroup, nil); err != nil {
		return err
	}
	e.Emit(ctx, event.Event{Kind: event.SignOutEveryone})
	// After this no replica makes a record from an old cookie and then admits it, so the scan misses none.
	if err := record.Sleep(ctx, generationMemory); err != nil {
		return err
	}
	var batch []record.Record
	endAll := func() error {
		ended, err := e.endEach(ctx, batch, nil)
		e.announce(ctx, ended, "everyone")
		progress(len(ended))
		batch = batch[:0]
		return err
	}
	var failure error
	for r, err := range e.table.Scan(ctx, e.prefix) {
		var s State
		if err == nil {
			err = s.read(&r)
		}
		switch {
		case record.Unreadable(err):
			// It would work again if its key came back.
			failure = cmp.Or(failure, e.table.Remove(record.Urgent(ctx), r.Key))
		case err != nil:
			return cmp.Or(endAll(), err)
		case !s.is(tombstone):
			batch = append(batch, r)
		}
		if len(batch) == endBatch {
			failure = cmp.Or(failure, endAll())
		}
	}
	return cmp.Or(endAll(), failure)
}

// A Found is a live session that a scan came upon.
type Found struct {
	Key store.Key
	State
}

// Scan yields every live stored session, at least once. It goes on after an error that is [record.Unreadable].
func (e *Engine) Scan(ctx context.Context) iter.Seq2[Found, error] {
	return func(yield func(Found, error) bool) {
		for r, err := range e.table.Scan(ctx, e.prefix) {
			found := Found{Key: r.Key}
			if err == nil {
				err = found.read(&r)
			}
			worthTelling := err != nil || found.live(e.clock.Now())
			if worthTelling && !yield(found, err) {
				return
			}
		}
	}
}
