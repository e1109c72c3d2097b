package session

import (
	"context"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/record"
)

// revive makes a record for a session that only a cookie vouches for: a backup
// or another system's. It sets s only if the session then counts.
//
// The write is create-only, so it cannot pass a tombstone or a timed-out
// record, and parallel requests make one session between them. A revoke-all
// can come between our look at the epoch and our write. So the record says to
// check the epoch again, until a request has seen both.
func (e *Engine) revive(ctx context.Context, c Caller, s *Session, from Session, kind event.Kind, approve func() (bool, error)) (err error) {
	from.record, err = e.table.Get(ctx, from.Key)
	if err != nil {
		return err
	}
	created := false
	if !from.record.Exists() {
		if ok, err := e.inEpoch(ctx, &from); !ok {
			return err
		}
		approved, err := approve()
		if err != nil {
			return record.Unavailable(err)
		}
		if !approved {
			return nil
		}
		from.ticket, from.replacedAt = from.Presented, e.clock.Now()
		from.set(checkEpoch, true)
		from.setDevice(c.Device())
		from.record, err = e.table.UpdateFrom(ctx, from.record, func(r *record.Record) error {
			created = !r.Exists()
			if !created {
				return record.ErrUnchanged
			}
			return e.write(&from.State, r)
		})
		if err != nil {
			return err
		}
	}
	if err := e.judge(ctx, &from); err != nil || from.Status == Absent {
		return err
	}
	if !from.CountsFor(c.App()) {
		return nil
	}
	if from.Status == Live {
		from.Pending = NewCredential | NewBackup
	}
	if created {
		e.EmitFor(ctx, kind, &from)
	}
	*s = from
	return nil
}

// justRevived reports whether requests that raced the revival may still arrive.
func (s *State) justRevived(now time.Time) bool {
	return s.oldTicket == Digest{} && now.Before(s.replacedAt.Add(replacedGrace))
}

// Foreign is another system's session, as the root package's Adopted describes it.
type Foreign struct {
	ID, User    string
	Data, Grant []byte
	Expires     time.Time
	Remembered  bool
	// Bring, if not nil, stores what else comes over with the session. It runs before that is made, and may run again.
	Bring func(context.Context) error
}

// adopt sets s to our session for old, and makes that on first sight. It leaves
// s alone if old has ended, there or here.
func (e *Engine) adopt(ctx context.Context, c Caller, s *Session, old Foreign) error {
	if !old.Expires.IsZero() && !old.Expires.After(e.clock.Now()) {
		return nil
	}
	lifetime := e.config.Lifetime
	if old.Remembered && !old.Expires.IsZero() {
		left := min(e.clock.Until(old.Expires), LongestLife)
		lifetime = Lifetime{Idle: left, Max: left}
	}
	next := e.newSession(c, old.User, lifetime, 0)
	next.Data, next.Grant = old.Data, old.Grant
	group := next.Key.Group
	if old.User == "" {
		group = e.table.Hash("adopted guest", old.ID)
		next.set(probation, false)
		next.idle = next.Created.Add(next.window)
	}
	next.Key = e.key(group, e.table.Hash("adopted", old.ID))
	next.retainUntil = next.Created.Add(LongestLife)
	if !old.Expires.IsZero() {
		next.retainUntil = earlier(next.retainUntil, later(next.Limit, old.Expires))
		next.Limit = earlier(next.Limit, old.Expires)
	}

	// The ticket is derived from the old id, so parallel requests are all
	// admitted. Replicas in a rotation may have derived it with another key.
	keys, err := e.config.Ring.Keys()
	if err != nil {
		return record.Unavailable(err)
	}
	approve := func() (bool, error) {
		if old.Bring == nil {
			return true, nil
		}
		return true, old.Bring(ctx)
	}
	for _, signer := range keys {
		t := e.mintWith(signer, next.Key, "adopted "+old.ID)
		next.Credential, next.Presented = string(t), t.digest()
		err := e.revive(ctx, c, s, next, event.SessionAdopted, approve)
		if err != nil || s.Status != Absent {
			return err
		}
	}
	return nil
}
