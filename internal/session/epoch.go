package session

import (
	"context"
	"errors"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/store"
)

// Cookie sessions, backups and old formats can stand without a record, so a
// revoke-all cannot find them. It writes a new random epoch for the user
// instead. Such a cookie carries the epoch of its issue, and is refused while
// another is stored.
//
// Every revoke-all writes one, since the process that revokes (the command
// line, say) need not know which kinds of cookie are in use.
//
// The same record tells when the user's last revocation was, since it expires a
// fixed time after that. A provider that remembers a device would sign it
// straight back in, so package login demands an authentication that is newer.

// epochLifetime outlasts every cookie of the epoch before.
const epochLifetime = LongestLife + clockSlack

func (e *Engine) epochKey(group string) store.Key {
	return store.Key{Group: group, Name: e.config.Name + ":epoch"}
}

// epoch returns the user's epoch, or "" if they never had one.
func (e *Engine) epoch(ctx context.Context, group string) (string, error) {
	r, err := e.unsealed.Get(ctx, e.epochKey(group))
	return string(r.Body), err
}

func (e *Engine) inEpoch(ctx context.Context, s *Session) (bool, error) {
	if ok, err := e.inGeneration(ctx, s); !ok || s.User == "" {
		return ok, err
	}
	stored, err := e.epoch(ctx, s.Key.Group)
	current := stored == "" || stored == s.epoch
	return err == nil && current, err
}

// newEpoch starts a new epoch. Given after, it does so only in that epoch, and
// otherwise returns ErrEnded.
func (e *Engine) newEpoch(ctx context.Context, group string, after *string) (string, error) {
	epoch := record.RandomID()
	_, err := e.unsealed.Update(record.Urgent(ctx), e.epochKey(group), func(r *record.Record) error {
		if after != nil && r.Exists() && string(r.Body) != *after {
			return ErrEnded
		}
		r.Body, r.Expires = []byte(epoch), later(r.Expires, e.clock.Now().Add(epochLifetime))
		return nil
	})
	return epoch, err
}

// stamp gives a new session the generation and the epoch, if its cookie could outlive its record.
func (e *Engine) stamp(ctx context.Context, s *Session) (err error) {
	if !e.cookiesStandAlone || e.table == nil {
		return nil
	}
	s.generation, err = e.generation(ctx)
	if err == nil && s.User != "" {
		s.epoch, err = e.epoch(ctx, s.Key.Group)
	}
	return err
}

// unknownMemory is how long we remember a revocation that found no trace of its user. The id may be a typing mistake.
const unknownMemory = 30 * 24 * time.Hour

func (e *Engine) unknownKey(group string) store.Key {
	return store.Key{Group: group, Name: e.config.Name + ":revoked"}
}

// RevokeUnknown is [Engine.RevokeAll] for a user who has no record, where no credential can stand without one.
func (e *Engine) RevokeUnknown(ctx context.Context, user string) error {
	ctx = record.Urgent(context.WithoutCancel(ctx))
	err := e.noteTime(ctx, timeNote{e.unknownKey(e.group(user)), unknownMemory})
	if err != nil {
		return err
	}
	e.Emit(ctx, event.Event{Kind: event.SignOutEverywhere, User: user})
	return e.endListed(ctx, e.group(user), "everywhere", nil) // a first sign-in may have come between
}

// A timeNote is a record that tells when something last happened, since it expires a fixed time after that.
type timeNote struct {
	key   store.Key
	lasts time.Duration
}

func (e *Engine) epochNote(group string) timeNote { return timeNote{e.epochKey(group), epochLifetime} }

// revokeAllNote is apart from the epoch, whose time also moves when one device is ended.
func (e *Engine) revokeAllNote(group string) timeNote {
	return timeNote{store.Key{Group: group, Name: e.config.Name + ":revoked-all"}, epochLifetime}
}

// noteTime stores the time, and leaves the record's body as it is.
func (e *Engine) noteTime(ctx context.Context, note timeNote) error {
	_, err := e.unsealed.Update(record.Urgent(ctx), note.key, func(r *record.Record) error {
		if !r.Exists() {
			r.Body = []byte{}
		}
		r.Expires = later(r.Expires, e.clock.Now().Add(note.lasts))
		return nil
	})
	return err
}

func (e *Engine) latestOf(ctx context.Context, notes ...timeNote) (last time.Time, err error) {
	for _, note := range notes {
		r, err := e.unsealed.Get(ctx, note.key)
		if err != nil {
			return last, err
		}
		if r.Exists() {
			last = later(last, r.Expires.Add(-note.lasts))
		}
	}
	return last, nil
}

// RevokedAt returns when one of the user's sessions was last revoked, or everyone's, or zero.
func (e *Engine) RevokedAt(ctx context.Context, user string) (time.Time, error) {
	group := e.group(user)
	return e.latestOf(ctx, e.epochNote(group), e.epochNote(everyoneGroup), timeNote{e.unknownKey(group), unknownMemory})
}

// AllRevokedAt returns when all of the user's sessions were last revoked, or everyone's, or zero.
func (e *Engine) AllRevokedAt(ctx context.Context, user string) (time.Time, error) {
	return e.latestOf(ctx, e.revokeAllNote(e.group(user)), e.epochNote(everyoneGroup))
}

// mayBeFromProvider reports whether a provider may have signed in the session at key. One that is
// gone may have: a lost device is an idle one, and can time out while its owner looks at the list.
func (e *Engine) mayBeFromProvider(ctx context.Context, key store.Key) (bool, error) {
	if e.cookiesStandAlone {
		return false, nil
	}
	s, err := e.Inspect(record.Urgent(ctx), key)
	if errors.Is(err, ErrNoSession) {
		return true, nil
	}
	return s.Grant != nil, err
}
