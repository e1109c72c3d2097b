package session

import (
	"cmp"
	"context"
	"slices"
	"time"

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
	slices.SortFunc(infos, func(a, b Info) int { return cmp.Or(b.LastSeen.Compare(a.LastSeen), cmp.Compare(a.ID, b.ID)) })
	return infos, nil
}
