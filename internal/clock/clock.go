// Package clock tells the time that goes into records and cookies. It exists
// so that the simulation can run replicas whose clocks disagree.
package clock

import "time"

// A Clock is the system's clock plus an error, which is zero outside tests.
type Clock struct{ Error time.Duration }

// Now returns the current time.
func (c Clock) Now() time.Time { return time.Now().Add(c.Error) }

// Since returns the time since t.
func (c Clock) Since(t time.Time) time.Duration { return c.Now().Sub(t) }

// Until returns the time until t.
func (c Clock) Until(t time.Time) time.Duration { return t.Sub(c.Now()) }
