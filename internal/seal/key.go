// Package seal is all of coatcheck's cryptography: it derives subkeys, signs
// cookies, and owns the layout of sealed values. Package keyring is its public face.
package seal

import (
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"hash"
	"sync"
)

// KeySize is the size of a root key and of a data key.
const KeySize = 32

// A Purpose selects a subkey, so that nothing made for one use passes for another.
type Purpose int

// The purposes.
const (
	Records Purpose = iota
	Cookies
	signatures
	purposes
)

// A KeyID is a root key's fingerprint. It is not secret.
type KeyID [8]byte

func (id KeyID) String() string { return hex.EncodeToString(id[:]) }

// A Key is a root key's id and subkeys. The root key itself is not kept, and
// the subkeys live in closures, where printing a Key cannot reach them.
type Key struct {
	id   KeyID
	macs [purposes]*sync.Pool // of *mac
}

// A mac is a keyed HMAC state with room to work in. Reusing it saves two
// SHA-256 blocks and every allocation.
type mac struct {
	hash.Hash
	sum     [sha256.Size]byte
	scratch []byte
	// recent is shared by a subkey's states. It is nil for a data key, of which nothing may stay.
	recent *recent
}

// NewKey derives a Key from a root key.
func NewKey(root [KeySize]byte) *Key {
	k := new(Key)
	copy(k.id[:], derive(root[:], "key id"))
	for purpose, label := range [purposes]string{Records: "records", Cookies: "cookies", signatures: "signatures"} {
		subkey, ciphers := derive(root[:], label), new(recent)
		k.macs[purpose] = &sync.Pool{New: func() any { return newMAC(subkey, ciphers) }}
	}
	return k
}

// RootFromText turns a text secret into a root key. It does not stretch: the
// text must be random, not a password.
func RootFromText(text string) [KeySize]byte {
	return [KeySize]byte(derive([]byte(text), "text secret"))
}

func derive(secret []byte, label string) []byte {
	out, err := hkdf.Key(sha256.New, secret, nil, "coatcheck v1 "+label, KeySize)
	if err != nil {
		panic(err) // HKDF refuses only lengths, and these are fixed
	}
	return out
}

func newMAC(key []byte, r *recent) *mac { return &mac{Hash: hmac.New(sha256.New, key), recent: r} }

// of returns the HMAC of data, which is valid until m is used again.
func (m *mac) of(data []byte) []byte {
	m.Reset()
	m.Write(data)
	return m.Sum(m.sum[:0])
}

func (k *Key) borrow(p Purpose) *mac {
	return k.macs[p].Get().(*mac)
}

// ID returns the key's fingerprint.
func (k *Key) ID() KeyID { return k.id }

// Sign returns the HMAC-SHA256 of message within a context, which has no NUL.
func (k *Key) Sign(context, message string) [sha256.Size]byte {
	m := k.borrow(signatures)
	defer k.macs[signatures].Put(m)
	m.scratch = append(append(append(m.scratch[:0], context...), 0), message...)
	return [sha256.Size]byte(m.of(m.scratch))
}
