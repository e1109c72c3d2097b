package manual

import (
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/gateway"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/serve"
)

func TestSnippets(t *testing.T) {
	eachPage(t, func(t *testing.T, p page) {
		for _, b := range p.blocks {
			if err := checkSnippet(t, b); err != nil {
				t.Errorf("%s:%d: %v", p.path, b.line, err)
			}
		}
	})
}

func checkSnippet(t *testing.T, b block) error {
	switch b.language {
	case "":
		return errors.New("the block names no language")
	case "sh", "text", "mermaid":
		return nil
	case "json":
		return json.Unmarshal([]byte(b.text), new(json.RawMessage))
	}
	for file, text := range files(t) {
		compiled := path.Ext(file) == ".go" && !strings.Contains(file, "testdata/") && !strings.HasPrefix(text, "//go:build")
		if (b.language == "go" && compiled || b.language != "go" && path.Ext(file) != ".md" && path.Ext(file) != ".go") && quotes(b.text, text) {
			return nil
		}
	}
	if b.language == "yaml" {
		return loadSettings(t, b.text)
	}
	return fmt.Errorf("no %s file has these lines", b.language)
}

// squeeze leaves only what tells lines apart. Gofmt aligns with spaces, so runs of them go too.
func squeeze(text string) string {
	var lines []string
	for line := range strings.Lines(text) {
		if words := strings.Fields(line); len(words) > 0 {
			lines = append(lines, strings.Join(words, " "))
		}
	}
	return "\n" + strings.Join(lines, "\n") + "\n"
}

var gap = regexp.MustCompile(`(?m)^\s*(//|#) (\.\.\.|…)$`)

// quotes reports whether snippet is part of text.
func quotes(snippet, text string) bool {
	text = squeeze(text)
	for _, part := range gap.Split(snippet, -1) {
		if strings.TrimSpace(part) == "" {
			continue
		}
		_, rest, found := strings.Cut(text, squeeze(part))
		if !found {
			return false
		}
		text = "\n" + rest
	}
	return true
}

var (
	reference  = regexp.MustCompile(`\$\{(\w+)\}`)
	secretFile = regexp.MustCompile(`(_file: *)[^\s,}]+`)
)

// loadSettings builds all that the settings describe, on a scratch store. It calls no provider.
func loadSettings(t *testing.T, text string) error {
	dir := t.TempDir()
	file, secret := filepath.Join(dir, "coatcheck.yaml"), filepath.Join(dir, "secret")
	must(t, os.WriteFile(secret, []byte("a-secret-from-a-file"), 0o600))
	must(t, os.WriteFile(file, []byte(secretFile.ReplaceAllString(text, "${1}"+secret)), 0o600))
	var environ []string
	for _, m := range reference.FindAllStringSubmatch(text, -1) {
		environ = append(environ, m[1]+"=the-value-of-"+m[1])
	}
	s, err := config.Load(&config.Settings{Config: file}, nil, environ)
	if err != nil {
		return err
	}
	if _, err := gateway.New(s, nil); err != nil {
		return err
	}
	s.Store, s.Keys, s.KMSStrictKey, s.KMSAcceptOnly, s.ProviderCA = "memory:", "", "", false, ""
	core, err := serve.Create(t.Context(), s, slog.New(slog.DiscardHandler))
	if err != nil {
		return err
	}
	return core.Close(t.Context())
}

func TestWrongSnippetsAreCaught(t *testing.T) {
	for _, b := range []block{
		{language: "go", text: "package manual\nfunc absent() {}\n"},
		{language: "yaml", text: "legacy: []\n"},
		{language: "yaml", text: "allow: [example.com]\n"},
		{language: "yaml", text: "providers: {a: {preset: no-such-preset, client_id: a}}\n"},
		{language: "json", text: "{a}"},
		{language: "nginx", text: "absent on;\n"},
	} {
		if checkSnippet(t, b) == nil {
			t.Errorf("%+v passed", b)
		}
	}
}
