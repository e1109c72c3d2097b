package config

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestAFileThatMultipliesItselfIsRefused(t *testing.T) {
	long := strings.Repeat("x", 80_000)
	secretFile := filepath.Join(t.TempDir(), "secret")
	must(t, os.WriteFile(secretFile, []byte(long), 0o600))
	for name, c := range map[string]struct{ text, want string }{
		"20,000 aliases":   {"keys: [&a " + long + strings.Repeat(", *a", 20_000) + "]", "too large"},
		"empty merges":     {"routes: [&e {}, &a {<<: [" + strings.Repeat("*e,", 20_000) + "]}" + strings.Repeat(", *a", 20_000) + "]", "too large"},
		"a long value":     {"keys: [&a " + long + strings.Repeat(", *a", 1000) + "]", "too large"},
		"a long key":       {"auth_param: {<<: [&a {? " + long + " : b}" + strings.Repeat(", *a", 1000) + "]}", "too large"},
		"a variable":       {"keys: [" + strings.Repeat("'${LONG}', ", 1000) + "]", "too large"},
		"a secret's file":  {"admin_tokens: [&a {token_file: '" + secretFile + "'}" + strings.Repeat(", *a", 1000) + "]", "too large"},
		"lists in entries": {"routes: [&a {allow: [" + strings.Repeat("a,", 1000) + "]}" + strings.Repeat(", *a", 1000) + "]", "too large"},
		"deep":             {"allow: " + strings.Repeat("[", 5000) + strings.Repeat("]", 5000), "c.yaml:1: allow: must be a single value"},
		"deeper":           {"allow: " + strings.Repeat("[", 100_000), "nested"},
	} {
		s := Defaults()
		err := s.readYAML("c.yaml", c.text, map[string]string{"LONG": long})
		if err == nil || !strings.Contains(err.Error(), c.want) || len(err.Error()) > 300 {
			t.Errorf("%s: got %.400v", name, err)
		}
	}
}
