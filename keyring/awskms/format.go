package awskms

import (
	"encoding/base64"
	"errors"
	"fmt"
	"strings"

	"github.com/coatcheck/coatcheck/internal/seal/keylist"
	"github.com/coatcheck/coatcheck/keyring"
	"github.com/coatcheck/coatcheck/secret"
)

// A wrapped root key is "kms:" and KMS's ciphertext in base64. The encryption
// contexts keep a root key and a record's key from standing in for each other.

func rootContext() map[string]string { return map[string]string{"coatcheck": "root-key"} }

func recordContext(record string) map[string]string {
	return map[string]string{"coatcheck": "record", "record": record}
}

func formatWrapped(wrapped []byte) secret.String {
	return secret.String(keylist.KMSPrefix + base64.StdEncoding.EncodeToString(wrapped))
}

// An entry is one key of the list: wrapped, or else plain.
type entry struct {
	wrapped []byte
	plain   keyring.Key
}

func parseList(list string) ([]entry, error) {
	texts, err := keylist.Split(list)
	if err != nil {
		return nil, err
	}
	if len(texts) == 0 {
		return nil, errors.New(`no key was given: make one with "coatcheck keys new"`)
	}
	entries := make([]entry, len(texts))
	for i, text := range texts {
		entries[i], err = parseEntry(text)
		if err != nil {
			return nil, fmt.Errorf("key %d of %d: %w", i+1, len(texts), err)
		}
	}
	return entries, nil
}

func parseEntry(text string) (entry, error) {
	encoded, ok := strings.CutPrefix(text, keylist.KMSPrefix)
	if !ok {
		key, err := keyring.ParseKey(text)
		return entry{plain: key}, err
	}
	wrapped, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(encoded, "="))
	if err != nil || len(wrapped) == 0 {
		return entry{}, errors.New(`what follows "kms:" is not a wrapped key: make one with "coatcheck keys new --kms KEY"`)
	}
	return entry{wrapped: wrapped}, nil
}
