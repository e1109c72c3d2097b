package session

import (
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/base64"
	"errors"
	"strings"

	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/seal"
	"github.com/coatcheck/coatcheck/store"
)

// A ticket is the cookie of a stored session. Its fields are unpadded base64url:
//
//	1.key id.group.session id.secret.HMAC
//
// The record holds the ticket's hash, and that is what admits it. The HMAC
// only spares the store from forgeries, so a ticket outlives the key that
// signed it and is never signed again.
type ticket string

const (
	ticketPrefix = "1."
	keyIDAt      = len(ticketPrefix)
	groupAt      = keyIDAt + 11 + 1
	idAt         = groupAt + record.IDLength + 1
	secretAt     = idAt + record.IDLength + 1
	macAt        = secretAt + 43 + 1
	ticketLength = macAt + 43
)

// A Digest is the hash of a ticket. The zero digest matches nothing.
type Digest [sha256.Size]byte

// Matches compares in constant time.
func (d *Digest) Matches(other Digest) bool {
	return *d != Digest{} && subtle.ConstantTimeCompare(d[:], other[:]) == 1
}

// Bytes returns nothing for the zero digest.
func (d *Digest) Bytes() []byte {
	if *d == (Digest{}) {
		return nil
	}
	return d[:]
}

func (t ticket) digest() Digest {
	var text [ticketLength]byte
	return sha256.Sum256(text[:copy(text[:], t)])
}

// ticketKey returns where the record of a well-formed ticket is.
func (e *Engine) ticketKey(t ticket) store.Key {
	return e.key(string(t[groupAt:idAt-1]), string(t[idAt:secretAt-1]))
}

// mint returns a new ticket for the session at key. With a seed, the ticket's
// secret is derived from it, so that parallel requests mint the same ticket.
func (e *Engine) mint(key store.Key, seed string) (ticket, error) {
	signer, err := e.config.Ring.First()
	if err != nil {
		return "", record.Unavailable(err)
	}
	return e.mintWith(signer, key, seed), nil
}

func (e *Engine) mintWith(signer *seal.Key, key store.Key, seed string) ticket {
	return e.mintFor(e.config.Name, signer, key, seed)
}

// mintFor returns a ticket that is genuine only in the given signing context.
func (e *Engine) mintFor(context string, signer *seal.Key, key store.Key, seed string) ticket {
	var secret [sha256.Size]byte
	if seed == "" {
		rand.Read(secret[:])
	} else {
		secret = signer.Sign("seed "+context, seed)
	}
	encode := base64.RawURLEncoding.EncodeToString
	keyID := signer.ID()
	signed := ticketPrefix + encode(keyID[:]) + "." + key.Group + "." + e.ID(key) + "." + encode(secret[:]) + "."
	mac := signer.Sign(context, signed)
	return ticket(signed + encode(mac[:]))
}

// A verdict is what can be told of a cookie without the store.
type verdict int

const (
	forged verdict = iota
	genuine
	unknownKey
)

func (e *Engine) inspect(context, value string) (verdict, error) {
	if !wellFormed(value) {
		return forged, nil
	}
	var keyID seal.KeyID
	if _, err := base64.RawURLEncoding.Decode(keyID[:], []byte(value[keyIDAt:groupAt-1])); err != nil {
		return forged, nil //nolint:nilerr // a forgery is an answer, not a failure
	}
	signer, err := e.config.Ring.Find(keyID)
	if errors.Is(err, seal.ErrUnknownKey) {
		return unknownKey, nil
	}
	if err != nil {
		return forged, record.Unavailable(err)
	}
	mac := signer.Sign(context, value[:macAt])
	var want, got [ticketLength - macAt]byte
	base64.RawURLEncoding.Encode(want[:], mac[:])
	copy(got[:], value[macAt:])
	if subtle.ConstantTimeCompare(want[:], got[:]) != 1 {
		return forged, nil
	}
	return genuine, nil
}

// wellFormed checks what is used before the HMAC or the hash vouches for it.
func wellFormed(value string) bool {
	return len(value) == ticketLength && strings.HasPrefix(value, ticketPrefix) &&
		isID(value[groupAt:idAt-1]) && isID(value[idAt:secretAt-1])
}

// IsTicket tells a ticket, even a damaged one, from an app's cookie of the same name.
func IsTicket(value string) bool { return strings.HasPrefix(value, ticketPrefix) }

// isID reports whether s can be a group or a session's id.
func isID(s string) bool {
	for _, c := range []byte(s) {
		switch {
		case 'a' <= c && c <= 'z', 'A' <= c && c <= 'Z', '0' <= c && c <= '9', c == '-', c == '_':
		default:
			return false
		}
	}
	return len(s) == record.IDLength
}
