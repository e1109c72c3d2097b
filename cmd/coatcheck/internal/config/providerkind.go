package config

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
)

// TakesKeys reports whether the provider's users paste a key, in place of OAuth.
func (p Provider) TakesKeys() bool { return strings.EqualFold(p.Kind, "key") }

// checkKind refuses the settings that belong to the other kind, which would do nothing.
func (p Provider) checkKind() error {
	switch {
	case p.TakesKeys():
	case p.Kind != "" && !strings.EqualFold(p.Kind, "oauth"):
		return errors.New("kind must be oauth or key")
	case p.Instructions != "":
		return errors.New("instructions is for a form that takes a key: add kind: key")
	default:
		return nil
	}
	for f := range fields(reflect.ValueOf(p)) {
		if !f.value.IsZero() && !slices.Contains([]string{"kind", "title", "instructions"}, f.name) {
			return fmt.Errorf("%s is for OAuth: with kind: key, give only title and instructions", key(f.name))
		}
	}
	return nil
}
