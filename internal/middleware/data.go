package middleware

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/jsonobject"
	"github.com/coatcheck/coatcheck/internal/session"
)

// This file turns a session's data into bytes and back, across versions of its type.

// WithMigration says what becomes of data that no longer decodes, as after a field has changed its type.
func WithMigration[T any](migrate func(ctx context.Context, stored []byte) (T, error)) Option[T] {
	return func(s *Sessions[T]) error {
		s.migrate = func(ctx context.Context, stored []byte, into any) (err error) {
			*into.(*T), err = migrate(ctx, stored)
			return err
		}
		if migrate == nil {
			return errors.New("coatcheck: WithMigration needs a function")
		}
		return nil
	}
}

// learnType notes what the manager must know of T.
func (s *Sessions[T]) learnType() {
	if _, isJSON := s.config.Codec.(jsonCodec); isJSON {
		s.fields = jsonobject.FieldsOf(reflect.TypeFor[T]())
	}
	s.decodes = func(data []byte) bool {
		_, err := s.unmarshal(data)
		return err == nil
	}
}

func (s *Sessions[T]) unmarshal(data []byte) (value T, err error) {
	if len(data) > 0 {
		err = s.config.Codec.Unmarshal(data, &value)
	}
	return value, err
}

// decode returns the value in data, and reports whether it had to be migrated.
func (s *Sessions[T]) decode(ctx context.Context, data []byte) (value T, migrated bool, err error) {
	value, err = s.unmarshal(data)
	if err == nil {
		return value, false, nil
	}
	s.warnUndecodable(ctx)
	var next, zero T
	if s.migrate != nil {
		err = s.migrate(ctx, data, &next)
	}
	if err != nil {
		return zero, false, fmt.Errorf("%w: %w", ErrUndecodable, err)
	}
	return next, true, nil
}

// decodeForUpdate also returns data if it may have fields that T lacks. Finding them takes a second reading.
func (s *Sessions[T]) decodeForUpdate(ctx context.Context, data []byte) (value *T, toKeep []byte, err error) {
	value = new(T)
	if s.fields != nil && s.fields.DecodesByName && jsonobject.DecodeExactly(data, value) {
		return value, nil, nil
	}
	var migrated bool
	*value, migrated, err = s.decode(ctx, data)
	if migrated {
		data = nil // the migration has said what is to stay
	}
	return value, data, err
}

// warnUndecodable leaves the decoder's error out, which may quote the data.
func (m *Manager) warnUndecodable(ctx context.Context) {
	err := fmt.Errorf("%w: if its type has changed, see WithMigration", ErrUndecodable)
	m.engine.Emit(ctx, event.Event{Kind: event.Warning, Reason: "undecodable", User: m.User(ctx), Err: err})
}

// dropUndecodable makes a sign-in the way out for data that nothing can read.
func (m *Manager) dropUndecodable(ctx context.Context) func(*session.State) error {
	return func(s *session.State) error {
		if m.migrate == nil && !m.decodes(s.Data) {
			m.warnUndecodable(ctx)
			s.Data = nil
		}
		return nil
	}
}

// encode returns value's stored form. It keeps the JSON fields of old that T
// does not have: a newer version of the app, or another app, may have added them.
func (s *Sessions[T]) encode(value *T, old []byte) ([]byte, error) {
	if s.fields != nil && s.fields.Hidden {
		return nil, fmt.Errorf("coatcheck: %T has only unexported fields, which JSON leaves out, so nothing would be stored: export them", *value)
	}
	data, err := s.config.Codec.Marshal(value)
	if err != nil {
		return nil, fmt.Errorf("coatcheck: encoding the session's data: %w", err)
	}
	if s.fields != nil && len(old) > 0 {
		data = s.fields.KeepUnknown(old, data)
	}
	return data, nil
}

type jsonCodec struct{}

func (jsonCodec) Marshal(v any) ([]byte, error)      { return json.Marshal(v) }
func (jsonCodec) Unmarshal(data []byte, v any) error { return json.Unmarshal(data, v) }
