package session

import (
	"cmp"
	"context"
	"hash/maphash"
	"sync/atomic"
	"time"

	"github.com/coatcheck/coatcheck/event"
)

// A Lifetime is the root package's, which documents it.
type Lifetime struct {
	Idle, Max          time.Duration
	UntilBrowserCloses bool
}

// Rolling is the root package's, which documents it.
type Rolling struct {
	Off       bool
	Interval  time.Duration
	Threshold float64
}

const (
	// LongestLife is all that browsers allow a cookie.
	LongestLife = 400 * 24 * time.Hour
	defaultIdle = 2 * time.Hour
	// probationTime is the longest that a new guest's record waits for its cookie. That is time
	// to fill in a form, and clients that ignore cookies cannot fill the store with longer-lived ones.
	probationTime = 2 * time.Hour
	// replacedGrace is how long requests with a replaced cookie may still
	// arrive: a minute, even for a replica whose clock is a minute ahead.
	replacedGrace = 2 * time.Minute
	// clockSlack makes records outlast the disagreement of replicas' clocks.
	clockSlack = 5 * time.Minute
)

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

func earlier(a, b time.Time) time.Time {
	if a.Before(b) {
		return a
	}
	return b
}

// Expires returns when the session ends if it stays idle.
func (s *State) Expires() time.Time { return earlier(s.idle, s.Limit) }

func (s *State) live(now time.Time) bool { return !s.is(tombstone) && now.Before(s.Expires()) }

func (s *State) recordExpiry(now time.Time) time.Time {
	expiry := s.Expires()
	switch {
	case s.is(tombstone):
		expiry = now.Add(clockSlack)
	case s.User != "":
		// A slower replica still serves a session that has expired here, so an ending must still find it.
		expiry = expiry.Add(clockSlack)
	}
	if !s.retainUntil.IsZero() {
		expiry = later(expiry, s.retainUntil.Add(clockSlack))
	}
	return expiry
}

// rememberMe is the least Max, given for one session, that means "remember me".
const rememberMe = 24 * time.Hour

// or fills the durations that one session's lifetime leaves open.
func (l Lifetime) or(fallback Lifetime) Lifetime {
	if l.Idle == 0 && fallback.Idle == 0 && l.Max >= rememberMe {
		l.Idle = l.Max
	}
	l.Idle, l.Max = cmp.Or(l.Idle, fallback.Idle), cmp.Or(l.Max, fallback.Max)
	return l
}

// setLifetime starts the idle window now. The limit counts from creation.
func (s *State) setLifetime(l Lifetime, suggested time.Duration, now time.Time) {
	s.set(transient, l.UntilBrowserCloses)
	s.set(fixedWindow, l.Idle != 0)
	s.set(slidesOnWrite|fixedTerm, false)
	s.window = cmp.Or(l.Idle, suggested, defaultIdle)
	s.lastSeen, s.idle, s.Limit = now, now.Add(s.window), s.Created.Add(l.Max)
	if s.is(probation) {
		s.idle = earlier(s.idle, now.Add(probationTime))
	}
}

// due reports whether an active request at now should be written down.
func (r Rolling) due(s *State, now time.Time) bool {
	if r.Off {
		return false
	}
	intervalOver := r.Interval > 0 && now.Sub(s.lastSeen) >= r.Interval
	runningLow := float64(s.idle.Sub(now)) < r.Threshold*float64(s.window)
	stepOver := s.slidesOnRequest() && now.Sub(s.lastSeen) >= s.window/slideSteps
	return r.Threshold >= 1 || intervalOver || runningLow || stepOver
}

// noteActivity applies a request that came with the session's credential.
func (r Rolling) noteActivity(s *State, passive bool, now time.Time) {
	if s.is(probation) {
		s.set(probation, false)
		s.idle = later(s.idle, s.lastSeen.Add(s.window))
	}
	if !passive && !r.Off {
		s.lastSeen, s.idle = later(s.lastSeen, now), later(s.idle, now.Add(s.window))
	}
}

// suggest applies the window that suits a new token, as of the last activity.
func (r Rolling) suggest(s *State, window time.Duration) {
	if window == 0 || s.is(fixedWindow) {
		return
	}
	s.window = window
	if !r.Off {
		s.idle = later(s.idle, s.lastSeen.Add(window))
	}
}

// expiryReports holds hashes of expired credentials, so that a browser that
// sends one again and again is reported once. A collision only repeats a report.
type expiryReports struct {
	seed   maphash.Seed
	hashes *[1024]atomic.Uint64
}

func newExpiryReports() expiryReports {
	return expiryReports{maphash.MakeSeed(), new([1024]atomic.Uint64)}
}

func (e *Engine) reportExpiry(ctx context.Context, credential string, s *Session) {
	hash := maphash.String(e.expired.seed, credential)
	if e.expired.hashes[hash%uint64(len(e.expired.hashes))].Swap(hash) != hash {
		e.EmitFor(ctx, event.SessionExpired, s)
	}
}
