package session

import (
	"context"
	"time"

	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/record/binfields"
	"github.com/coatcheck/coatcheck/store"
)

// A SID names a user's session at a provider, which a back-channel logout can end.
//
// Its record leads from the SID to our user. A logout marks that record before
// it lists the user's sessions, and a sign-in reads it after it has made one.
// So at least one of the two sees the other.
type SID struct{ Provider, ID string }

// A sidRecord is a version, the user, and when they logged out at the provider.
type sidRecord struct {
	user      string
	loggedOut time.Time
}

const (
	sidFormat = 1
	// logoutMemory is how long a logout stops sign-ins with its SID.
	logoutMemory = 5 * time.Minute
)

func (e *Engine) sidKey(sid SID) store.Key {
	return store.Key{Group: e.table.Hash("sid", sid.Provider+" "+sid.ID), Name: e.config.Name + ":sid"}
}

func readSID(r *record.Record) (sidRecord, error) {
	if !r.Exists() {
		return sidRecord{}, nil
	}
	in := binfields.NewReader(r.Body)
	format := in.Int()
	s := sidRecord{user: in.Text(), loggedOut: in.Time()}
	if format != sidFormat || !in.Done() {
		return sidRecord{}, record.ErrLaterFormat
	}
	return s, nil
}

// write never shortens the record's life, since several sessions can share a SID.
func (s sidRecord) write(r *record.Record, until time.Time) {
	var out binfields.Writer
	out.Int(sidFormat)
	out.Text(s.user)
	out.Time(s.loggedOut)
	r.Body, r.Expires = out, later(r.Expires, until)
}

func (e *Engine) checkNotLoggedOut(r *record.Record) error {
	s, err := readSID(r)
	if err == nil && e.clock.Since(s.loggedOut) < logoutMemory {
		return ErrEnded
	}
	return err
}

// NoteSID records, before a session is made or prolonged, that sid is the
// user's until limit. It returns [ErrEnded] if they have just logged out there.
func (e *Engine) NoteSID(ctx context.Context, sid SID, user string, limit time.Time) error {
	if sid.ID == "" {
		return nil
	}
	_, err := e.table.Update(ctx, e.sidKey(sid), func(r *record.Record) error {
		if err := e.checkNotLoggedOut(r); err != nil {
			return err
		}
		sidRecord{user: user}.write(r, limit.Add(logoutMemory))
		return nil
	})
	return unlessUnreadable(err)
}

// CheckSID returns [ErrEnded] if a logout has come since [Engine.NoteSID].
func (e *Engine) CheckSID(ctx context.Context, sid SID) error {
	if sid.ID == "" {
		return nil
	}
	r, err := e.table.Get(ctx, e.sidKey(sid))
	if err == nil {
		err = e.checkNotLoggedOut(&r)
	}
	return unlessUnreadable(err)
}

// unlessUnreadable stops a record under a lost key from blocking a sign-in.
func unlessUnreadable(err error) error {
	if record.Unreadable(err) {
		return nil
	}
	return err
}

// EndSID ends the sessions whose grants are of sid. User is "" if the provider does not name them.
func (e *Engine) EndSID(ctx context.Context, sid SID, user string, isOfSID func(grant []byte) bool) error {
	ctx = record.Urgent(context.WithoutCancel(ctx))
	var noted sidRecord
	_, err := e.table.Update(ctx, e.sidKey(sid), func(r *record.Record) (err error) {
		noted, err = readSID(r)
		if err != nil {
			return err
		}
		noted.loggedOut = e.clock.Now()
		noted.write(r, noted.loggedOut.Add(logoutMemory))
		return nil
	})
	if user == "" {
		user = noted.user
	} else {
		err = unlessUnreadable(err)
	}
	if err != nil || user == "" {
		return err
	}
	return e.endListed(ctx, e.group(user), "backchannel", func(_ store.Key, s *State) bool { return isOfSID(s.Grant) })
}
