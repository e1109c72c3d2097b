package galette

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha1" //nolint:gosec // the format's own choice
	"crypto/subtle"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"net/url"
	"strings"

	"go.mongodb.org/mongo-driver/v2/bson"

	"github.com/coatcheck/coatcheck/secret"
)

const (
	nonceSize, keySize = 6, 32
	// maxValueSize is twice what a browser keeps.
	maxValueSize = 8 << 10
)

type cookie struct{ nonce, iv, ciphertext []byte }

func splitName(name string) (prefix string, nonce []byte, ok bool) {
	dot := len(name) - hex.EncodedLen(nonceSize) - 1
	if dot < 0 || name[dot] != '.' {
		return "", nil, false
	}
	nonce, err := hex.DecodeString(name[dot+1:])
	return name[:dot], nonce, err == nil
}

func parseCookie(name, value string) (cookie, bool) {
	_, nonce, ok := splitName(name)
	text, err := url.PathUnescape(value)
	if !ok || err != nil || len(text) > maxValueSize {
		return cookie{}, false
	}
	// This is not base64url.
	blob, err := base64.StdEncoding.DecodeString(strings.NewReplacer(".", "+", "_", "/", "-", "=").Replace(text))
	if err != nil || len(blob) < 2*aes.BlockSize || len(blob)%aes.BlockSize != 0 {
		return cookie{}, false
	}
	return cookie{nonce: nonce, iv: blob[:aes.BlockSize], ciphertext: blob[aes.BlockSize:]}, true
}

// id names a cookie that has no id of its own. The nonce is only a time, which
// two visitors can share. The last block tells them apart and, unlike the IV,
// cannot be altered at will.
func (c cookie) id() string {
	return hex.EncodeToString(c.nonce) + hex.EncodeToString(c.ciphertext[len(c.ciphertext)-aes.BlockSize:])
}

// decrypt returns the plaintext's document, and whether the rest is padding.
// The document's own length says where that starts, and the caller parses it
// either way, so bad padding takes no shorter path than good.
func (c cookie) decrypt(s secret.String) (document bson.Raw, padded bool) {
	key, err := hkdf.Key(sha1.New, c.nonce, decodeSecret(s), "", keySize) // the secret is the salt
	if err != nil {
		return nil, false
	}
	block, _ := aes.NewCipher(key) // the size is right
	plain := make([]byte, len(c.ciphertext))
	cipher.NewCBCDecrypter(block, c.iv).CryptBlocks(plain, c.ciphertext)

	padding := int64(len(plain)) - int64(binary.LittleEndian.Uint32(plain))
	if padding < 1 || padding > aes.BlockSize {
		return nil, false
	}
	end, good := len(plain)-int(padding), 1
	for _, b := range plain[end:] {
		good &= subtle.ConstantTimeByteEq(b, byte(padding))
	}
	return plain[:end], good == 1
}

// decodeSecret reads any text as base64, as Node's Buffer.from does: up to the
// first '=', in either alphabet, skipping other characters and leftover bits.
func decodeSecret(s secret.String) []byte {
	text, _, _ := strings.Cut(s.Reveal(), "=")
	text = strings.Map(func(r rune) rune {
		switch {
		case r == '-':
			return '+'
		case r == '_':
			return '/'
		case r == '+', r == '/', '0' <= r && r <= '9', 'a' <= r && r <= 'z', 'A' <= r && r <= 'Z':
			return r
		}
		return -1
	}, text)
	if len(text)%4 == 1 {
		text = text[:len(text)-1]
	}
	decoded, _ := base64.RawStdEncoding.DecodeString(text) // nothing invalid is left
	return decoded
}
