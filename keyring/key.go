package keyring

import (
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"unicode/utf8"

	"github.com/coatcheck/coatcheck/internal/seal"
	"github.com/coatcheck/coatcheck/secret"
)

// minTextLength is the length of the shortest text secret.
const minTextLength = 32

// A Key is a 256-bit root key. It prints as its fingerprint, and cannot be
// turned back into the bytes that it was made from.
type Key struct{ key *seal.Key }

// Generate returns a new random key, in a form that [Parse] reads.
func Generate() secret.String {
	var root [seal.KeySize]byte
	rand.Read(root[:])
	return secret.String(base64.StdEncoding.EncodeToString(root[:]))
}

// KeyFromBytes makes a key from 32 random bytes. It keeps no reference to them.
func KeyFromBytes(root []byte) (Key, error) {
	if len(root) != seal.KeySize {
		return Key{}, fmt.Errorf("a key has %d bytes, and this has %d", seal.KeySize, len(root))
	}
	return Key{seal.NewKey([seal.KeySize]byte(root))}, nil
}

// KeyFromText makes a key from a random text secret of 32 characters or more,
// such as another system's session secret. It is not for passwords.
func KeyFromText(text secret.String) (Key, error) {
	if n := utf8.RuneCountInString(text.Reveal()); n < minTextLength {
		return Key{}, fmt.Errorf("a text secret needs %d characters or more, and this has %d", minTextLength, n)
	}
	return Key{seal.NewKey(seal.RootFromText(text.Reveal()))}, nil
}

// ID returns the key's fingerprint, which is safe to show.
func (k Key) ID() string {
	if k.key == nil {
		return ""
	}
	return k.key.ID().String()
}

// String returns the key's fingerprint.
func (k Key) String() string { return k.ID() }
