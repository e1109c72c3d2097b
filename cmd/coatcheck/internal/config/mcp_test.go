package config

import (
	"strings"
	"testing"
)

func TestABadPinnedDocumentIsRefused(t *testing.T) {
	const good = `{"client_id": "https://a.example/c", "redirect_uris": ["http://localhost/"]}`
	for want, documents := range map[string][]string{
		"is an address":        {"https://a.example/c"},
		"no such file":         {"testdata/absent.json"},
		"entry 1 must be JSON": {`{"client_id": "https://a.example/c"}`},
		"entry 2 must be JSON": {good, strings.Replace(good, "https", "http", 1)},
		"an earlier one":       {good, good},
	} {
		if err := (&MCP{Documents: documents}).readDocuments(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestWhatIsAnAppsOrigin(t *testing.T) {
	for text, want := range map[string]bool{
		"vscode-file://vscode-app": true, "tauri://localhost/": true, "vscode-file://vscode-app/page": false, "vscode-file://a@b": false,
		"vscode-file://": false, "null": false, "file://host": false, "localhost:3000": false, "//a.example": false,
	} {
		equal(t, text, isAppOrigin(text), want)
	}
}
