package config

import (
	"encoding/hex"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/coatcheck/coatcheck/internal/seal"
	"github.com/coatcheck/coatcheck/secret"
)

// aliases are other systems' variables, and the settings that they stand for.
var aliases = [...]struct{ variable, setting string }{
	{"ENABLE_ROLLING_SESSION", "rolling"},
	{"SESSION_ROLLING_MIN_REFRESH_SECS", "rolling-interval"},
	{"SESSION_ROLLING_THRESHOLD_PERCENT", "rolling-threshold"},
	{"TOKEN_ENDPOINT", "token-url"},
	{"TOKEN_CLIENT_ID", "client-id"},
	{"TOKEN_CLIENT_SECRET", "client-secret"},
	{"REFRESH_MAX_ATTEMPTS_PER_REQUEST", "refresh-attempts"},
}

// keyAliases hold text secrets. All that are set become keys, in this order.
var keyAliases = [...]string{"SESSION_SECRET_CURRENT", "TOKEN_ENCRYPTION_KEY", "APP_KEY", "SESSION_SECRET_PREVIOUS"}

const minTextSecret = 32

// readAliases fills the settings that were not given under our own names.
func (s *Settings) readAliases(env map[string]string) error {
	for _, a := range aliases {
		if s.overridden(a.variable, a.setting, env) {
			continue
		}
		source, err := s.field(a.setting).readVariable(a.variable, env)
		if err != nil {
			return err
		}
		if source != "" {
			s.sources[a.setting] = source
			s.Notes = append(s.Notes, fmt.Sprintf("using %s as %s", source, variable(a.setting)))
		}
	}

	var keys, sources []string
	for _, name := range keyAliases {
		if s.overridden(name, "keys", env) {
			continue
		}
		var text secret.String
		source, err := field{value: reflect.ValueOf(&text).Elem()}.readVariable(name, env)
		if err != nil {
			return err
		}
		if source == "" {
			continue
		}
		if n := utf8.RuneCountInString(text.Reveal()); n < minTextSecret {
			return fmt.Errorf("%s: a text secret needs %d characters or more, and this has %d; if it is another program's, run: unset %[1]s", source, minTextSecret, n)
		}
		if k := keyFromText(text); !slices.Contains(keys, k) {
			keys = append(keys, k)
		}
		sources = append(sources, source)
	}
	if len(keys) > 0 {
		s.Keys, s.sources["keys"] = secret.String(strings.Join(keys, ",")), strings.Join(sources, ", ")
		s.keysFromAlias = true
		s.Notes = append(s.Notes, fmt.Sprintf("using %s as %s", s.sources["keys"], variable("keys")))
	}
	return nil
}

func keyFromText(text secret.String) string {
	root := seal.RootFromText(text.Reveal())
	return hex.EncodeToString(root[:])
}

// overridden reports whether a setting was given under our own name, and notes
// an alias that therefore does not count.
func (s *Settings) overridden(alias, setting string, env map[string]string) bool {
	ours := s.sources[setting]
	if ours != "" && (env[alias] != "" || env[alias+"_FILE"] != "") {
		s.Notes = append(s.Notes, fmt.Sprintf("using %s, and ignoring %s", ours, alias))
	}
	return ours != ""
}
