package session

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/store"
)

// Info is the root package's, which documents it.
type Info struct {
	ID                         string
	Created, LastSeen, Expires time.Time
	Address, UserAgent         string
	Client                     string
}

// Info describes the session at key.
func (e *Engine) Info(key store.Key, s *State) Info {
	client, _ := s.holderName()
	return Info{e.ID(key), s.Created, s.lastSeen, s.Expires(), string(s.address), string(s.userAgent), client}
}

// List returns a user's live sessions, the most recently seen first.
func (e *Engine) List(ctx context.Context, user string) ([]Info, error) {
	return e.ListFor(ctx, App{}, user)
}

// ListFor is [Engine.List] of the sessions that count for an app.
func (e *Engine) ListFor(ctx context.Context, app App, user string) ([]Info, error) {
	if err := CheckUser(user); err != nil {
		return nil, err
	}
	infos, err := e.storage.list(ctx, e.group(user), app)
	if err != nil {
		return nil, err
	}
	slices.SortFunc(infos, LastSeenFirst)
	return infos, nil
}

// LastSeenFirst is the order of a list.
func LastSeenFirst(a, b Info) int {
	return cmp.Or(b.LastSeen.Compare(a.LastSeen), cmp.Compare(a.ID, b.ID))
}

// Each calls visit with each stored session that [Engine.List] shows, in no order.
func (e *Engine) Each(ctx context.Context, user string, visit func(store.Key, *State)) error {
	return e.eachListed(ctx, e.group(user), visit)
}

// eachListed holds one record at a time, since a user can have thousands.
func (e *Engine) eachListed(ctx context.Context, group string, visit func(store.Key, *State)) error {
	var unreadable error
	err := e.table.Each(ctx, group, e.prefix, func(r record.Record) {
		var s State
		if err := s.read(&r); err != nil {
			unreadable = err
		} else if _, listed := s.holderName(); listed && s.live(e.clock.Now()) {
			visit(r.Key, &s)
		}
	})
	return cmp.Or(err, unreadable)
}
