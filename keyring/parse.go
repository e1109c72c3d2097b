package keyring

import (
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"

	"github.com/coatcheck/coatcheck/internal/seal"
	"github.com/coatcheck/coatcheck/internal/seal/keylist"
)

// Parse reads a list of keys, the sealing key first. Keys are separated by
// commas or white space; each is as [ParseKey] describes. It reads a key file
// too: a byte order mark, quotes, blank lines and # comments are skipped.
// An error never quotes a key.
func Parse(list string) (*Keyring, error) {
	texts, err := keylist.Split(list)
	if err != nil {
		return nil, err
	}
	keys := make([]Key, len(texts))
	for i, text := range texts {
		keys[i], err = ParseKey(text)
		if err != nil {
			return nil, fmt.Errorf("key %d of %d: %w", i+1, len(texts), err)
		}
	}
	return New(keys...)
}

// ParseKey reads 32 bytes written in hex or in either base64 alphabet, padded
// or not. All of these spellings give the same key.
func ParseKey(text string) (Key, error) {
	text = strings.TrimSpace(text)
	if strings.HasPrefix(text, keylist.KMSPrefix) {
		return Key{}, errors.New("it is wrapped by AWS KMS: open it with package awskms")
	}
	root, err := hex.DecodeString(text)
	if err != nil {
		standard := strings.NewReplacer("-", "+", "_", "/").Replace(strings.TrimRight(text, "="))
		root, err = base64.RawStdEncoding.DecodeString(standard)
	}
	defer clear(root)
	if err != nil || len(root) != seal.KeySize {
		return Key{}, fmt.Errorf(`it has %d characters that are not %d bytes in hex or base64: make a key with "coatcheck keys new"`,
			len(text), seal.KeySize)
	}
	return KeyFromBytes(root)
}
