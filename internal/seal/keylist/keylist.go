// Package keylist splits a list of keys as people write it, in a variable or a file.
package keylist

import (
	"errors"
	"fmt"
	"strings"
	"unicode"
)

// KMSPrefix starts a root key that AWS KMS has wrapped.
const KMSPrefix = "kms:"

// maxKeys is far above the two or three keys that a rotation needs.
const maxKeys = 64

// Split returns the keys in list, undecoded. They are separated by commas or
// white space. Byte order marks, quotes and # comments are skipped.
func Split(list string) ([]string, error) {
	if strings.ContainsRune(list, 0) {
		return nil, errors.New("the keys are UTF-16 or binary: save them as UTF-8 text")
	}
	var keys []string
	for line := range strings.FieldsFuncSeq(list, func(r rune) bool { return r == '\n' || r == '\r' }) {
		line, _, _ = strings.Cut(line, "#")
		keys = append(keys, strings.FieldsFunc(line, separates)...)
		if len(keys) > maxKeys {
			return nil, fmt.Errorf("there are more than %d keys: drop the ones that are retired", maxKeys)
		}
	}
	return keys, nil
}

func separates(r rune) bool {
	return unicode.IsSpace(r) || strings.ContainsRune(",\"'\ufeff", r)
}
