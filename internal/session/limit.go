package session

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/store"
)

// Under a limit, each sign-in stores its session and then ends all but the
// user's newest. Of two at once, at least one sees the other, and both rank the
// sessions alike. So exactly as many are left as the limit allows.

// signedIn returns the user's live sessions, the newest sign-in first. Those
// that cannot be read sign nobody in here, and are left out, as are clients' and other apps'.
func (e *Engine) signedIn(ctx context.Context, s *Session) ([]Info, error) {
	infos, err := e.storage.list(ctx, s.Key.Group, s.app)
	infos = slices.DeleteFunc(infos, func(info Info) bool { return info.Client != "" })
	slices.SortFunc(infos, func(a, b Info) int { return cmp.Or(b.Created.Compare(a.Created), cmp.Compare(a.ID, b.ID)) })
	return infos, unlessUnreadable(err)
}

// rankFirst makes next newer than the user's other sessions, even if a faster clock dated them.
func (e *Engine) rankFirst(ctx context.Context, next *Session) error {
	if e.config.MaxSessions == 0 || next.User == "" {
		return nil
	}
	others, err := e.signedIn(ctx, next)
	if len(others) > 0 {
		next.Created = later(next.Created, others[0].Created.Add(time.Millisecond))
	}
	return err
}

// endOldest applies the limit after s has signed in. It returns [ErrEnded] if
// newer sign-ins have already taken all the places.
func (e *Engine) endOldest(ctx context.Context, s *Session) error {
	if e.config.MaxSessions == 0 {
		return nil
	}
	ctx = context.WithoutCancel(ctx)
	ranked, err := e.signedIn(record.Urgent(ctx), s)
	if err != nil || len(ranked) <= e.config.MaxSessions {
		return err
	}
	surplus := map[string]time.Time{}
	for _, info := range ranked[e.config.MaxSessions:] {
		surplus[info.ID] = info.Created
	}
	// One that has signed in again since is no longer among the oldest.
	err = e.endListed(ctx, s.Key.Group, "limit", func(key store.Key, st *State) bool {
		created, ok := surplus[e.ID(key)]
		return ok && created.Equal(st.Created)
	})
	if _, lost := surplus[e.ID(s.Key)]; lost {
		return s.markEnded()
	}
	return unlessUnreadable(err)
}
