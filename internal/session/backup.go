package session

import (
	"context"
	"errors"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/record/binfields"
	"github.com/coatcheck/coatcheck/internal/seal"
)

// A Backup is the root package's, for encoded data. This file owns the format
// of its cookie: the ticket, the backup's own end, and the session's state with
// the chosen data. The state has the idle expiry, so a session that would have
// timed out is not rebuilt.
type Backup struct {
	Choose   func(data []byte) ([]byte, error)
	Check    func(ctx context.Context, user string, data []byte) (bool, error)
	Lifetime time.Duration
}

func (e *Engine) backupSealer() seal.Text {
	return seal.Text{Ring: e.config.Ring, Place: seal.Place{"backup", e.config.Name}}
}

// SealBackup returns a backup of s, and how long it counts.
func (e *Engine) SealBackup(s *Session) (value string, until time.Time, err error) {
	backup := e.config.Backup
	saved := State{
		flags: s.flags, User: s.User, Created: s.Created, lastSeen: s.lastSeen,
		window: s.window, idle: s.idle, Limit: s.Limit, epoch: s.epoch, generation: s.generation, app: s.app, extensions: s.extensions,
	}
	saved.Data, err = backup.Choose(s.Data)
	if err != nil {
		return "", until, err
	}
	until = s.Limit
	if backup.Lifetime > 0 {
		until = earlier(until, e.clock.Now().Add(backup.Lifetime))
	}
	var w binfields.Writer
	w.Text(s.Credential)
	w.Time(until)
	w.Bytes(saved.encode())
	value, err = e.backupSealer().Seal(w)
	return value, until, err
}

// openBackup reports whether value is a backup that still counts.
func (e *Engine) openBackup(value string, s *Session) (bool, error) {
	plain, _, err := e.backupSealer().Open(value)
	if errors.Is(err, seal.ErrInvalidText) || errors.Is(err, seal.ErrUnknownKey) {
		return false, nil
	}
	if err != nil {
		return false, record.Unavailable(err)
	}
	r := binfields.NewReader(plain)
	credential, until, body := r.Text(), r.Time(), r.Bytes()
	if !r.Done() || !wellFormed(credential) || s.decode(body) != nil {
		return false, nil //nolint:nilerr // a later release's backup is ignored, as one under an unknown key is
	}
	t := ticket(credential)
	s.Credential, s.Key, s.Presented = credential, e.ticketKey(t), t.digest()
	now := e.clock.Now()
	return now.Before(until) && s.live(now), nil
}

// restore rebuilds s from a backup, if the store has lost it. The credentials
// are those that stand for no session.
func (e *Engine) restore(ctx context.Context, c Caller, s *Session, backup string, credentials []string) error {
	var saved Session
	counts, err := e.openBackup(backup, &saved)
	if !counts {
		return err
	}
	err = e.revive(ctx, c, s, saved, event.SessionRestored, func() (bool, error) {
		return e.config.Backup.Check(ctx, saved.User, saved.Data)
	})
	if s.Status == Live && !presents(credentials, s.Presented) && !s.justRevived(e.clock.Now()) {
		*s = Session{} // the store has the session, so only its own cookie counts
	}
	return err
}
