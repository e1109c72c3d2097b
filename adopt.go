package coatcheck

import (
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/secret"
)

// An Adopter finds the session that another system gave a request. It returns
// nil if there is none that is valid, and an error only if it cannot tell,
// which makes the request a 503. The packages under legacy make adopters for
// known formats.
//
// It is asked on each request that has no session of ours, so it should return
// at once if the other system's cookie is missing.
type Adopter[T any] func(r *http.Request) (*Adopted[T], error)

// Adopted is another system's session.
type Adopted[T any] struct {
	// ID is the old session's id, with the format's name in front. Every
	// spelling of the old cookie must give the same ID: it is what keeps an
	// ended session from being adopted again.
	ID string
	// User is who is signed in, or "" for a guest.
	User string
	Data T
	// Expires is when the old session ends, and so the latest that ours does.
	// Zero means that the old system would keep it for ever.
	Expires time.Time
	// Login is the session's OAuth grant, from login.Adopt, or empty.
	Login secret.String
}

// An adopter is an Adopter whose data is encoded.
type adopter = Adopter[[]byte]

// WithAdopter moves another system's sessions over on first sight, so that
// nobody is signed out by the move. It needs stored sessions. Several adopters
// are asked in order.
func WithAdopter[T any](adopt Adopter[T]) Option[T] {
	return Option[T]{func(s *Sessions[T]) error {
		// An old cookie would pass by a bearer's lack of CSRF defence, and outlive a sign-on.
		if s.config.InCookie || s.config.Bearer || s.config.SignOn != nil || adopt == nil {
			return errors.New("coatcheck: WithAdopter needs an adopter, and none of InCookie, Bearer and SignOn")
		}
		s.adopters = append(s.adopters, func(r *http.Request) (*Adopted[[]byte], error) {
			old, err := adopt(r)
			if err != nil {
				return nil, record.Unavailable(fmt.Errorf("reading an old session: %w", err))
			}
			if old == nil {
				return nil, nil
			}
			if old.ID == "" || len(old.User) > maxUserLength {
				return nil, fmt.Errorf("coatcheck: an adopted session needs an ID, and a user of at most %d bytes", maxUserLength)
			}
			data, err := s.encode(&old.Data)
			return &Adopted[[]byte]{old.ID, old.User, data, old.Expires, old.Login}, err
		})
		return nil
	}}
}

func (v *visit) adopt(s *session) error {
	for _, find := range v.m.adopters {
		old, err := find(&v.request)
		if err == nil && old != nil && (old.Expires.IsZero() || old.Expires.After(v.m.clock.Now())) {
			err = v.adoptOne(s, old)
		}
		if errors.Is(err, ErrTooLarge) {
			v.m.emit(v, event.Event{Kind: event.Warning, Reason: "adoption", Err: err})
			continue
		}
		if err != nil || s.status != absent {
			return err
		}
	}
	return nil
}

func (v *visit) adoptOne(s *session, old *Adopted[[]byte]) error {
	m := v.m
	next := v.newSession(old.User, m.config.Lifetime, 0)
	if next.data = old.Data; old.Login != "" {
		next.attachment = []byte(old.Login)
	}
	group := next.key.Group
	if old.User == "" {
		group = m.table.Hash("adopted guest", old.ID)
		next.set(probation, false)
		next.idle = next.created.Add(next.window)
	}
	next.key = m.key(group, m.table.Hash("adopted", old.ID))
	next.keep = next.created.Add(longestLife)
	if !old.Expires.IsZero() {
		next.keep = earlier(next.keep, later(next.limit, old.Expires))
		next.limit = earlier(next.limit, old.Expires)
	}

	// The ticket is derived from the old id, so parallel requests are all
	// admitted. Replicas in a rotation may have derived it with another key.
	keys, err := m.ring.Keys()
	if err != nil {
		return record.Unavailable(err)
	}
	for _, signer := range keys {
		next.cookie = m.mintWith(signer, next.key, "adopted "+old.ID)
		next.held = next.cookie.digest()
		err := v.revive(s, next, event.SessionAdopted, func() (bool, error) { return true, nil })
		if err != nil || s.status != absent {
			return err
		}
	}
	return nil
}
