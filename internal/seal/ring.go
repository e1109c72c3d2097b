package seal

import (
	"context"
	"errors"
)

// DataKeys makes and unwraps the keys that records have in strict mode.
type DataKeys interface {
	NewDataKey(ctx context.Context, record string) (key, wrapped []byte, err error)
	UnwrapDataKey(ctx context.Context, record string, wrapped []byte) (key []byte, err error)
}

// A Ring is an ordered list of keys: the first seals, all open.
type Ring struct {
	keys     func() ([]*Key, error)
	dataKeys DataKeys
	strict   bool
}

// NewRing returns a ring that asks keys for the list at each use.
func NewRing(keys func() ([]*Key, error)) *Ring { return &Ring{keys: keys} }

// WithDataKeys returns a copy of r that opens records with data keys and, if
// strict, seals records with them.
func (r *Ring) WithDataKeys(d DataKeys, strict bool) *Ring {
	return &Ring{keys: r.keys, dataKeys: d, strict: strict}
}

// WithKeys returns a copy of r that asks keys for the list.
func (r *Ring) WithKeys(keys func() ([]*Key, error)) *Ring {
	return &Ring{keys: keys, dataKeys: r.dataKeys, strict: r.strict}
}

// Strict reports whether r seals records with data keys.
func (r *Ring) Strict() bool { return r.strict }

// Keys returns the list, which has at least one key.
func (r *Ring) Keys() ([]*Key, error) {
	if r.keys == nil {
		return nil, errors.New("the keyring is empty: make one with keyring.Parse")
	}
	keys, err := r.keys()
	if err == nil && len(keys) == 0 {
		err = errors.New("the key source gave no keys")
	}
	return keys, err
}

// First returns the key that seals and signs.
func (r *Ring) First() (*Key, error) {
	keys, err := r.Keys()
	if err != nil {
		return nil, err
	}
	return keys[0], nil
}

// Find returns the key with the given id, or [ErrUnknownKey].
func (r *Ring) Find(id KeyID) (*Key, error) {
	keys, err := r.Keys()
	if err != nil {
		return nil, err
	}
	for _, k := range keys {
		if k.id == id {
			return k, nil
		}
	}
	return nil, ErrUnknownKey
}

// IDs returns the keys' fingerprints, the sealing key's first.
func (r *Ring) IDs() ([]string, error) {
	keys, err := r.Keys()
	if err != nil {
		return nil, err
	}
	ids := make([]string, len(keys))
	for i, key := range keys {
		ids[i] = key.ID().String()
	}
	return ids, nil
}
