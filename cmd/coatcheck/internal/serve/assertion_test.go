package serve

import (
	"os"
	"path/filepath"
	"testing"
)

func TestAnAssertionFileIsReadAtEachUse(t *testing.T) {
	path := filepath.Join(t.TempDir(), "token")
	read, err := assertionFrom(path)
	if err == nil {
		t.Fatal("a missing file was accepted")
	}
	for text, want := range map[string]string{"a.b.c": "a.b.c", "\ufeff d.e.f \r\n\r\n": "d.e.f", "": "", "Bearer a.b.c": "", `{"kty":"EC"}`: ""} {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		if got, err := read(t.Context()); got.Reveal() != want || (err != nil) != (want == "") {
			t.Errorf("%q gave %q, %v", text, got.Reveal(), err)
		}
	}
}
