package coatcheck

import (
	"time"

	"github.com/coatcheck/coatcheck/internal/clock"
)

// NewAhead is [New] for a replica whose clock is fast.
func NewAhead[T any](config Config, by time.Duration, options ...Option[T]) (*Sessions[T], error) {
	inner := config.inner()
	inner.Clock = clock.Clock{Error: by}
	return newSessions(inner, options)
}
