package session

import (
	"context"
	"errors"
	"iter"

	"github.com/coatcheck/coatcheck/event"
)

// A Visitor is a caller, with all that it has brought that could stand for a session.
type Visitor interface {
	Caller
	// Credentials are tickets, or sealed sessions.
	Credentials() []string
	// Backups are the values of its backup cookies.
	Backups() []string
	// Foreign yields its sessions at other systems. It is nil if none is looked for.
	Foreign(ctx context.Context) iter.Seq2[*Foreign, error]
}

// Find sets s to the session that a visitor stands for: by its own credential, or else by a backup,
// or else by another system's cookie. If there is none, forged is a credential that we never issued, if there was one.
func (e *Engine) Find(ctx context.Context, v Visitor, s *Session) (forged string, err error) {
	forged, err = e.storage.load(ctx, v, s, v.Credentials())
	if err == nil && s.Status == Absent {
		err = e.restoreAny(ctx, v, s)
	}
	if err == nil && s.Status == Absent {
		err = e.adoptAny(ctx, v, s)
	}
	return forged, err
}

func (e *Engine) restoreAny(ctx context.Context, v Visitor, s *Session) error {
	backups := v.Backups()
	for _, backup := range backups[:min(len(backups), MaxCandidates)] {
		if err := e.restore(ctx, v, s, backup, v.Credentials()); err != nil || s.Status != Absent {
			return err
		}
	}
	return nil
}

func (e *Engine) adoptAny(ctx context.Context, v Visitor, s *Session) error {
	foreign := v.Foreign(ctx)
	if foreign == nil {
		return nil
	}
	for old, err := range foreign {
		if err == nil {
			err = e.adopt(ctx, v, s, *old)
		}
		if errors.Is(err, ErrTooLarge) {
			e.Emit(ctx, event.Event{Kind: event.Warning, Reason: "adoption", Err: err})
		} else if err != nil || s.Status != Absent {
			return err
		}
	}
	return nil
}
