package e2e

import (
	"net/http"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/testserver"
)

// Each command and settings file on the gateway's page must sign a user in.
func TestGatewayManual(t *testing.T) {
	t.Parallel()
	page, err := os.ReadFile("../docs/gateway.md")
	must(t, err)
	snippets := regexp.MustCompile("(?s)```(\\w*)\n(.*?)```").FindAllStringSubmatch(string(page), -1)
	if len(snippets) == 0 {
		t.Fatal("the page has no snippets")
	}
	for _, snippet := range snippets {
		d := newDeployment(t, time.Hour)
		text := strings.NewReplacer("https://id.example.com", d.idp.URL, "--client-id app", "--client-id "+d.idp.Config("").ClientID,
			"https://app.example.com", d.URL, "http://127.0.0.1:8080", d.app.URL, "\\\n", "").Replace(snippet[2])
		switch snippet[1] {
		case "sh":
			testserver.Run(t, d.firstAddr, []string{
				"COATCHECK_LISTEN=" + d.firstAddr, "COATCHECK_CLIENT_SECRET=" + d.idp.Config("").ClientSecret.Reveal(),
			}, binary(t), strings.Fields(text)[1:]...)
		case "yaml":
			d.configure(text)
			d.env = append(d.env, "ACME_SECRET=secret")
			d.start(1)
		default:
			t.Fatalf("there is no way to run this snippet:\n%s", snippet[0])
		}
		if home := testserver.NewClient(t).Visit(d.URL).Want(http.StatusOK); !strings.Contains(home.Body, "alice") {
			t.Errorf("nobody is signed in with:\n%s", snippet[0])
		}
	}
}
