package e2e

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

// An mcpSite is examples/mcp behind two replicas, which take requests in turn. It has the
// example's own settings, with oidc-provider as the issuer and also in GitHub's place.
type mcpSite struct {
	*deployment
	provider oidcProvider
	store    *testserver.Proxy
	// address is all that a client is told.
	address string
	// callback is where clients have the browser sent back to.
	callback string
	// answerPages is a script that answers the provider's pages as ada.
	answerPages string
	// afterAllowing, if set, is what ada does herself after our consent page.
	afterAllowing func()
}

func backAtTheClient(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "Back at the client") }

var buildMCPExample = sync.OnceValue(func() error {
	cmd := exec.Command("go", "build", "-buildvcs=false", "-o", filepath.Join(buildDir, "mcp"), ".")
	cmd.Dir, cmd.Env = "../examples/mcp", append(os.Environ(), "GOWORK=off")
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("go build: %w\n%s", err, output)
	}
	return nil
})

// newMCPSite returns a running site. Settings are more lines for the file.
func newMCPSite(t *testing.T, providerTokenSeconds int, settings string) *mcpSite {
	s := &mcpSite{deployment: newDeployment(t, time.Hour)}
	var turn atomic.Int64
	balancer := httptest.NewServer(&httputil.ReverseProxy{Rewrite: func(r *httputil.ProxyRequest) {
		r.Out.URL.Scheme, r.Out.URL.Host = "http", s.replica(int(turn.Add(1))).Addr
	}})
	t.Cleanup(balancer.Close)
	callback := httptest.NewServer(http.HandlerFunc(backAtTheClient))
	t.Cleanup(callback.Close)
	// To a browser this is another site than the provider's, which a port alone would not make it.
	s.URL = strings.Replace(balancer.URL, "127.0.0.1", "localhost", 1)
	s.address, s.callback = s.URL+"/mcp", callback.URL+"/callback"
	s.provider = s.useOIDCProvider(providerTokenSeconds)
	s.answerPages = fmt.Sprintf(`
		if (location.origin === %q && document.readyState === "complete" && !window.answered) {
			window.answered = true;
			document.querySelectorAll("[name=login], [name=password]").forEach((input) => input.value = "ada");
			document.querySelector("button[type=submit]").click();
		}`, s.provider.URL)

	must(t, buildMCPExample())
	addr := testserver.FreeAddr(t)
	testserver.Run(t, addr, nil, filepath.Join(buildDir, "mcp"), "-listen", addr, "-profile-url", s.provider.URL+"/me")
	example, err := os.ReadFile("../examples/mcp/coatcheck.yaml")
	must(t, err)
	s.configure(strings.NewReplacer(
		"https://login.example.com", s.provider.URL, "127.0.0.1:8000", addr, `"read:user"`, "openid, email",
		"preset: github, client_id: Iv1.example", `issuer: "`+s.provider.URL+`", client_id: calendar`,
	).Replace(string(example)) + settings)
	s.env = append(s.env, "GITHUB_SECRET=secret", "MCP_SERVER="+addr)
	s.store = testserver.Redis(t).Proxy()
	s.useStore(s.store.URL)
	s.start(2)
	return s
}

// approve opens a client's authorization as ada, agrees to all, and returns the query that the client gets.
func (s *mcpSite) approve(b *browser, authorization string) url.Values {
	b.t.Helper()
	b.visit(authorization)
	b.follow(allowButton)
	if s.afterAllowing != nil {
		s.afterAllowing()
	}
	at, err := url.Parse(s.passProvider(b, s.callback))
	must(b.t, err)
	if !at.Query().Has("code") {
		b.t.Fatalf("the authorization ended at %s", at)
	}
	return at.Query()
}

// passProvider answers the provider's login and consent pages, until the browser is at an address that starts with end.
func (s *mcpSite) passProvider(b *browser, end string) (at string) {
	b.t.Helper()
	defer func() {
		if !strings.HasPrefix(at, end) {
			b.t.Logf("the browser is at %s: %s", at, b.text("main"))
		}
	}()
	answer := chromedp.Evaluate[string](s.answerPages + `
		if (document.querySelector("[name=accounts]") && document.readyState === "complete" && !window.answered) {
			window.answered = true;
			document.querySelector("[name=accounts]").form.submit();
		}
		location.href`)
	testserver.Await(b.t, "the browser to reach "+end, func() bool {
		at, _ = chromedp.Run(b.ctx, answer) // it fails between two pages
		return strings.HasPrefix(at, end)
	})
	return at
}

// connectionURL is where the private API has ada's connection to the route's service.
func (s *mcpSite) connectionURL() string {
	return s.replica(0).adminURL + "/v1/users/oidc:ada/tokens/github"
}

// endGrantAtService ends ada's grant there, and tells coatcheck nothing.
func (s *mcpSite) endGrantAtService() {
	s.Helper()
	s.guest.Get(s.provider.URL + "/end-grant").Want(http.StatusNoContent)
}

// revokeTokenAtService makes the service refuse ada's access token. Her refresh token still works.
func (s *mcpSite) revokeTokenAtService() {
	s.Helper()
	token := testserver.Decode[connection](s.guest.Get(s.connectionURL(), asAdmin).Want(http.StatusOK)).AccessToken
	s.guest.Post(s.provider.URL+"/token/revocation", "client_id=calendar&client_secret=secret&token="+token).Want(http.StatusOK)
}

// What the example's tools say to ada. The profile is the provider's answer to her token.
const (
	adaCalls   = `{"email":"ada@example.com","user":"oidc:ada"}`
	adaProfile = `{"email":"ada@example.com","email_verified":true,"sub":"ada"}`
)
