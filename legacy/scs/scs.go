// Package scs reads the sessions of github.com/alexedwards/scs/v2, through the
// store that the app already has.
//
// Call [Adopter] with the old SessionManager's Store and a mapping. Keep the
// app's calls to gob.Register: a session with a value of an unregistered type
// cannot be decoded, and is not adopted.
//
// An adopted session ends by the old one's deadline. scs's stores do not say how
// much of an idle timeout is left, so coatcheck's own window takes its place.
package scs

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/base64"
	"encoding/gob"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/legacy"
	"github.com/coatcheck/coatcheck/legacy/internal/adoption"
)

const (
	format    = "scs"
	tokenSize = 32
)

// A Store is the reading half of scs.Store. If it also has scs.CtxStore's
// FindCtx, that is called instead.
type Store interface {
	Find(token string) (b []byte, found bool, err error)
}

type contextStore interface {
	FindCtx(ctx context.Context, token string) (b []byte, found bool, err error)
}

// A Codec is the reading half of scs.Codec.
type Codec interface {
	Decode(b []byte) (deadline time.Time, values map[string]any, err error)
}

// Config holds the old SessionManager's settings. Store is required.
type Config struct {
	// Cookie is the cookie's name. The default is "session".
	Cookie string
	Store  Store
	// Codec is needed only if the app replaced scs's gob codec.
	Codec Codec
	// HashTokenInStore is the SessionManager's field of that name.
	HashTokenInStore bool
	// Until, if set, is when adoption stops.
	Until time.Time
}

func (c Config) check() error {
	if c.Store == nil {
		return errors.New(format + ": the old SessionManager's store is missing")
	}
	return nil
}

// Adopter returns an adopter for coatcheck.WithAdopter. The mapping gets the
// session's values as a JSON object, less any that JSON cannot hold.
func Adopter[T any](c Config, mapping legacy.Mapping[T]) (coatcheck.Adopter[T], error) {
	return adoption.FromCookie(adoption.OneCookie{
		Format: format, Cookie: cmp.Or(c.Cookie, "session"), Until: c.Until, Check: c.check, Read: c.Read,
	}, mapping)
}

// Read returns the session that a cookie's value stands for. If there is none,
// the error is [legacy.ErrInvalid] or [legacy.ErrExpired]. Tokens are not
// signed, so one that is well formed and unknown counts as expired.
func (c Config) Read(ctx context.Context, token string) (legacy.Session, error) {
	if err := c.check(); err != nil {
		return legacy.Session{}, err
	}
	if raw, err := base64.RawURLEncoding.DecodeString(token); err != nil || len(raw) != tokenSize {
		return legacy.Session{}, fmt.Errorf("%w: the cookie is not an scs token", legacy.ErrInvalid)
	}
	record, found, err := c.find(ctx, token)
	if err != nil {
		return legacy.Session{}, fmt.Errorf("reading from the old store: %w", err)
	}
	if !found {
		return legacy.Session{}, fmt.Errorf("%w: the store has no record of it", legacy.ErrExpired)
	}
	deadline, values, err := c.decode(record)
	if err != nil {
		return legacy.Session{}, fmt.Errorf("%w: the record does not decode: is one of its types not registered with gob?", legacy.ErrInvalid)
	}
	if !deadline.After(time.Now()) {
		return legacy.Session{}, fmt.Errorf("%w: its deadline has passed", legacy.ErrExpired)
	}
	remembered, _ := values["__rememberMe"].(bool) // as scs's RememberMe stores it
	// In a SQL column that ignores case, every casing of a token finds the
	// session. All must have one id, or logout would not be final.
	return legacy.Session{ID: strings.ToLower(token), Data: toJSON(values), Expires: deadline, Remembered: remembered}, nil
}

func (c Config) find(ctx context.Context, token string) (record []byte, found bool, err error) {
	if c.HashTokenInStore {
		hash := sha256.Sum256([]byte(token))
		token = base64.RawURLEncoding.EncodeToString(hash[:])
	}
	if store, ok := c.Store.(contextStore); ok {
		return store.FindCtx(ctx, token)
	}
	return c.Store.Find(token)
}

func (c Config) decode(record []byte) (deadline time.Time, values map[string]any, err error) {
	if c.Codec != nil {
		return c.Codec.Decode(record)
	}
	var session struct {
		Deadline time.Time
		Values   map[string]any
	}
	session.Values = map[string]any{} // or gob would make one of whatever size a damaged record claims
	err = gob.NewDecoder(bytes.NewReader(record)).Decode(&session)
	return session.Deadline, session.Values, err
}

func toJSON(values map[string]any) json.RawMessage {
	members := map[string]json.RawMessage{}
	for name, value := range values {
		if encoded, err := json.Marshal(value); err == nil {
			members[name] = encoded
		}
	}
	data, _ := json.Marshal(members) // each member is valid JSON
	return data
}
