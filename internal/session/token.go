package session

import (
	"strings"

	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/seal"
	"github.com/coatcheck/coatcheck/store"
)

// A Token is the credential of a session that a program holds: a prefix that names
// its kind, and a ticket. The ticket's HMAC covers the kind, so no token passes
// for one of another kind, or for a cookie.
type Token struct {
	Kind   TokenKind
	ticket ticket
}

// A TokenKind is the prefix of a token.
type TokenKind string

// ParseToken reports whether text has the form of a token of the given kind.
func ParseToken(kind TokenKind, text string) (Token, bool) {
	rest, ok := strings.CutPrefix(text, string(kind))
	if !ok || !wellFormed(rest) {
		return Token{}, false
	}
	return Token{kind, ticket(rest)}, true
}

// Reveal returns the token as its holder gets it.
func (t Token) Reveal() string { return string(t.Kind) + string(t.ticket) }

// Digest returns what may be stored of the token.
func (t Token) Digest() Digest { return t.ticket.digest() }

// KeyOfToken returns where the token's session is.
func (e *Engine) KeyOfToken(t Token) store.Key { return e.ticketKey(t.ticket) }

// signingContext has a space, which no cookie's name can have.
func (e *Engine) signingContext(kind TokenKind) string { return e.config.Name + " " + string(kind) }

// Signers returns the keys that tokens may be signed with. New ones get the first.
func (e *Engine) Signers() ([]*seal.Key, error) {
	keys, err := e.config.Ring.Keys()
	if err != nil {
		return nil, record.Unavailable(err)
	}
	return keys, nil
}

// MintToken returns a token for the session at key: a random one, or the one that seed stands for.
func (e *Engine) MintToken(signer *seal.Key, kind TokenKind, key store.Key, seed string) Token {
	return Token{kind, e.mintFor(e.signingContext(kind), signer, key, seed)}
}
