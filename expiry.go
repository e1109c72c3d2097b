package coatcheck

import (
	"cmp"
	"time"
)

const (
	// probationTime is how long a new guest's record waits for its cookie.
	// Clients that ignore cookies cannot fill the store with longer-lived ones.
	probationTime = 10 * time.Minute
	// replacedGrace is how long requests with a replaced cookie may still
	// arrive: a minute, even for a replica whose clock is a minute ahead.
	replacedGrace = 2 * time.Minute
	// clockSlack keeps tombstones past the disagreement of replicas' clocks.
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

func (s *state) expires() time.Time { return earlier(s.idle, s.limit) }

func (s *state) live(now time.Time) bool { return !s.is(tombstone) && now.Before(s.expires()) }

func (s *state) recordExpiry(now time.Time) time.Time {
	expiry := s.expires()
	if s.is(tombstone) {
		expiry = now.Add(clockSlack)
	}
	if !s.keep.IsZero() {
		expiry = later(expiry, s.keep.Add(clockSlack))
	}
	return expiry
}

// or fills the durations that l leaves open.
func (l Lifetime) or(fallback Lifetime) Lifetime {
	l.Idle, l.Max = cmp.Or(l.Idle, fallback.Idle), cmp.Or(l.Max, fallback.Max)
	return l
}

// setLifetime starts the idle window now. The limit counts from creation.
func (s *state) setLifetime(l Lifetime, suggested time.Duration, now time.Time) {
	s.set(transient, l.UntilBrowserCloses)
	s.set(fixedWindow, l.Idle != 0)
	s.window = cmp.Or(l.Idle, suggested, defaultIdle)
	s.lastSeen, s.idle, s.limit = now, now.Add(s.window), s.created.Add(l.Max)
	if s.is(probation) {
		s.idle = earlier(s.idle, now.Add(probationTime))
	}
}

// due reports whether an active request at now should be written down.
func (r Rolling) due(s *state, now time.Time) bool {
	return !r.Off && (r.Threshold >= 1 ||
		r.Interval > 0 && now.Sub(s.lastSeen) >= r.Interval ||
		float64(s.idle.Sub(now)) < r.Threshold*float64(s.window))
}

// seen applies a request that brought the session's cookie.
func (r Rolling) seen(s *state, passive bool, now time.Time) {
	if s.is(probation) {
		s.set(probation, false)
		s.idle = later(s.idle, s.lastSeen.Add(s.window))
	}
	if !passive && !r.Off {
		s.lastSeen, s.idle = later(s.lastSeen, now), later(s.idle, now.Add(s.window))
	}
}

// suggest applies the window that suits a new token, as of the last activity.
func (r Rolling) suggest(s *state, window time.Duration) {
	if window == 0 || s.is(fixedWindow) {
		return
	}
	s.window = window
	if !r.Off {
		s.idle = later(s.idle, s.lastSeen.Add(window))
	}
}
