package coatcheck

import (
	"context"
	"slices"

	"github.com/coatcheck/coatcheck/internal/record"
)

// AddFlash keeps a message for [Manager.Flashes], usually across a redirect.
// It gives a visitor with no session a guest's.
func (m *Manager) AddFlash(ctx context.Context, message string) error {
	return m.update(ctx, func(s *state) error {
		s.flashes = append(slices.Clip(s.flashes), message)
		return nil
	})
}

// Flashes returns the waiting messages and removes them, so that only one
// request gets each. With none waiting, it does not call the store.
func (m *Manager) Flashes(ctx context.Context) ([]string, error) {
	var taken []string
	err := m.act(ctx, func(v *visit, s *session) error {
		if s.status != live || len(s.flashes) == 0 {
			return nil
		}
		return v.update(ctx, s, false, func(st *state) error {
			if taken, st.flashes = st.flashes, nil; len(taken) == 0 {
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
