package coatcheck

import (
	"context"
	"net/http"
	"time"

	"github.com/coatcheck/coatcheck/internal/middleware"
	"github.com/coatcheck/coatcheck/secret"
)

// An Option is a part of the set-up that depends on the session's type:
// [WithBackup], [WithAdopter] or [WithMigration].
type Option[T any] struct{ inner middleware.Option[T] }

// WithMigration says what becomes of data that no longer decodes, as after a
// field has changed its type. Migrate gets the stored bytes, and returns the
// value to go on with: the zero T resets the data. That is stored by the next
// [Sessions.Update]. An error is returned to the caller, with [ErrUndecodable].
//
// During a rolling deploy, an old replica may meet a new one's data too.
func WithMigration[T any](migrate func(ctx context.Context, stored []byte) (T, error)) Option[T] {
	return Option[T]{middleware.WithMigration(migrate)}
}

// A Backup is a second, sealed cookie from which a session is rebuilt when the
// store has lost it. It never undoes a logout, a revocation or a timeout,
// unless the store loses its record of the logout, revocation or new cookie too.
type Backup[T any] struct {
	// Keep returns the part of the data to back up, which must encode to at
	// most 2,000 bytes. Nil keeps only who is signed in.
	Keep func(T) T
	// Check, if set, is asked before a session is rebuilt. False leaves the
	// visitor a guest, and an error makes the request a 503.
	Check func(ctx context.Context, user string, kept T) (bool, error)
	// Lifetime is how long a backup counts after it was last issued, which is
	// whenever the session is written. The default is as long as the session.
	Lifetime time.Duration
}

// WithBackup gives stored sessions a backup cookie. Package login refuses such
// sessions, since tokens never go into a cookie.
func WithBackup[T any](b Backup[T]) Option[T] {
	return Option[T]{middleware.WithBackup(middleware.Backup[T](b))}
}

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
	// Remembered marks a session whose user asked to stay signed in. Ours then
	// lasts until Expires, however idle it is.
	Remembered bool
}

// WithAdopter moves another system's sessions over on first sight, so that
// nobody is signed out by the move. It needs stored sessions. Several adopters
// are asked in order.
func WithAdopter[T any](adopt Adopter[T]) Option[T] {
	if adopt == nil {
		return Option[T]{middleware.WithAdopter[T](nil)}
	}
	return Option[T]{middleware.WithAdopter(func(r *http.Request) (*middleware.Adopted[T], error) {
		old, err := adopt(r)
		return (*middleware.Adopted[T])(old), err
	})}
}
