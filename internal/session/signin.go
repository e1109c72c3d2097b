package session

import (
	"cmp"
	"context"
	"errors"
	"time"
)

// A SignIn describes the session that a user is to get.
type SignIn struct {
	// User is "" for a new guest.
	User string
	// Lifetime's zero durations come from the configuration.
	Lifetime Lifetime
	// Grant is the user's tokens, if a provider has signed them in.
	Grant []byte
	// Window is the idle time that suits those tokens. It counts only where none is configured.
	Window time.Duration
	// SignOn is the id of the single sign-on that the session is to depend on, if any.
	SignOn string
	// Edit, if not nil, changes the data that comes along, in the same write. It may run again.
	Edit func(*State) error
	// Term, if not nil, takes the place of Lifetime.
	Term *Term
	// Seed, if set, decides the id of a new record.
	Seed string
	// Again says that the session is the user's already. If it has ended, it stays so.
	Again bool
}

// SignIn makes s the user's, under a new credential. The data of a guest or of
// the same user comes along; another user's does not.
func (e *Engine) SignIn(ctx context.Context, c Caller, s *Session, in SignIn) error {
	if err := e.signIn(ctx, c, s, in); err != nil || in.User == "" {
		return err
	}
	return e.endOldest(ctx, s)
}

func (e *Engine) signIn(ctx context.Context, c Caller, s *Session, in SignIn) error {
	// A user whom a provider signed in stays under that provider's rules.
	inheritsGrant := in.Grant == nil && s.Grant != nil && s.User == in.User
	mustBeLive := inheritsGrant || in.Again
	if mustBeLive && s.Status != Live {
		return ErrEnded
	}
	if inheritsGrant && !s.is(fixedWindow) {
		in.Window = s.window
	}
	next, err := e.newUserSession(ctx, c, in)
	if err != nil {
		return err
	}
	if inheritsGrant {
		if err := e.prolong(ctx, s, next.Limit); err != nil {
			return err
		}
	}

	// The same user stays in the same record, so that a revoke-all cannot miss it.
	if s.Status == Live && in.User != "" && s.User == in.User && s.SignOn == in.SignOn {
		err := e.storage.change(ctx, c, s, true, func(st *State) error {
			st.restartAs(next.State)
			return next.applyEdit(st)
		})
		if mustBeLive || !errors.Is(err, ErrEnded) {
			return err
		}
	}
	return e.start(ctx, c, s, next)
}

func (e *Engine) newUserSession(ctx context.Context, c Caller, in SignIn) (next Session, err error) {
	if in.Term != nil {
		in.Lifetime = Lifetime{UntilBrowserCloses: true}
	}
	next = e.newSession(c, in.User, in.Lifetime.or(e.config.Lifetime), in.Window)
	next.Grant, next.SignOn, next.edit = in.Grant, in.SignOn, in.Edit
	if in.SignOn != "" {
		next.Key = e.key(next.Key.Group, in.SignOn)
	}
	if in.Seed != "" {
		next.Key = e.seededKey(c.App(), in.User, in.Seed)
	}
	if in.Seed != "" && in.User == "" {
		next.ticketSeed = guestTicketSeed(in.Seed)
	}
	if err := e.rankFirst(ctx, &next); err != nil {
		return next, err
	}
	if in.Term != nil {
		e.startTerm(&next.State, *in.Term, next.Created)
	}
	err = e.stamp(ctx, &next)
	return next, err
}

// restartAs gives s the user's new sign-in, and leaves it all that it holds.
func (s *State) restartAs(next State) {
	next.ticket, next.retainUntil = s.ticket, s.retainUntil
	next.Data, next.Flashes, next.passes, next.extensions = s.Data, s.Flashes, s.passes, s.extensions
	if next.Grant == nil {
		next.Grant = s.Grant
	}
	next.app = cmp.Or(next.app, s.app)
	*s = next
}

func (s *Session) applyEdit(st *State) error {
	if s.edit == nil {
		return nil
	}
	return s.edit(st)
}
