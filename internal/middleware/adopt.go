package middleware

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"net/http"
	"time"

	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/secret"
)

// An Adopter finds the session that another system gave a request.
type Adopter[T any] func(r *http.Request) (*Adopted[T], error)

// Adopted is the root package's, which documents it.
type Adopted[T any] struct {
	ID         string
	User       string
	Data       T
	Expires    time.Time
	Login      secret.String
	Remembered bool
}

// Adopters are several, whose data is encoded.
type Adopters []func(*http.Request) (*session.Foreign, error)

// Find yields each session of another system that r has a cookie for.
func (list Adopters) Find(r *http.Request) iter.Seq2[*session.Foreign, error] {
	return func(yield func(*session.Foreign, error) bool) {
		for _, find := range list {
			old, err := find(r)
			found := old != nil || err != nil
			if found && !yield(old, err) {
				return
			}
		}
	}
}

// WithAdopter moves another system's sessions over on first sight, so that nobody is signed out by the move.
func WithAdopter[T any](adopt Adopter[T]) Option[T] {
	return func(s *Sessions[T]) error {
		// An old cookie would pass by a bearer's lack of CSRF defence, and outlive a sign-on.
		if !s.config.hasTicketCookie() || adopt == nil {
			return errors.New("coatcheck: WithAdopter needs an adopter, and none of InCookie, Bearer and SignOn")
		}
		s.adopters = append(s.adopters, adopt.Encoded(func(data *T) ([]byte, error) { return s.encode(data, nil) }))
		return nil
	}
}

// Encoded returns adopt as one of [Adopters].
func (adopt Adopter[T]) Encoded(encode func(*T) ([]byte, error)) func(*http.Request) (*session.Foreign, error) {
	return func(r *http.Request) (*session.Foreign, error) {
		old, err := adopt(r)
		if err != nil {
			return nil, record.Unavailable(fmt.Errorf("reading an old session: %w", err))
		}
		if old == nil {
			return nil, nil
		}
		if old.ID == "" || len(old.User) > session.MaxUserLength {
			return nil, fmt.Errorf("coatcheck: an adopted session needs an ID, and a user of at most %d bytes", session.MaxUserLength)
		}
		foreign := &session.Foreign{ID: old.ID, User: old.User, Expires: old.Expires, Remembered: old.Remembered}
		if old.Login != "" {
			foreign.Grant = []byte(old.Login)
		}
		foreign.Data, err = encode(&old.Data)
		return foreign, err
	}
}

// App implements [session.Caller].
func (*request) App() session.App { return session.App{} }

// Foreign implements [session.Visitor].
func (r *request) Foreign(ctx context.Context) iter.Seq2[*session.Foreign, error] {
	if r.m.adopters == nil {
		return nil
	}
	return r.m.adopters.Find(r.http.WithContext(ctx))
}
