package storecopy

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/coatcheck/coatcheck/internal/clock"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/store"
)

// A URL does not tell a store from what is left there after a loss, and a copy
// would repeat that loss as deletions. So the first copy gives its source a
// random id, which is lost with the data, and the target keeps it too.
//
// The id is copied last. A store has it only once it has been restored whole,
// and then it can go on with the backup that it came from.
//
// A target has no id if an earlier release made it, or its first copy stopped.
// Any record that both still hold then serves as one: no two writes have the same bytes.

var idKey = store.Key{Group: "store", Name: "id"}

// idLife stands for ever, since every record must expire.
const idLife = 100 * 365 * 24 * time.Hour

// ErrOtherSource keeps a store that has lost its data from deleting that in its backup too.
var ErrOtherSource = errors.New("the source is not the store that the target is a copy of, so it may have lost its data, and the target may be the only copy left: restore from it, or name an empty one")

// identify checks that the target is a copy of this source, and sees that the source has an id.
func (c *Copy) identify(ctx context.Context, targetHasRecords, sourceHasRecords bool) error {
	theirs, err := readID(ctx, c.To, "target")
	if err != nil {
		return err
	}
	c.id, err = readID(ctx, c.From, "source")
	if err != nil {
		return err
	}
	switch {
	case theirs != nil && !isSame(theirs, c.id):
		return ErrOtherSource
	case theirs == nil && targetHasRecords:
		if err := c.checkShared(ctx); err != nil {
			return err
		}
	}
	// An empty store is left so, since a backup may be restored to it.
	if c.id != nil || !sourceHasRecords {
		return nil
	}
	// One that is full or read-only can still be moved from.
	c.Unnamed = writeID(ctx, c.From)
	c.id, err = readID(ctx, c.From, "source")
	if c.id != nil {
		c.Unnamed = nil
	}
	return err
}

func isSame(a, b *store.Record) bool { return a != nil && b != nil && bytes.Equal(a.Data, b.Data) }

// readID returns nil if s has no id.
func readID(ctx context.Context, s store.Store, role string) (*store.Record, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	r, err := s.Get(ctx, idKey)
	switch {
	case errors.Is(err, store.ErrNotFound):
		return nil, nil
	case err != nil:
		return nil, fmt.Errorf("reading the %s: %w", role, err)
	}
	return &r, nil
}

func writeID(ctx context.Context, s store.Store) error {
	_, err := record.NewTable(s, nil, "", clock.Clock{}, nil).Unsealed().Update(ctx, idKey, func(r *record.Record) error {
		if r.Exists() {
			return record.ErrUnchanged // another copy came first
		}
		r.Body, r.Expires = []byte(record.RandomID()), time.Now().Add(idLife)
		return nil
	})
	return err
}

// checkShared looks for a record of the target's that the source has, unchanged.
func (c *Copy) checkShared(ctx context.Context) error {
	found := errors.New("found")
	err := each(ctx, c.To, "target", func(ctx context.Context, held store.Record) error {
		r, err := c.From.Get(ctx, held.Key)
		switch {
		case errors.Is(err, store.ErrNotFound):
		case err != nil:
			return fmt.Errorf("reading the source: %w", err)
		case isSame(&r, &held):
			return found
		}
		return nil
	})
	switch {
	case errors.Is(err, found):
		return nil
	case err != nil:
		return err
	}
	return ErrOtherSource
}

// checkStillThere fails if the source has lost its data since the run began.
func (c *Copy) checkStillThere(ctx context.Context) error {
	if c.id == nil {
		return nil
	}
	now, err := readID(ctx, c.From, "source")
	if err == nil && !isSame(now, c.id) {
		return ErrOtherSource
	}
	return err
}

func (c *Copy) copyID(ctx context.Context) error {
	if c.id == nil {
		return nil
	}
	if err := c.checkStillThere(ctx); err != nil {
		return err
	}
	held, err := readID(ctx, c.To, "target")
	if err != nil || isSame(held, c.id) {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	r := *c.id
	r.Version = c.versionOf(r)
	if err := c.To.Put(ctx, r, store.NoVersion); err != nil {
		return fmt.Errorf("writing to the target: %w", err)
	}
	return nil
}
