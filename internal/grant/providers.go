package grant

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/coatcheck/coatcheck/internal/oauth"
)

// ByName indexes providers, whose names must differ.
func ByName(list []*oauth.Provider) (map[string]*oauth.Provider, error) {
	byName := map[string]*oauth.Provider{}
	for _, p := range list {
		if p == nil {
			return nil, errors.New("one is nil")
		}
		if byName[p.Name()] != nil {
			return nil, fmt.Errorf("two are named %s", p.Name())
		}
		byName[p.Name()] = p
	}
	return byName, nil
}

// Sorted returns providers in the order of their names.
func Sorted(byName map[string]*oauth.Provider) []*oauth.Provider {
	return slices.SortedFunc(maps.Values(byName), func(a, b *oauth.Provider) int { return cmp.Compare(a.Name(), b.Name()) })
}
