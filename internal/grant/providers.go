package grant

import (
	"errors"
	"fmt"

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
