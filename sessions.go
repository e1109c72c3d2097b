package coatcheck

import (
	"context"

	"github.com/coatcheck/coatcheck/internal/middleware"
)

// Sessions keeps a value of type T for each visitor.
type Sessions[T any] struct {
	*Manager
	typed *middleware.Sessions[T]
}

// New returns sessions whose data has type T. It does not call the store.
func New[T any](config Config, options ...Option[T]) (*Sessions[T], error) {
	return newSessions(config.inner(), options)
}

func newSessions[T any](config middleware.Config, options []Option[T]) (*Sessions[T], error) {
	var inner []middleware.Option[T]
	for _, option := range options {
		if option.inner != nil {
			inner = append(inner, option.inner)
		}
	}
	typed, err := middleware.New(config, inner...)
	if err != nil {
		return nil, err
	}
	return &Sessions[T]{(*Manager)(typed.Manager), typed}, nil
}

// Get returns a copy of the session's data, as of the request's start or its
// last change. A visitor with no session gets the zero value. Get never calls
// the store.
func (s *Sessions[T]) Get(ctx context.Context) (T, error) { return s.typed.Get(ctx) }

// Update changes the session's data, and stores it before it returns. It gives
// a visitor with no session a guest's.
//
// If another request changes the session first, change runs again on that
// request's result. So it should do nothing but change the value, and must not
// call methods that change the session. If it returns an error, nothing is
// stored and Update returns that error.
//
// If T is a struct, top-level JSON fields that it lacks stay as they are.
func (s *Sessions[T]) Update(ctx context.Context, change func(*T) error) error {
	return s.typed.Update(ctx, change)
}
