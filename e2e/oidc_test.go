package e2e

import (
	"net/http"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

// An oidcProvider is npm's oidc-provider.
type oidcProvider struct {
	*testserver.Server
	d *deployment
}

type providerCounts struct{ Refreshes, Refusals, Revocations int }

// useOIDCProvider has users sign in at npm's oidc-provider. It gives addresses only at userinfo.
func (d *deployment) useOIDCProvider(tokenSeconds int, env ...string) oidcProvider {
	script, port := filepath.Join(testserver.NodeDir(d), "oidc-provider.mjs"), strconv.Itoa(testserver.FreePort(d))
	s := testserver.Run(d, "127.0.0.1:"+port, env, "node", script, port, d.URL, strconv.Itoa(tokenSeconds))
	d.set("ISSUER", s.URL, "CLIENT_ID", "app", "CLIENT_SECRET", "secret", "ALLOW", "@example.com")
	return oidcProvider{s, d}
}

func (p oidcProvider) counts() providerCounts {
	return testserver.Decode[providerCounts](p.d.guest.Get(p.URL + "/counts").Want(http.StatusOK))
}

// signIn opens the app, and goes through the provider's login and consent pages.
func (p oidcProvider) signIn(b *browser, name string) {
	b.t.Helper()
	b.visit(p.d.URL + "/report?year=1843")
	b.do(chromedp.SendKeys(chromedp.CSS("[name=login]"), name), chromedp.SendKeys(chromedp.CSS("[name=password]"), "any"))
	b.follow("button[type=submit]")
	b.follow("button[type=submit]")
	b.wantText("#user", "oidc:"+name)
	if at := run(b, chromedp.Location()); at != p.d.URL+"/report?year=1843" {
		b.t.Errorf("the sign-in led to %s", at)
	}
}

func TestBrowserSignsInStaysAndSignsOut(t *testing.T) {
	t.Parallel()
	d := newDeployment(t, time.Hour)
	idp := d.useOIDCProvider(3)
	gateway, b := d.start(1), newBrowser(t)
	idp.signIn(b, "ada")

	outliveToken := func() {
		t.Helper()
		token := d.app.token()
		testserver.Await(t, "the token to expire", func() bool {
			return d.guest.Get(idp.URL+"/me", "Authorization: Bearer "+token).Status == http.StatusUnauthorized
		})
		b.visit(d.URL)
		if b.wantText("#user", "oidc:ada"); d.app.token() == token {
			t.Fatal("the app got the expired token")
		}
	}
	cookie := b.session(d.URL)
	outliveToken()
	outliveToken()
	gateway.Stop()
	gateway.Start()
	outliveToken()
	// The same cookie shows that the browser was not sent through the provider again.
	if counts := idp.counts(); counts.Refreshes < 3 || counts.Refusals > 0 || b.session(d.URL) != cookie {
		t.Errorf("the provider saw %+v, or the cookie has changed", counts)
	}

	d.guest.Get(d.URL, cookie).Want(http.StatusOK)
	b.visit(d.URL + "/auth/logout")
	b.follow("#sign-out")
	b.wantText("h1", "Signed out")
	d.guest.Get(d.URL, cookie).Want(http.StatusUnauthorized)
	testserver.Await(t, "the grant to be revoked", func() bool { return idp.counts().Revocations > 0 })
}

func TestBrowserConnectsCallsAndDisconnects(t *testing.T) {
	t.Parallel()
	d := newDeployment(t, time.Hour)
	idp := d.useOIDCProvider(3600)
	d.configure(`
providers:
  calendar: {issuer: "${COATCHECK_ISSUER}", client_id: calendar, client_secret: secret, scopes: [openid, email]}
routes:
  - {path: /api/calendar/, upstream: "${COATCHECK_ISSUER}/", token: calendar}
`)
	gateway, b := d.start(1), newBrowser(t)
	idp.signIn(b, "ada")
	b.wantFetch("/api/calendar/me", http.StatusConflict)

	b.visit(d.URL + "/auth/account")
	b.follow(`[aria-label="Connect calendar"]`)
	b.follow("button[type=submit]")
	b.awaitText("main", "Connected as ada@example.com")
	token := testserver.Decode[connection](d.guest.Get(gateway.adminURL+"/v1/users/oidc:ada/tokens/calendar", asAdmin).Want(http.StatusOK)).AccessToken

	b.visit(d.URL)
	if got := b.wantFetch("/api/calendar/me", http.StatusOK); !strings.Contains(got.Body, `"sub":"ada"`) || strings.Contains(got.Headers+got.Body, token) {
		t.Errorf("the page got %+v", got)
	}

	b.visit(d.URL + "/auth/account")
	b.follow(`[aria-label="Disconnect calendar"]`)
	b.awaitText("main", "Not connected")
	b.visit(d.URL)
	b.wantFetch("/api/calendar/me", http.StatusConflict)
	d.awaitStatus(http.StatusUnauthorized, idp.URL+"/me", "Authorization: Bearer "+token)
}

func TestBrowserRevokesAnotherAndLogsOutAtTheProvider(t *testing.T) {
	t.Parallel()
	d := newDeployment(t, time.Hour)
	idp := d.useOIDCProvider(3600)
	d.set("LOGOUT_AT_PROVIDER", "true")
	d.start(1)
	desk, phone := newBrowser(t), newBrowser(t)
	idp.signIn(desk, "ada")
	idp.signIn(phone, "ada")
	phone.openSocket()

	desk.visit(d.URL + "/auth/account")
	desk.follow("[name=revoke]")
	revoked := time.Now()
	if phone.awaitText("#user", "closed"); time.Since(revoked) > 10*time.Second {
		t.Errorf("the socket closed after %v, want within 10 s", time.Since(revoked))
	}
	phone.wantFetch("/", http.StatusUnauthorized)

	// A logout at the provider reaches us by the back channel.
	cookie := desk.session(d.URL)
	d.guest.Get(d.URL, cookie).Want(http.StatusOK)
	desk.visit(idp.URL + "/session/end")
	desk.follow("button[name=logout]")
	d.awaitStatus(http.StatusUnauthorized, d.URL, cookie)

	// Ours leads there and back, and then the provider wants a password again.
	idp.signIn(desk, "ada")
	desk.visit(d.URL + "/auth/logout")
	desk.follow("#sign-out")
	desk.follow("button[name=logout]")
	desk.wantText("h1", "Signed out")
	idp.signIn(desk, "bob")
}
