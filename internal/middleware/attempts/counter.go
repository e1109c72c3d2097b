// Package attempts limits guessing: of passwords, across all replicas, and of
// cookies, within each.
package attempts

import (
	"context"
	"slices"
	"time"

	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/record/binfields"
	"github.com/coatcheck/coatcheck/store"
)

// A Limit allows so many failures in any period of the given length.
type Limit struct {
	Failures int
	Per      time.Duration
}

// wait returns how long until another attempt is allowed, given the recent ones in order.
func (l Limit) wait(recent []time.Time, now time.Time) time.Duration {
	if len(recent) < l.Failures {
		return 0
	}
	return recent[len(recent)-l.Failures].Add(l.Per).Sub(now)
}

// A Counter counts attempts in the store. This file owns its records' format:
// the number of attempts that still count, and the time of each; then the same
// for those of them that are still being checked. An old record has only the first list.
type Counter struct {
	table *record.Table
	name  string
	limit Limit
}

// NewCounter returns the counter whose records are named NAMESPACE:attempts.
func NewCounter(table *record.Table, namespace string, limit Limit) *Counter {
	return &Counter{table.Unsealed(), namespace + ":attempts", limit}
}

// Key returns the record of id. Ids of different kinds never share one.
func (c *Counter) Key(kind, id string) store.Key {
	return store.Key{Group: c.table.Hash(kind, id), Name: c.name}
}

// A tally is the attempts that count. Those that are checking are among all.
type tally struct{ all, checking []time.Time }

const (
	// longestCheck is when an attempt whose replica never reported counts as a failure.
	longestCheck = 30 * time.Second
	// patience is how long an attempt waits for those ahead of it to be checked.
	patience = 15 * time.Second
)

// Take counts an attempt, and returns its time. If the limit is used up, it
// counts none, and returns how long to wait. Attempts that are still being
// checked may yet be given back, so it first waits for those.
func (c *Counter) Take(ctx context.Context, key store.Key) (taken time.Time, wait time.Duration, err error) {
	began := c.table.Clock.Now()
	for pause := 10 * time.Millisecond; ; pause = min(2*pause, 200*time.Millisecond) {
		undecided := false
		err = c.change(ctx, key, func(t *tally) error {
			taken = time.UnixMilli(c.table.Clock.Now().UnixMilli())
			wait, undecided = c.limit.wait(t.all, taken), len(t.all)-len(t.checking) < c.limit.Failures
			if wait > 0 {
				return record.ErrUnchanged
			}
			t.all, t.checking = append(t.all, taken), append(t.checking, taken)
			return nil
		})
		switch {
		case err != nil, wait <= 0, !undecided:
			return taken, wait, err
		case c.table.Clock.Since(began) > patience:
			return taken, time.Second, nil
		}
		if err := record.Sleep(ctx, pause); err != nil {
			return taken, 0, record.Unavailable(err)
		}
	}
}

// Settle says how the check of an attempt went. Unless it failed, the attempt is given back.
func (c *Counter) Settle(ctx context.Context, key store.Key, taken time.Time, failed bool) error {
	without := func(times []time.Time) []time.Time {
		if i := slices.IndexFunc(times, taken.Equal); i >= 0 {
			return slices.Delete(times, i, i+1)
		}
		return times
	}
	return c.change(ctx, key, func(t *tally) error {
		t.checking = without(t.checking)
		if !failed {
			t.all = without(t.all)
		}
		return nil
	})
}

// Reset forgets the failures. Attempts that are being checked still count.
func (c *Counter) Reset(ctx context.Context, key store.Key) error {
	return c.change(ctx, key, func(t *tally) error {
		t.all = slices.Clone(t.checking)
		return nil
	})
}

func (c *Counter) change(ctx context.Context, key store.Key, edit func(*tally) error) error {
	_, err := c.table.Update(ctx, key, func(r *record.Record) error {
		in := binfields.NewReader(r.Body)
		t := tally{all: c.readTimes(&in, c.limit.Per)}
		t.checking = c.readTimes(&in, min(c.limit.Per, longestCheck))
		if err := edit(&t); err != nil || len(t.all) == 0 {
			r.Body = nil
			return err
		}
		slices.SortFunc(t.all, time.Time.Compare)
		var out binfields.Writer
		writeTimes(&out, t.all)
		if len(t.checking) > 0 {
			writeTimes(&out, t.checking)
		}
		r.Body, r.Expires = out, t.all[len(t.all)-1].Add(c.limit.Per)
		return nil
	})
	return err
}

// readTimes reads a list, less the times that are older than age.
func (c *Counter) readTimes(in *binfields.Reader, age time.Duration) (times []time.Time) {
	for range in.Count() {
		if t := in.Time(); c.table.Clock.Since(t) < age {
			times = append(times, t)
		}
	}
	return times
}

func writeTimes(out *binfields.Writer, times []time.Time) {
	out.Int(int64(len(times)))
	for _, t := range times {
		out.Time(t)
	}
}
