package doctor

import (
	"encoding/pem"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

func TestDocumentsThatCannotBeFetched(t *testing.T) {
	host := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/blocked" {
			w.WriteHeader(http.StatusForbidden)
		}
		fmt.Fprintf(w, `{"client_id": "https://%s/good", "redirect_uris": ["http://localhost/"]}`, r.Host)
	}))
	defer host.Close()
	ca, file := filepath.Join(t.TempDir(), "ca.pem"), filepath.Join(t.TempDir(), "coatcheck.yaml")
	must(t, os.WriteFile(ca, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: host.Certificate().Raw}), 0o600))
	must(t, os.WriteFile(file, []byte(strings.ReplaceAll(`
routes: [{path: /mcp, mcp: true}]
mcp:
  clients: ["HOST/good", "HOST/blocked", "HOST/pinned", registered]
  documents:
    - '{"client_id": "HOST/pinned", "redirect_uris": ["http://localhost/"]}'
    - '{"client_id": "HOST/unlisted", "redirect_uris": ["http://localhost/"]}'
`, "HOST", host.URL)), 0o600))

	s := settings(t, newProvider(t), "CONFIG="+file, "PROVIDER_CA="+ca)
	d := &checker{s: s}
	d.mcpClients(t.Context())
	want := []string{"fail.*from 127.0.0.1: status 403.*HTTPS_PROXY.*mcp.documents", "ok.*/good", "ok.*/pinned", "warn.*/unlisted.*not among the clients"}
	if len(d.findings) != len(want) {
		t.Fatalf("got %v", d.findings)
	}
	for i, f := range d.findings {
		if !regexp.MustCompile(want[i]).MatchString(fmt.Sprint(f)) {
			t.Errorf("got %v, want %s", f, want[i])
		}
	}
}
