package coatcheck

import (
	"context"
	"encoding/json"
	"fmt"
)

// Sessions keeps a value of type T for each visitor.
type Sessions[T any] struct{ *Manager }

// An Option is a part of the set-up that depends on the session's type:
// [WithBackup] or [WithAdopter].
type Option[T any] struct{ apply func(*Sessions[T]) error }

// New returns sessions whose data has type T. It does not call the store.
func New[T any](config Config, options ...Option[T]) (*Sessions[T], error) {
	m, err := newManager(config)
	if err != nil {
		return nil, err
	}
	s := &Sessions[T]{m}
	for _, option := range options {
		if option.apply == nil {
			continue
		}
		if err := option.apply(s); err != nil {
			return nil, err
		}
	}
	return s, nil
}

// Get returns a copy of the session's data, as of the request's start or its
// last change. A visitor with no session gets the zero value. Get never calls
// the store.
func (s *Sessions[T]) Get(ctx context.Context) (T, error) {
	v := s.visit(ctx)
	if v == nil {
		var zero T
		return zero, errNoHandler
	}
	var data []byte
	v.peek(func(live *session) { data = live.data })
	return s.decode(data)
}

// Update changes the session's data, and stores it before it returns. It gives
// a visitor with no session a guest's.
//
// If another request changes the session first, change runs again on that
// request's result. So it should do nothing but change the value, and must not
// call methods that change the session. If it returns an error, nothing is
// stored and Update returns that error.
func (s *Sessions[T]) Update(ctx context.Context, change func(*T) error) error {
	return s.update(ctx, func(st *state) error {
		value, err := s.decode(st.data)
		if err != nil {
			return err
		}
		if err := change(&value); err != nil {
			return err
		}
		if st.data, err = s.encode(&value); err != nil {
			return err
		}
		if s.backup != nil {
			_, err = s.backup.choose(st.data)
		}
		return err
	})
}

func (s *Sessions[T]) decode(data []byte) (T, error) {
	var value T
	if len(data) == 0 {
		return value, nil
	}
	if err := s.config.Codec.Unmarshal(data, &value); err != nil {
		var zero T
		return zero, fmt.Errorf("coatcheck: decoding the session's data: %w", err)
	}
	return value, nil
}

func (s *Sessions[T]) encode(value *T) ([]byte, error) {
	data, err := s.config.Codec.Marshal(value)
	if err != nil {
		return nil, fmt.Errorf("coatcheck: encoding the session's data: %w", err)
	}
	return data, nil
}

type jsonCodec struct{}

func (jsonCodec) Marshal(v any) ([]byte, error)      { return json.Marshal(v) }
func (jsonCodec) Unmarshal(data []byte, v any) error { return json.Unmarshal(data, v) }
