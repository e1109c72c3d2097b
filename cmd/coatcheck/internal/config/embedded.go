package config

import (
	"errors"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/coatcheck/coatcheck/secret"
)

// An Embedding is what a server that is an app's child has in place of the usual settings.
type Embedding struct {
	Socket string
	Token  secret.String
	// Secrets are the app's own, the newest first.
	Secrets  []secret.String
	InMemory bool
}

var errNoAppSecret = errors.New("an embedded store needs a key: give the app a secret (secret, or SECRET_KEY) of 32 characters or more that " +
	"stays the same, or set COATCHECK_KEYS. \"coatcheck keys new\" makes either. For tests, the store can be in memory, with no key")

// LoadEmbedded is [Load] for such a server. It reads no other system's variables: they are the app's.
func LoadEmbedded(flags *Settings, given, environ []string, e Embedding) (*Settings, error) {
	return load(flags, given, environ, func(s *Settings, _ map[string]string) error {
		s.Embedded, s.AdminListen, s.AdminToken = true, "unix:"+e.Socket, e.Token
		s.AdminTLSCert, s.AdminTLSKey = "", ""
		if s.sources["log-level"] == "" {
			s.LogLevel = "warn" // its log is the app's standard error
		}
		if e.InMemory {
			s.Store, s.Keys, s.KMSStrictKey, s.KMSAcceptOnly = "memory:", "", "", false
			return nil
		}
		return s.addAppSecrets(e.Secrets)
	})
}

// addAppSecrets puts their keys after our own, so that an app can move to those with nothing lost.
// They are the keys that APP_KEY would give, which is how a command or a shared server opens the store.
func (s *Settings) addAppSecrets(secrets []secret.String) error {
	isWeak := func(text secret.String) bool { return utf8.RuneCountInString(text.Reveal()) < minTextSecret }
	lacksSealingSecret := len(secrets) == 0 || isWeak(secrets[0])
	if s.Keys == "" && lacksSealingSecret {
		return errNoAppSecret
	}
	keys := []string{s.Keys.Reveal()}
	for _, text := range secrets {
		if key := keyFromText(text); !isWeak(text) && !slices.Contains(keys, key) {
			keys = append(keys, key)
		}
	}
	s.Keys = secret.String(strings.Join(keys, "\n"))
	return nil
}
