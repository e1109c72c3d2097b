package e2e

import (
	"fmt"
	"html"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

// newRememberingSite returns a deployment whose provider remembers its users and
// their consent, and whose app says nothing about caching.
func newRememberingSite(t *testing.T) *deployment {
	d := newDeployment(t, time.Hour)
	d.useOIDCProvider(3600, "REMEMBER_CONSENT=1")
	app := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, `<!doctype html><link rel="icon" href="data:,"><h1>Private</h1><p id="user">%s</p><a id="next" href="/next">Next</a>`,
			html.EscapeString(r.Header.Get("X-Forwarded-User")))
	}))
	t.Cleanup(app.Close)
	d.set("UPSTREAM", app.URL)
	return d
}

// typePassword fails unless the page is the provider's, and asks for one.
func (b *browser) typePassword(name string) {
	b.t.Helper()
	b.wantText("h1", "Sign-in")
	run(b, chromedp.Evaluate[string](fmt.Sprintf(
		`document.querySelector("[name=login]").value = %q; document.querySelector("[name=password]").value = "any"`, name)))
	b.follow("button[type=submit]")
}

// evaluate is for a page that may be between two addresses, when a script cannot run.
func (b *browser) evaluate(script string) string {
	value, _ := chromedp.Run(b.ctx, chromedp.Evaluate[string](script))
	return value
}

func (b *browser) awaitHeading(want string) {
	b.t.Helper()
	testserver.Await(b.t, "the heading "+want, func() bool { return b.evaluate(`document.querySelector("h1").textContent`) == want })
}

// goBack presses Back, and returns the heading of the page that comes.
func (b *browser) goBack(steps int) (heading string) {
	b.t.Helper()
	b.evaluate(fmt.Sprintf(`window.left = true; setTimeout(() => history.go(-%d)); ""`, steps))
	testserver.Await(b.t, "the earlier page", func() bool {
		heading = b.evaluate(`window.left ? "" : document.querySelector("h1").textContent`)
		return heading != "" && heading != "One moment"
	})
	return heading
}

func (b *browser) clearOurCookies(d *deployment) {
	b.t.Helper()
	for _, c := range b.cookies(d.URL) {
		if strings.Contains(c.Name, "session") && !strings.HasPrefix(c.Name, "_") { // the provider's start with _
			b.deleteCookie(d.URL, c.Name)
		}
	}
}

func TestBrowserMustAuthenticateAfterItsEnd(t *testing.T) {
	t.Parallel()
	d := newRememberingSite(t)
	d.start(1)
	desk, laptop := newBrowser(t), newBrowser(t)
	for _, b := range []*browser{desk, laptop} {
		b.visit(d.URL + "/report")
		b.typePassword("ada")
	}
	// The provider does remember: with only our cookies gone, it asks for nothing.
	desk.clearOurCookies(d)
	desk.visit(d.URL + "/report")
	desk.wantText("#user", "oidc:ada")

	desk.visit(d.URL + "/auth/account")
	desk.follow("[name=revoke]")
	desk.follow("[name=revoke]")
	laptop.follow("#next")
	laptop.wantText("h1", "Sign-in")
	if heading := laptop.goBack(1); heading != "Sign-in" {
		t.Errorf("in the ended browser, Back shows %q", heading)
	}
	laptop.clearOurCookies(d)
	laptop.visit(d.URL + "/report")
	laptop.typePassword("ada")
	laptop.wantText("#user", "oidc:ada")
	// Having authenticated since, it is not asked again.
	laptop.clearOurCookies(d)
	laptop.visit(d.URL + "/report")
	laptop.wantText("#user", "oidc:ada")

	// A plain sign-out, whose form leads through the app to the provider.
	laptop.visit(d.URL + "/auth/logout?rd=/")
	laptop.follow("#sign-out")
	laptop.wantText("h1", "Sign-in")
	if heading := laptop.goBack(2); heading != "Sign-in" {
		t.Errorf("after a sign-out, Back shows %q", heading)
	}
}

func TestBrowserThatIsRefusedSwitchesAccounts(t *testing.T) {
	t.Parallel()
	d := newRememberingSite(t)
	d.set("ALLOW", "ada@example.com")
	d.start(1)
	b, deep := newBrowser(t), d.URL+"/report?year=1843"
	b.visit(deep)
	b.typePassword("eve")
	b.wantText("h1", "No access")
	b.inspect("refused")
	b.follow("nav a")
	b.typePassword("ada")
	b.awaitHeading("Private") // the provider ends Eve's session first, with a form that posts itself
	if b.wantText("#user", "oidc:ada"); run(b, chromedp.Location()) != deep {
		t.Errorf("the sign-in led to %s", run(b, chromedp.Location()))
	}
}

func TestBrowserStartsAtLocalhost(t *testing.T) {
	t.Parallel()
	d := newDeployment(t, time.Hour)
	d.start(1)
	b := newBrowser(t)
	b.visit(strings.Replace(d.URL, "127.0.0.1", "app.localhost", 1) + "/auth/login?rd=/deep")
	if b.wantText("#user", "oidc:alice"); run(b, chromedp.Location()) != d.URL+"/deep" {
		t.Errorf("the sign-in led to %s", run(b, chromedp.Location()))
	}
}
