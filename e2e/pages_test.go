package e2e

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/provider/providertest"
)

func TestBrowserPages(t *testing.T) {
	t.Parallel()
	d := newDeployment(t, time.Hour)
	redis := testserver.Redis(t)
	d.useStore(redis.URL)
	d.configure(`
providers:
  partners: {issuer: "${IDP}", client_id: other, sign_in: true}
  calendar: {issuer: "${IDP}", client_id: "${COATCHECK_CLIENT_ID}", client_secret: "${COATCHECK_CLIENT_SECRET}"}
  tickets: {issuer: "${IDP}", client_id: other}
routes: [{path: /admin/, allow: ["oidc:group:admins"]}]
`)
	d.start(1)
	d.idp.SetUser(providertest.User{Subject: "ada", Name: "Ada Lovelace", Email: "ada@example.com", EmailVerified: true})
	for _, agent := range []string{
		"Mozilla/5.0 (iPhone; CPU iPhone OS 18_0 like Mac OS X) AppleWebKit/605.1.15 Version/18.0 Mobile/15E148 Safari/604.1",
		"<img src=x onerror=alert(1)>" + strings.Repeat("W", 200),
	} {
		testserver.NewClient(t).Visit(d.URL+"/auth/login?provider=oidc", "User-Agent: "+agent).Want(http.StatusOK)
	}
	b := newBrowser(t)
	page := func(name string, got, status int, title string) {
		t.Helper()
		if b.wantText("h1", title); got != status {
			t.Errorf("the page %s has the status %d, want %d", name, got, status)
		}
		b.inspect(name)
	}

	page("sign-in", b.visit(d.URL), http.StatusOK, "Sign in")
	b.navigate(chromedp.KeyEvent(kb.Tab + kb.Enter))
	b.wantText("#user", "oidc:ada")
	b.visit(d.URL + "/auth/account")
	page("account", b.follow(`[aria-label="Connect calendar"]`), http.StatusOK, "Ada Lovelace")
	if run(b, chromedp.Evaluate[int]("document.images.length")) > 0 || !strings.Contains(b.text("main"), "<img src=x") {
		t.Error("a user agent did not stay text")
	}
	page("forbidden", b.visit(d.URL+"/admin/"), http.StatusForbidden, "No access")
	page("logout", b.visit(d.URL+"/auth/logout"), http.StatusOK, "Sign out?")
	page("signed-out", b.navigate(chromedp.KeyEvent(kb.Enter)), http.StatusOK, "Signed out")
	page("everywhere", b.submit("/auth/logout", "everywhere=1"), http.StatusUnauthorized, "Sign in first")
	page("stale", b.visit(d.URL+"/auth/callback?state=old.r&code=old"), http.StatusBadRequest, "That did not work")

	b.visit(d.URL + "/auth/login?provider=oidc")
	redis.Kill()
	page("outage", b.visit(d.URL), http.StatusServiceUnavailable, "Back in a moment")
}
