package seal

import (
	"crypto/cipher"
	"encoding/binary"
	"sync/atomic"
)

// recent keeps the ciphers of values that were lately sealed or opened. A page
// and its assets bring one session many times, and deriving its cipher costs
// more than using it.
//
// It holds no plaintext, and only what the subkey beside it can derive. Every
// tag is still checked, and no cipher from here ever seals.
type recent [1024]atomic.Pointer[recentCipher]

type recentCipher struct {
	salt [saltSize]byte
	aead cipher.AEAD
}

func (r *recent) slot(salt []byte) *atomic.Pointer[recentCipher] {
	return &r[int(binary.LittleEndian.Uint16(salt))%len(r)]
}

// get returns nil for a salt that is not there. A nil r has none.
func (r *recent) get(salt []byte) cipher.AEAD {
	if r == nil {
		return nil
	}
	if c := r.slot(salt).Load(); c != nil && c.salt == [saltSize]byte(salt) {
		return c.aead
	}
	return nil
}

func (r *recent) put(salt []byte, aead cipher.AEAD) {
	if r != nil {
		r.slot(salt).Store(&recentCipher{[saltSize]byte(salt), aead})
	}
}
