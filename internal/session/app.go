package session

import (
	"context"
	"crypto/sha256"
	"encoding/base64"
	"slices"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/store"
)

// An App is one of those that keep sessions through the session API. Each has users
// of its own, so the shop's user 1 must not be let in as the staff app's.
//
// The zero App is a program that holds the keys itself. Every session counts for it,
// and its sessions count for every app, as do those from before apps had names.
type App struct {
	Name string
	// HasNeighbours is whether its server has other apps. A release that knows nothing of apps must then refuse its sessions.
	HasNeighbours bool
}

// CountsFor reports whether an app may use the session.
func (s *State) CountsFor(app App) bool {
	return app.Name == "" || s.app.Name == "" || s.app.Name == app.Name
}

// RevokeFor is [Engine.RevokeAll] for an app, which may end only what counts for it.
func (e *Engine) RevokeFor(ctx context.Context, app App, user string) error {
	counts := func(_ store.Key, s *State) bool { return s.CountsFor(app) }
	if _, err := e.endGroup(context.WithoutCancel(ctx), e.group(user), "everywhere", counts); err != nil {
		return err
	}
	e.Emit(ctx, event.Event{Kind: event.SignOutEverywhere, User: user})
	return nil
}

// seededKey returns where a new session goes whose id its app has worked out from a seed.
// The id is a hash, so that no seed can be chosen to reach a session that exists.
// A guest's group comes from the seed too, so that parallel first requests meet in one record.
func (e *Engine) seededKey(app App, user, seed string) store.Key {
	hash := sha256.Sum256([]byte(seed))
	id := base64.RawURLEncoding.EncodeToString(hash[:16])
	if user == "" {
		return e.key(e.table.Hash("seeded guest", seed+" "+app.Name), id)
	}
	return e.key(e.group(user), id)
}

// guestTicketSeed is what the ticket of a guest's session from a seed is derived from.
func guestTicketSeed(seed string) string { return "guest " + seed }

// FindSeeded sets s to the guest's session that a seed has made, if its first ticket still counts.
// The response that had that ticket may have been lost, or be still on its way.
func (e *Engine) FindSeeded(ctx context.Context, c Caller, s *Session, seed string) error {
	t, err := e.mint(e.seededKey(c.App(), "", seed), guestTicketSeed(seed))
	if err != nil {
		return err
	}
	var found Session
	if _, err := e.storage.load(ctx, c, &found, []string{string(t)}); err != nil || found.Status != Live {
		return err
	}
	*s = found
	s.Pending |= NewCredential
	return nil
}

// NamesSessionOf reports whether one of the credentials has the form of a ticket to the user's
// session with this id. It reads nothing, so it can tell that of a session which has ended.
func (e *Engine) NamesSessionOf(credentials []string, user, id string) bool {
	key := e.key(e.group(user), id)
	return slices.ContainsFunc(credentials, func(value string) bool { return wellFormed(value) && e.ticketKey(ticket(value)) == key })
}
