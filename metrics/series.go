package metrics

import (
	"cmp"
	"maps"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/coatcheck/coatcheck/event"
)

const (
	// maxSeries bounds one metric, even if an app emits events with a user's
	// input in them.
	maxSeries = 500
	// other is the label value for what is unnamed, or past maxSeries.
	other = "other"
)

// A key holds the label values of one series.
type key struct{ provider, reason string }

// series finds a metric's series for an event. Once a series exists, that takes
// no lock and no allocation.
type series[T any] struct {
	definition
	create func(labels ...string) T

	mu    sync.Mutex                // held to replace known
	known atomic.Pointer[map[key]T] // a map is never changed once it is stored
}

func newSeries[T any](d definition, create func(labels ...string) T) *series[T] {
	s := &series[T]{definition: d, create: create}
	s.known.Store(&map[key]T{})
	s.add(key{other, other})
	return s
}

func (s *series[T]) of(e event.Event) T {
	k := key{other, other}
	if s.byProvider {
		k.provider = cmp.Or(e.Provider, other)
	}
	if s.reasonLabel != "" {
		k.reason = cmp.Or(e.Reason, other)
	}
	if found, ok := (*s.known.Load())[k]; ok {
		return found
	}
	return s.add(k)
}

// add creates k's series and, at zero, those of its provider's usual reasons.
func (s *series[T]) add(k key) T {
	s.mu.Lock()
	defer s.mu.Unlock()
	known := *s.known.Load()
	if len(known) >= maxSeries {
		return known[key{other, other}]
	}
	known = maps.Clone(known)
	for _, reason := range append([]string{k.reason}, s.reasons...) {
		// client_golang panics on a value that is not UTF-8.
		valid := key{strings.ToValidUTF8(k.provider, "?"), strings.ToValidUTF8(reason, "?")}
		known[key{k.provider, reason}] = s.create(s.labels(valid)...)
	}
	s.known.Store(&known)
	return known[k]
}
