package seal

import (
	"context"
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
)

// A sealed value is a header, then an AES-256-GCM ciphertext and its tag.
//
//	under a root key:  0x01 | key id (8)               | salt (24)
//	under a data key:  0x02 | length (2) | wrapped key | salt (24)
//
// The AES key is HMAC-SHA256(subkey or data key, salt). It seals one value, so
// the nonce can be zero and no key wears out. The associated data is the
// header and the value's [Place].
const (
	formatRootKey = 1
	formatDataKey = 2

	saltSize       = 24
	tagSize        = 16
	rootHeaderSize = 1 + len(KeyID{}) + saltSize
	nonce          = "\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00"
)

var (
	// ErrUnknownKey means that the value may be sound, but that we lack its key.
	ErrUnknownKey = errors.New("sealed with a key that is not in the keyring")
	// ErrUnknownFormat means that the value may be sound, but is from a later release.
	ErrUnknownFormat = errors.New("stored in a format that this release does not know")
	// ErrCorrupt means that we have the value's key, and the value fails its check.
	ErrCorrupt = errors.New("fails its integrity check")
)

// A Place is where a value belongs: a record's group and name, or a cookie's
// kind and name. The value opens nowhere else. The first part has no slash.
type Place [2]string

func (p Place) String() string { return p[0] + "/" + p[1] }

// A Header is what a sealed value says of itself before it is opened.
type Header struct {
	KeyID KeyID
	// DataKey is the wrapped data key, or nil under a root key.
	DataKey []byte
	size    int
}

// ParseHeader reads the header of a sealed value.
func ParseHeader(sealed []byte) (Header, error) {
	if len(sealed) >= rootHeaderSize && sealed[0] == formatRootKey {
		return Header{KeyID: KeyID(sealed[1:]), size: rootHeaderSize}, nil
	}
	if len(sealed) >= 3 && sealed[0] == formatDataKey {
		end := 3 + int(binary.BigEndian.Uint16(sealed[1:]))
		if len(sealed) >= end+saltSize {
			return Header{DataKey: sealed[3:end], size: end + saltSize}, nil
		}
	}
	return Header{}, ErrUnknownFormat
}

// Seal encrypts the parts of plain, joined, under the first root key.
func (r *Ring) Seal(p Purpose, at Place, plain ...[]byte) ([]byte, error) {
	k, err := r.First()
	if err != nil {
		return nil, err
	}
	m := k.borrow(p)
	defer k.macs[p].Put(m)
	out := append(make([]byte, 0, rootHeaderSize+sizeOf(plain)+tagSize), formatRootKey)
	return m.seal(append(out, k.id[:]...), at, plain), nil
}

// Open decrypts what [Ring.Seal] made.
func (r *Ring) Open(p Purpose, at Place, sealed []byte) ([]byte, error) {
	h, err := ParseHeader(sealed)
	if err != nil {
		return nil, err
	}
	if h.DataKey != nil {
		return nil, ErrUnknownKey
	}
	k, err := r.Find(h.KeyID)
	if err != nil {
		return nil, err
	}
	m := k.borrow(p)
	defer k.macs[p].Put(m)
	return m.open(h, at, sealed)
}

// SealRecord encrypts a record. In strict mode it keeps the wrapped data key
// that the record had, or makes one if that is nil.
func (r *Ring) SealRecord(ctx context.Context, at Place, wrapped []byte, plain ...[]byte) ([]byte, error) {
	if !r.strict {
		return r.Seal(Records, at, plain...)
	}
	var key []byte
	var err error
	if wrapped == nil {
		key, wrapped, err = r.dataKeys.NewDataKey(ctx, at.String())
	} else {
		key, err = r.dataKeys.UnwrapDataKey(ctx, at.String(), wrapped)
	}
	m, err := dataKeyMAC(key, err)
	if err != nil {
		return nil, err
	}
	size := len(wrapped)
	if size == 0 || size > math.MaxUint16 {
		return nil, fmt.Errorf("data key: its wrapped form has %d bytes", size)
	}
	out := append(make([]byte, 0, 3+size+saltSize+sizeOf(plain)+tagSize), formatDataKey)
	out = binary.BigEndian.AppendUint16(out, uint16(size))
	return m.seal(append(out, wrapped...), at, plain), nil
}

// OpenRecord decrypts what [Ring.SealRecord] made.
func (r *Ring) OpenRecord(ctx context.Context, at Place, sealed []byte) ([]byte, error) {
	h, err := ParseHeader(sealed)
	if err != nil || h.DataKey == nil || r.dataKeys == nil {
		return r.Open(Records, at, sealed)
	}
	m, err := dataKeyMAC(r.dataKeys.UnwrapDataKey(ctx, at.String(), h.DataKey))
	if err != nil {
		return nil, err
	}
	return m.open(h, at, sealed)
}

// dataKeyMAC takes a key service's answer, and wipes the key in it.
func dataKeyMAC(key []byte, err error) (*mac, error) {
	defer clear(key)
	if err != nil {
		return nil, fmt.Errorf("data key: %w", err)
	}
	if len(key) != KeySize {
		return nil, fmt.Errorf("data key: it has %d bytes, not %d", len(key), KeySize)
	}
	return newMAC(key, nil), nil
}

// seal finishes the header in out with a salt, and appends the ciphertext.
func (m *mac) seal(out []byte, at Place, plain [][]byte) []byte {
	out = out[:len(out)+saltSize]
	salt := out[len(out)-saltSize:]
	rand.Read(salt)
	aead := m.cipher(salt)
	m.recent.put(salt, aead)
	zero, associated := m.bind(out, at)
	joined := out[len(out):]
	for _, part := range plain {
		joined = append(joined, part...)
	}
	return aead.Seal(out, zero, joined, associated)
}

func sizeOf(parts [][]byte) (size int) {
	for _, part := range parts {
		size += len(part)
	}
	return size
}

func (m *mac) open(h Header, at Place, sealed []byte) ([]byte, error) {
	salt := sealed[h.size-saltSize : h.size]
	aead := m.recent.get(salt)
	known := aead != nil
	if !known {
		aead = m.cipher(salt)
	}
	zero, associated := m.bind(sealed[:h.size], at)
	plain, err := aead.Open(nil, zero, sealed[h.size:], associated)
	if err != nil {
		return nil, ErrCorrupt
	}
	if !known {
		m.recent.put(salt, aead)
	}
	return plain, nil
}

func (m *mac) cipher(salt []byte) (aead cipher.AEAD) {
	key := m.of(salt)
	defer clear(key)
	block, err := aes.NewCipher(key)
	if err == nil {
		aead, err = cipher.NewGCM(block)
	}
	if err != nil {
		panic(err) // only a wrong key size fails, and the size is fixed
	}
	return aead
}

// bind returns the nonce and the associated data, which are valid until m is used again.
func (m *mac) bind(header []byte, at Place) (zero, associated []byte) {
	b := append(append(m.scratch[:0], nonce...), header...)
	m.scratch = append(append(append(b, at[0]...), '/'), at[1]...)
	return m.scratch[:len(nonce)], m.scratch[len(nonce):]
}
