package e2e

import (
	"bufio"
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

const privatePage = "<!doctype html><p>private"

// answerAsAsked takes its Content-Type and Cache-Control from the query.
func answerAsAsked(w http.ResponseWriter, r *http.Request) {
	w.Header()["Content-Type"] = nil // or net/http would sniff one
	for name, parameter := range map[string]string{"Content-Type": "type", "Cache-Control": "cache"} {
		if value := r.FormValue(parameter); value != "" {
			w.Header().Set(name, value)
		}
	}
	w.Header().Set("X-App", "kept")
	_, _ = io.WriteString(w, privatePage)
}

func TestProtectedPagesAreNotStored(t *testing.T) {
	t.Parallel()
	starts := map[string]func(*deployment){"coatcheck": func(d *deployment) { d.set("UPSTREAM", d.app.URL) }}
	for name, start := range proxies {
		starts[name] = func(d *deployment) { start(d, d.newFront()) }
	}
	for name, start := range starts {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := newDeployment(t, time.Hour)
			d.app = &testApp{Server: httptest.NewServer(http.HandlerFunc(answerAsAsked))}
			t.Cleanup(d.app.Close)
			d.configure("routes: [{path: /open/, public: true}]")
			start(d)
			d.startBehindProxy()
			cookie, _ := d.trySignIn(d.URL, "alice")

			for _, c := range []struct{ path, accept, contentType, own, want string }{
				{"/x", testserver.PageLoad, "text/html; charset=utf-8", "", "no-store"},
				{"/x", testserver.PageLoad, "application/xhtml+xml", "", "no-store"},
				{"/x", testserver.PageLoad, "", "", "no-store"},
				{"/x", testserver.PageLoad, "text/html", "max-age=60", "max-age=60"},
				{"/open/x", testserver.PageLoad, "text/html", "", ""},
				{"/x", testserver.PageLoad, "application/pdf", "", "private"},
				{"/x", "Accept: */*", "application/pdf", "", "private"},
				{"/x", "Accept: image/*", "image/png", "", "private"},
				{"/x", "Accept: */*", "application/pdf", "public, max-age=60", "public, max-age=60"},
				{"/x", "Accept: */*", "application/json", "no-store", "no-store"},
				{"/open/x", "Accept: */*", "application/pdf", "", ""},
			} {
				if name == "Traefik" { // it can go only by the request
					c.want = c.own
					if c.accept == testserver.PageLoad {
						c.want = "no-store"
					}
				}
				query := url.Values{"type": {c.contentType}, "cache": {c.own}}.Encode()
				reply := d.guest.Get(d.URL+c.path+"?"+query, cookie, c.accept, "X-Auth-Request-Public: true").Want(http.StatusOK)
				got := strings.Join(reply.Header.Values("Cache-Control"), "|")
				if got != c.want || reply.Body != privatePage || strings.Join(reply.Header.Values("X-App"), "|") != "kept" {
					t.Errorf("%+v: got %v and %q", c, reply.Header, reply.Body)
				}
			}
		})
	}
}

// To add Cache-Control a proxy looks at the answer, and must not wait for its end.
func TestProxiesHoldBackNoEvent(t *testing.T) {
	t.Parallel()
	behindEachProxy(t, time.Hour, func(d *deployment) {
		d.startBehindProxy()
		cookie, _ := d.trySignIn(d.URL, "ada")
		ctx, cancel := context.WithTimeout(d.Context(), time.Minute)
		defer cancel()
		req, err := http.NewRequestWithContext(ctx, http.MethodGet, d.URL+"/events", nil)
		must(d, err)
		req.Header.Set("Cookie", strings.TrimPrefix(cookie, "Cookie: "))
		res, err := d.guest.HTTP.Do(req)
		must(d, err)
		defer res.Body.Close()
		if line, err := bufio.NewReader(res.Body).ReadString('\n'); line != "data: first\n" {
			d.Errorf("the stream began with %q: %v", line, err)
		}
	})
}
