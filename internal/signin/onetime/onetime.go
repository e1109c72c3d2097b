// Package onetime keeps values that can be taken once, each under a random
// code. The store has only a hash of the code.
package onetime

import (
	"context"
	"crypto/rand"
	"errors"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/store"
)

// ErrInvalid means that a code is unknown, used or expired.
var ErrInvalid = errors.New("the code is unknown, used or expired")

// spent begins the body of a record whose code has been used. The name of its spender follows, if they gave one.
const spent = "\x00"

// Codes are the codes of one kind.
type Codes struct {
	table      *record.Table
	name, kind string
	lifetime   time.Duration
}

// New returns the codes whose records are named NAMESPACE:KIND.
func New(table *record.Table, namespace, kind string, lifetime time.Duration) *Codes {
	return &Codes{table: table, name: namespace + ":" + kind, kind: kind, lifetime: lifetime}
}

func (c *Codes) key(code string) store.Key {
	return store.Key{Group: c.table.Hash(c.kind, code), Name: c.name}
}

// Issue stores value under a new code.
func (c *Codes) Issue(ctx context.Context, value []byte) (code string, err error) {
	code = rand.Text()
	_, err = c.table.UpdateFrom(ctx, record.Record{Key: c.key(code)}, func(r *record.Record) error {
		r.Body, r.Expires = value, c.table.Clock.Now().Add(c.lifetime)
		return nil
	})
	return code, err
}

func isSpent(r *record.Record) bool { return strings.HasPrefix(string(r.Body), spent) }

func valueOf(r *record.Record) ([]byte, error) {
	if !r.Exists() || isSpent(r) {
		return nil, ErrInvalid
	}
	return r.Body, nil
}

// Peek returns a code's value, and does not use the code up.
func (c *Codes) Peek(ctx context.Context, code string) ([]byte, error) {
	r, err := c.table.Get(ctx, c.key(code))
	if err != nil {
		return nil, err
	}
	return valueOf(&r)
}

// Spend uses up a code that [Codes.Peek] has accepted at most within ago. It
// succeeds once, even if the code has expired since. Only a spender with a name can repeat it.
func (c *Codes) Spend(ctx context.Context, code, spender string, within time.Duration) error {
	_, err := c.table.Update(ctx, c.key(code), func(r *record.Record) error {
		isRepeat := spender != "" && string(r.Body) == spent+spender
		if isSpent(r) && !isRepeat {
			return ErrInvalid
		}
		r.Body, r.Expires = []byte(spent+spender), c.table.Clock.Now().Add(c.lifetime+within)
		return nil
	})
	return err
}

// Take uses up a code, unless accept refuses its value. It returns when the code would have expired.
func (c *Codes) Take(ctx context.Context, code string, accept func(value []byte) error) (expires time.Time, err error) {
	_, err = c.table.Update(ctx, c.key(code), func(r *record.Record) error {
		value, err := valueOf(r)
		if err != nil {
			return err
		}
		expires, r.Body = r.Expires, nil
		return accept(value)
	})
	return expires, err
}

// PutBack undoes [Codes.Take], for a caller who could not use the value.
func (c *Codes) PutBack(ctx context.Context, code string, value []byte, expires time.Time) error {
	_, err := c.table.Update(ctx, c.key(code), func(r *record.Record) error {
		r.Body, r.Expires = value, expires
		return nil
	})
	return err
}
