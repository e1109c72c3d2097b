package middleware

import (
	"context"
	"slices"

	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/session"
)

// Sessions keeps a value of type T for each visitor.
type Sessions[T any] struct{ *Manager }

// An Option is a part of the set-up that depends on the session's type:
// [WithBackup], [WithAdopter] or [WithMigration].
type Option[T any] func(*Sessions[T]) error

// New returns sessions whose data has type T. It does not call the store.
func New[T any](config Config, options ...Option[T]) (*Sessions[T], error) {
	if err := config.check(); err != nil {
		return nil, err
	}
	config.fillDefaults()
	s := &Sessions[T]{&Manager{config: config}}
	s.learnType()
	for _, option := range options {
		if err := option(s); err != nil {
			return nil, err
		}
	}
	if err := s.start(); err != nil {
		return nil, err
	}
	return s, nil
}

// Get returns a copy of the session's data, as of the request's start or its last change.
func (s *Sessions[T]) Get(ctx context.Context) (T, error) {
	r := s.request(ctx)
	if r == nil {
		var zero T
		return zero, errNoHandler
	}
	var data []byte
	r.read(func(live *session.Session) { data = live.Data })
	value, _, err := s.decode(ctx, data)
	return value, err
}

// Update changes the session's data, and stores it before it returns.
func (s *Sessions[T]) Update(ctx context.Context, change func(*T) error) error {
	return s.update(ctx, func(st *session.State) error {
		value, toKeep, err := s.decodeForUpdate(ctx, st.Data)
		if err != nil {
			return err
		}
		if err := change(value); err != nil {
			return err
		}
		st.Data, err = s.encode(value, toKeep)
		if err == nil && s.backup != nil {
			_, err = s.backup.Choose(st.Data)
		}
		return err
	})
}

// update edits the session, or starts a guest's if there is none.
func (m *Manager) update(ctx context.Context, edit func(*session.State) error) error {
	return m.change(ctx, func(r *request, s *session.Session) error {
		if err := r.unknown(s); err != nil {
			return err
		}
		return m.engine.Update(ctx, r, s, edit)
	})
}

// AddFlash keeps a message for [Manager.Flashes], usually across a redirect.
func (m *Manager) AddFlash(ctx context.Context, message string) error {
	return m.update(ctx, func(s *session.State) error {
		s.Flashes = append(slices.Clip(s.Flashes), message)
		return nil
	})
}

// Flashes returns the waiting messages and removes them, so that only one request gets each.
func (m *Manager) Flashes(ctx context.Context) ([]string, error) {
	var taken []string
	err := m.change(ctx, func(r *request, s *session.Session) error {
		if s.Status != session.Live || len(s.Flashes) == 0 {
			return nil
		}
		return m.engine.Update(ctx, r, s, func(st *session.State) error {
			taken, st.Flashes = st.Flashes, nil
			if len(taken) == 0 {
				return record.ErrUnchanged
			}
			return nil
		})
	})
	if err != nil {
		return nil, err
	}
	return taken, nil
}
