// Package nodesession reads the cookie and the record that express-session and
// @fastify/session have in common, wherever the record is stored.
package nodesession

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/url"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/legacy"
	"github.com/coatcheck/coatcheck/secret"
)

// A Cookie is a cookie whose signature is good.
type Cookie struct {
	ID string
	// Express is set if it began with "s:", as express-session's do.
	Express bool
}

// Unsign checks a cookie's value, [s:]ID.SIGNATURE, against each of secrets.
func Unsign(value string, secrets []secret.String) (Cookie, error) {
	text, err := url.PathUnescape(value) // unlike in a query, a plus stays one
	if err != nil {
		return Cookie{}, fmt.Errorf("%w: the cookie has a bad percent escape", legacy.ErrInvalid)
	}
	text, express := strings.CutPrefix(text, "s:")
	dot := strings.LastIndexByte(text, '.')
	if dot <= 0 {
		return Cookie{}, fmt.Errorf("%w: the cookie has no signature", legacy.ErrInvalid)
	}
	id, signature := text[:dot], text[dot+1:]
	for _, key := range secrets {
		mac := hmac.New(sha256.New, []byte(key))
		mac.Write([]byte(id))
		if hmac.Equal([]byte(signature), []byte(base64.RawStdEncoding.EncodeToString(mac.Sum(nil)))) {
			return Cookie{ID: id, Express: express}, nil
		}
	}
	return Cookie{}, fmt.Errorf("%w: no secret gives the cookie's signature", legacy.ErrInvalid)
}

// Session returns the session in the cookie's record, which its store keeps
// until the given time, or for ever if that is zero.
func (c Cookie) Session(record []byte, stored time.Time) (legacy.Session, error) {
	// A struct would also match an app's own member named "Cookie".
	var members map[string]json.RawMessage
	if json.Unmarshal(record, &members) != nil || members == nil {
		return legacy.Session{}, fmt.Errorf("%w: the record is not a JSON object", legacy.ErrInvalid)
	}
	session := legacy.Session{ID: c.ID, Data: record, Expires: stored}
	// express-session renews the store's expiry without rewriting the record's.
	if c.Express || members["cookie"] == nil {
		return session, nil
	}
	var settings struct {
		Expires time.Time `json:"expires"`
	}
	switch err := json.Unmarshal(members["cookie"], &settings); {
	case err != nil:
		return legacy.Session{}, fmt.Errorf("%w: the record's cookie.expires is not a time", legacy.ErrInvalid)
	case settings.Expires.IsZero():
	case !settings.Expires.After(time.Now()):
		return legacy.Session{}, fmt.Errorf("%w: the record's cookie.expires has passed", legacy.ErrExpired)
	case stored.IsZero() || settings.Expires.Before(stored):
		session.Expires = settings.Expires
	}
	return session, nil
}
