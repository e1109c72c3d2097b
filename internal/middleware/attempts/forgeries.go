package attempts

import (
	"hash/maphash"
	"net/netip"
	"slices"
	"sync"
	"time"
)

// Forgeries remembers forged cookies, in bounded memory and never in the store.
type Forgeries struct {
	limit Limit
	seed  maphash.Seed

	mu      sync.Mutex
	forgers map[netip.Prefix]forger
}

type forger struct {
	since   time.Time
	cookies []uint64
}

// maxForgeries bounds the table, which then takes a few megabytes at most.
const maxForgeries = 100_000

// NewForgeries returns an empty table.
func NewForgeries(limit Limit) *Forgeries {
	return &Forgeries{limit: limit, seed: maphash.MakeSeed(), forgers: map[netip.Prefix]forger{}}
}

// Count notes a forgery. The first few distinct ones from a network are let
// through as guests however often they come, since one may be a browser's
// damaged cookie. Further ones must wait.
func (s *Forgeries) Count(from netip.Prefix, cookie string, now time.Time) (isNew bool, wait time.Duration) {
	hash := maphash.String(s.seed, cookie)
	s.mu.Lock()
	defer s.mu.Unlock()
	f, known := s.forgers[from]
	if !known && len(s.forgers) >= maxForgeries/max(s.limit.Failures, 5) {
		for victim := range s.forgers { // whichever comes first: the order is random
			delete(s.forgers, victim)
			break
		}
	}
	if now.Sub(f.since) >= s.limit.Per {
		f = forger{since: now}
	}
	if slices.Contains(f.cookies, hash) {
		return false, 0
	}
	if len(f.cookies) >= s.limit.Failures {
		return true, f.since.Add(s.limit.Per).Sub(now)
	}
	f.cookies = append(f.cookies, hash)
	s.forgers[from] = f
	return true, 0
}
