package middleware

import (
	"context"
	"errors"
	"time"

	"github.com/coatcheck/coatcheck/internal/session"
)

// Reload reads the session again, for a request that runs long.
func (m *Manager) Reload(ctx context.Context) error {
	return m.change(ctx, func(r *request, s *session.Session) error {
		if s.Status == session.Absent {
			return r.outage
		}
		if err := m.atSignOnOf(ctx, s, (*Manager).Reload); err != nil && !errors.Is(err, ErrEnded) {
			return err
		}
		if m.config.SignOn != nil && s.SignOn != "" && s.SignOn != r.signedOn().id {
			s.Status = session.Ended
		}
		return m.engine.Reload(ctx, s)
	})
}

// Watch returns a context that ends when the request's session does, on any replica, for a WebSocket or an event stream.
func (m *Manager) Watch(ctx context.Context) (watched context.Context, stop context.CancelFunc) {
	watched, cancel := context.WithCancelCause(ctx)
	if _, ok := m.Current(ctx); ok {
		go func() { cancel(m.watch(watched)) }()
	} else {
		cancel(ErrEnded)
	}
	return watched, func() { cancel(nil) }
}

func (m *Manager) watch(ctx context.Context) error {
	for {
		info, ok := m.Current(ctx)
		left := m.engine.Clock().Until(info.Expires)
		if !ok || left <= 0 {
			return ErrEnded
		}
		if err := m.awaitRead(ctx, min(left, session.WatchInterval)); errors.Is(err, ErrEnded) || ctx.Err() != nil {
			return err
		}
		if a, s := m.Admission(ctx), m.Session(ctx); a != nil && s != nil {
			if err := a.Recheck(ctx, s); err != nil {
				return err
			}
		}
	}
}

// awaitRead is [Manager.Reload] by a read that comes within d, and that other streams share.
func (m *Manager) awaitRead(ctx context.Context, d time.Duration) error {
	var own *session.Watch
	var signOnID string
	r := m.request(ctx)
	if !r.read(func(s *session.Session) { own, signOnID = m.engine.Watch(s, d), s.SignOn }) {
		return ErrEnded
	}
	hasSignOn := m.config.SignOn != nil && signOnID != ""
	if hasSignOn {
		_ = m.config.SignOn.awaitRead(ctx, d) // its end shows below, and its outage changes nothing
	}
	if err := own.Wait(ctx); err != nil {
		return err
	}
	return m.change(ctx, func(r *request, s *session.Session) error {
		if hasSignOn && s.SignOn != r.signedOn().id {
			s.Status = session.Ended
		}
		return own.Apply(s)
	})
}
