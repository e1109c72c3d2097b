// Package clock tells the time that goes into records and cookies. It exists
// so that the simulation can run replicas whose clocks disagree.
package clock

import (
	"time"

	"github.com/coatcheck/coatcheck/store"
)

// A Clock is the system's clock plus an error, which is zero outside tests.
type Clock struct{ Error time.Duration }

// Of returns the clock of the replica that uses s. Only a store wrapper in
// this module can give it another than the system's.
func Of(s store.Store) Clock {
	if skewed, ok := s.(interface{ Clock() Clock }); ok {
		return skewed.Clock()
	}
	return Clock{}
}

// Now returns the current time.
func (c Clock) Now() time.Time { return time.Now().Add(c.Error) }

// Since returns the time since t.
func (c Clock) Since(t time.Time) time.Duration { return c.Now().Sub(t) }

// Until returns the time until t.
func (c Clock) Until(t time.Time) time.Duration { return t.Sub(c.Now()) }
