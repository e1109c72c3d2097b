package middleware

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/web/cookies"
)

// Backup is the root package's, which documents it.
type Backup[T any] struct {
	Keep     func(T) T
	Check    func(ctx context.Context, user string, kept T) (bool, error)
	Lifetime time.Duration
}

const (
	backupSuffix  = "-backup"
	maxBackupSize = 2000
)

// WithBackup gives stored sessions a backup cookie.
func WithBackup[T any](b Backup[T]) Option[T] {
	return func(s *Sessions[T]) error {
		if !s.config.hasTicketCookie() || b.Lifetime < 0 {
			return errors.New("coatcheck: a backup needs a Lifetime that is not negative, and none of InCookie, Bearer and SignOn")
		}
		choose := func(data []byte) ([]byte, error) {
			if b.Keep == nil {
				return nil, nil
			}
			value, _, err := s.decode(context.Background(), data)
			if err != nil {
				return nil, err
			}
			data, err = s.encode(new(b.Keep(value)), nil)
			if len(data) > maxBackupSize {
				err = fmt.Errorf("%w: its backup has %d bytes, where the limit is %d", ErrTooLarge, len(data), maxBackupSize)
			}
			return data, err
		}
		check := func(ctx context.Context, user string, data []byte) (bool, error) {
			kept, _, err := s.decode(ctx, data)
			if err != nil || b.Check == nil {
				return err == nil, nil
			}
			return b.Check(ctx, user, kept)
		}
		s.backup = &session.Backup{Choose: choose, Check: check, Lifetime: b.Lifetime}
		return nil
	}
}

func (r *request) sendBackup(h http.Header, s *session.Session) {
	name := r.cookie.Name + backupSuffix
	switch {
	case r.m.backup == nil:
	case s.Pending.Has(session.Clear):
		r.clearCookie(h, name)
	default:
		value, until, err := r.m.engine.SealBackup(s)
		if err != nil {
			r.m.engine.Emit(r.http.Context(), event.Event{Kind: event.Warning, Reason: "backup", Err: err})
			return
		}
		r.setCookie(h, name, value, s, until)
	}
}

// Backups implements [session.Visitor].
func (r *request) Backups() (values []string) {
	if r.m.backup == nil {
		return nil
	}
	for name, value := range cookies.All(r.http.Header) {
		if name == r.cookie.Name+backupSuffix {
			values = append(values, value)
		}
	}
	return values
}
