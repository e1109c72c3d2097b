package coatcheck

import (
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/record"
)

// revive makes a record for a session that only a cookie vouches for: a backup
// or another system's. It sets s only if the session is then live.
//
// The write is create-only, so it cannot pass a tombstone or a timed-out
// record, and parallel requests make one session between them. A revoke-all
// can come between our look at the epoch and our write. So the record says to
// check the epoch again, until a request has seen both.
func (v *visit) revive(s *session, from session, kind event.Kind, approve func() (bool, error)) (err error) {
	m := v.m
	if from.record, err = m.table.Get(v, from.key); err != nil {
		return err
	}
	created := false
	if !from.record.Exists() {
		if ok, err := m.inEpoch(v, &from); !ok {
			return err
		}
		if ok, err := approve(); err != nil {
			return record.Unavailable(err)
		} else if !ok {
			return nil
		}
		from.ticket, from.replacedAt = from.held, m.clock.Now()
		from.set(checkEpoch, true)
		v.describe(&from.state)
		from.record, err = m.table.UpdateFrom(v, from.record, func(r *record.Record) error {
			if created = !r.Exists(); !created {
				return record.ErrUnchanged
			}
			return m.write(&from.state, r)
		})
		if err != nil {
			return err
		}
	}
	if err := m.judge(v, &from); err != nil || from.status == absent {
		return err
	}
	if from.status == live {
		from.owes = dueCookie | dueBackup
	}
	if created {
		m.emitFor(v, kind, &from)
	}
	*s = from
	return nil
}

// justRevived reports whether requests that raced the revival may still arrive.
func (s *state) justRevived(now time.Time) bool {
	return s.oldTicket == digest{} && now.Before(s.replacedAt.Add(replacedGrace))
}
