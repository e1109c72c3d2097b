package e2e

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

// comesBackFromCache goes back to address, and reports whether that is the very page which was left there.
func (b *browser) comesBackFromCache(address string) (cached bool) {
	b.t.Helper()
	run(b, chromedp.Evaluate[bool](`setTimeout(() => history.back()), true`))
	testserver.Await(b.t, "Back to show a page", func() bool {
		// A page that is being left may not answer.
		page, err := chromedp.Run(b.ctx, chromedp.Evaluate[string](`window.isLeft || document.title === "One moment" || document.readyState !== "complete" ? "" : window.keptAt ?? "loaded"`))
		cached = page == address
		return err == nil && page != ""
	})
	return cached
}

func TestBackShowsNoAppPageOnceTheBrowserHasHeardOfTheEnd(t *testing.T) {
	t.Parallel()
	starts := map[string]func(*deployment){"coatcheck": func(*deployment) {}}
	for name, start := range proxies {
		starts[name] = func(d *deployment) { start(d, d.newFront()) }
	}
	for name, start := range starts {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := newDeployment(t, time.Hour)
			d.configure("routes: [{path: /open/, public: true}]")
			start(d)
			d.startBehindProxy()
			b, private := newBrowser(t, chromedp.Flag("enable-features", "NetworkServiceInProcess,BackForwardCache,CacheControlNoStoreEnterBackForwardCache")), d.URL+"/private"
			// An empty request leaves the session alive, and shows that the cache is on.
			for _, request := range []string{"", "/open/x", "/api"} {
				b.visit(private)
				b.visit(private) // with no sign-in on the way, which changes cookies itself
				run(b, chromedp.Evaluate[string](`window.keptAt = location.href`))
				b.visit(d.URL + "/open/")
				run(b, chromedp.Evaluate[bool](`window.isLeft = true`))
				if request != "" {
					phone, _ := d.trySignIn(d.URL, "alice")
					d.guest.Post(d.URL+"/auth/logout", "everywhere=1", phone, "Origin: "+d.URL)
					d.awaitStatus(http.StatusUnauthorized, private, b.session(d.URL))
					b.fetch(request)
				}
				if cached := b.comesBackFromCache(private); cached != (request == "") {
					t.Errorf("after a request for %q, the page came from the cache: %v", request, cached)
				}
			}
			if name == "coatcheck" {
				if seen := b.wantFetch("/open/headers", http.StatusOK).Body; strings.Contains(seen, "-ended") {
					t.Errorf("the app got %s", seen)
				}
			}
		})
	}
}
