// Package keyring holds the keys that seal records and cookies.
//
// Make a key with "coatcheck keys new" or [Generate], keep it with your other
// secrets, and read it with [Parse].
//
// A keyring is an ordered list: the first key seals, and all of them open. To
// retire a key without signing anyone out, deploy three times: add the new key
// second, move it first, and drop the old one once "coatcheck keys status"
// says so. To keep the keys in AWS KMS, see package awskms.
package keyring

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"

	"github.com/coatcheck/coatcheck/internal/seal"
)

// A Keyring is an ordered list of keys. It is safe for concurrent use.
type Keyring seal.Ring

// New returns a keyring in which the first key seals, and all open.
func New(keys ...Key) (*Keyring, error) {
	list, err := derived(keys)
	if err != nil {
		return nil, err
	}
	return (*Keyring)(seal.NewRing(func() ([]*seal.Key, error) { return list, nil })), nil
}

func derived(keys []Key) ([]*seal.Key, error) {
	if len(keys) == 0 || slices.Contains(keys, Key{}) {
		return nil, errors.New(`no key was given: make one with "coatcheck keys new"`)
	}
	list := make([]*seal.Key, len(keys))
	for i, k := range keys {
		list[i] = k.key
	}
	return list, nil
}

// A Source supplies keys that change while the program runs.
type Source interface {
	// Keys returns the current list, with the sealing key first. It is called
	// on every request, so it must answer from memory. While it returns an
	// error, requests that need a key get 503 and nothing is lost.
	Keys() ([]Key, error)
}

// FromSource returns a keyring that follows src. On a schedule, list each key
// as a second key on every replica before any of them makes it the first.
func FromSource(src Source) *Keyring {
	var last atomic.Pointer[[]*seal.Key]
	return (*Keyring)(seal.NewRing(func() ([]*seal.Key, error) {
		keys, err := src.Keys()
		if err != nil {
			return nil, err
		}
		same := func(a *seal.Key, b Key) bool { return a == b.key }
		if list := last.Load(); list != nil && slices.EqualFunc(*list, keys, same) {
			return *list, nil
		}
		list, err := derived(keys)
		if err == nil {
			last.Store(&list)
		}
		return list, err
	}))
}

// IDs returns the keys' fingerprints, the sealing key's first.
func (k *Keyring) IDs() ([]string, error) { return (*seal.Ring)(k).IDs() }

// DataKeys is a key service that gives each record a 256-bit key of its own.
// The caller wipes each plain key that it is given. Any error makes the
// request a 503, and is never taken for corruption.
type DataKeys interface {
	// NewDataKey returns a new key, plain and wrapped, that is bound to record.
	NewDataKey(ctx context.Context, record string) (key, wrapped []byte, err error)
	// UnwrapDataKey returns the plain form of a key that was made for record.
	UnwrapDataKey(ctx context.Context, record string, wrapped []byte) (key []byte, err error)
}

// Strict returns a keyring that seals each record under a data key from d.
// Cookies still use k's keys, and records that k sealed still open.
func (k *Keyring) Strict(d DataKeys) *Keyring {
	return (*Keyring)((*seal.Ring)(k).WithDataKeys(d, true))
}

// AcceptStrict returns a keyring that opens what [Keyring.Strict] sealed, but
// seals as k does. It is the middle step when replicas enter or leave strict mode.
func (k *Keyring) AcceptStrict(d DataKeys) *Keyring {
	return (*Keyring)((*seal.Ring)(k).WithDataKeys(d, false))
}
