package e2e

import (
	"crypto/tls"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

// forged is the value of each header that a client must not be able to set.
const forged = "forged"

// ownHeader gives the app a header of the operator's own.
const ownHeader = `headers: {X-Webauth-User: "{user}"}` + "\n"

// earlierFiles are the proxies' files as operators copied them before those removed any X-Forwarded- header.
func earlierFiles(f *front) { f.dir = "testdata/earlier-proxies" }

// copyOwnHeader uncomments the lines that show how to give the app ownHeader.
func copyOwnHeader(f *front) {
	for _, line := range []string{"auth_request_set $coatcheck_webauth_user", "proxy_set_header X-Webauth-User", "request_header X-Webauth-User", "- X-Webauth-User"} {
		f.edits = append(f.edits, "# "+line, line)
	}
}

func identityHeaders() (names []string) {
	for _, name := range []string{"User", "Email", "Groups", "Preferred-Username", "Access-Token", "Session", "Client-Id"} {
		names = append(names, "X-Forwarded-"+name, "X-Auth-Request-"+name)
	}
	return names
}

func routingHeaders() []string {
	names := []string{"Forwarded", "X-Real-IP", "X-Original-URL", "X-Original-URI", "X-Original-Method", "X-Rewrite-URL"}
	for name := range strings.FieldsSeq("For Host Proto Uri Method Prefix Port Scheme Protocol Ssl Server Client-Cert") {
		names = append(names, "X-Forwarded-"+name)
	}
	return names
}

// forgeries returns the header lines of requests that each try to get one header to the app.
func forgeries(name string) [][]string {
	line := func(spelling string) string { return spelling + ": " + forged }
	return [][]string{
		{line(name)},
		{line(strings.ToLower(name)), line(strings.ToUpper(name))},
		{name + ": ", line(name)},
		{line(name), "Connection: " + name},
		{line(name), "Connection: Upgrade, " + name, "Upgrade: websocket"},
		{line(name), testserver.PageLoad},
		{line(strings.ReplaceAll(name, "-", "_"))},
		{line(strings.Replace(name, "-", "_", 1))},
		{line(strings.ReplaceAll(name, "-", "."))},
	}
}

// startWithOpenRoute starts the deployment with ownHeader and the public route /open/, and signs ada in.
func (d *deployment) startWithOpenRoute() (cookie string) {
	d.configure(ownHeader + `routes: [{path: /open/, public: true}]`)
	d.set("PASS_ACCESS_TOKEN", "false")
	d.startBehindProxy()
	cookie, _ = d.trySignIn(d.URL, "ada")
	return cookie
}

// wantNoForgery wants each forgery of these headers to be refused or removed, from a user and from a guest.
func (d *deployment) wantNoForgery(cookie string, names []string) {
	d.Helper()
	for path, cookie := range map[string]string{"/headers": cookie, "/open/headers": "Cookie: a=b"} {
		d.guest.Get(d.URL+path, cookie).Want(http.StatusOK)
		for _, name := range names {
			for _, lines := range forgeries(name) {
				reply := d.guest.Get(d.URL+path, append(lines, cookie)...)
				arrived := strings.Contains(reply.Body, forged) || d.app.token() != ""
				removed := reply.Status == http.StatusOK && !arrived
				if !removed && reply.Status != http.StatusForbidden {
					d.Fatalf("%s with %q: got %d %.600s", path, lines, reply.Status, reply.Body)
				}
			}
		}
	}
}

func TestProxiesPassNoForgedHeader(t *testing.T) {
	t.Parallel()
	behindEachFront(t, time.Hour, copyOwnHeader, func(d *deployment) {
		cookie := d.startWithOpenRoute()
		removed := slices.Concat(identityHeaders(), routingHeaders(), []string{"X-Auth-Request-Public", "X-Auth-Request-Redirect"})
		d.wantNoForgery(cookie, slices.Concat(removed, []string{"X-Webauth-User", "X-Auth-Request-Other"}))

		// In their usual spelling they do not cost the user the request. Nor can Connection remove what the check said.
		lines := []string{cookie, "Connection: X-Auth-Request-User, X-Webauth-User, X-Forwarded-Host"}
		for _, name := range removed {
			lines = append(lines, name+": "+forged)
		}
		h := testserver.Decode[http.Header](d.guest.Get(d.URL+"/headers", lines...).Want(http.StatusOK))
		for name, want := range map[string]string{
			"X-Auth-Request-User": "oidc:ada", "X-Webauth-User": "oidc:ada",
			"X-Forwarded-Host": strings.TrimPrefix(d.URL, "https://"), "X-Forwarded-Proto": "https", "X-Forwarded-For": "127.0.0.1",
		} {
			if got := strings.Join(h[name], "|"); got != want {
				d.Errorf("the app got the %s %q, want %q", name, got, want)
			}
		}
	})
}

func TestEarlierFilesOfProxiesPassNoForgedIdentity(t *testing.T) {
	t.Parallel()
	behindEachFront(t, time.Hour, earlierFiles, func(d *deployment) {
		d.wantNoForgery(d.startWithOpenRoute(), append(identityHeaders(), "X-Webauth-User", "X-Auth-Request-Public", "X-Auth-Request-Other"))
	})
}

// A request's first line can name one host, and its Host header another.
func TestProxiesGiveTheAppTheHostThatWasChecked(t *testing.T) {
	t.Parallel()
	behindEachProxy(t, time.Hour, func(d *deployment) {
		cookie := d.startWithOpenRoute()
		public, err := url.Parse(d.URL)
		must(d, err)
		dialer := tls.Dialer{Config: &tls.Config{InsecureSkipVerify: true, ServerName: public.Hostname()}}
		conn, err := dialer.DialContext(d.Context(), "tcp", "127.0.0.1:"+public.Port())
		must(d, err)
		defer conn.Close()
		_, err = io.WriteString(conn, "GET "+d.URL+"/host HTTP/1.0\r\nHost: other.localhost:"+public.Port()+"\r\n"+cookie+"\r\n\r\n")
		must(d, err)
		answer, err := io.ReadAll(conn)
		must(d, err)
		if !strings.HasSuffix(string(answer), "\r\n\r\n"+public.Host) {
			d.Errorf("got %s", answer)
		}
	})
}

func TestProxiesRefuseOtherOrigins(t *testing.T) {
	t.Parallel()
	for name, trustedProxy := range map[string]string{"trusted": "127.0.0.1", "untrusted": ""} {
		for files, adjust := range map[string]func(*front){"current": func(*front) {}, "earlier": earlierFiles} {
			t.Run(name+"-"+files, func(t *testing.T) {
				behindEachFront(t, time.Hour, adjust, func(d *deployment) {
					d.set("TRUSTED_PROXY", trustedProxy, "PASS_ACCESS_TOKEN", "false")
					d.startBehindProxy()
					cookie, _ := d.trySignIn(d.URL, "ada")
					d.wantOnlyOurOrigin(cookie)
				})
			})
		}
	}
}

// wantOnlyOurOrigin sends POSTs and WebSocket handshakes, as browsers with and without Sec-Fetch-Site do.
func (d *deployment) wantOnlyOurOrigin(cookie string) {
	// The app's /headers answers a handshake with 200, and checks no origin itself.
	handshake := []string{"Connection: Upgrade", "Upgrade: websocket", "Sec-WebSocket-Version: 13", "Sec-WebSocket-Key: MDEyMzQ1Njc4OWFiY2RlZg=="}
	sibling := strings.Replace(d.URL, "//", "//sibling.", 1)
	for _, c := range []struct {
		lines []string
		want  int
	}{
		{[]string{"Origin: " + d.URL}, http.StatusOK},
		{[]string{"Origin: " + d.URL, "Sec-Fetch-Site: same-origin"}, http.StatusOK},
		{[]string{"Origin: " + sibling}, http.StatusForbidden},
		{[]string{"Origin: " + sibling, "Sec-Fetch-Site: same-site"}, http.StatusForbidden},
		{[]string{"Origin: https://app.localhost:1"}, http.StatusForbidden},
		{[]string{"Origin: https://other.localhost", "Sec-Fetch-Site: cross-site"}, http.StatusForbidden},
	} {
		lines := append([]string{cookie}, c.lines...)
		if got := d.guest.Post(d.URL+"/headers", "a=b", lines...).Status; got != c.want {
			d.Errorf("a POST with %q: got %d, want %d", c.lines, got, c.want)
		}
		if got := d.guest.Get(d.URL+"/headers", slices.Concat(lines, handshake)...).Status; got != c.want {
			d.Errorf("a handshake with %q: got %d, want %d", c.lines, got, c.want)
		}
		d.guest.Get(d.URL+"/headers", lines...).Want(http.StatusOK)
	}
}

// The check gets no body, so it needs the request's Content-Type to know a form, which can hold _method.
func TestProxiesShowTheCheckAForm(t *testing.T) {
	t.Parallel()
	behindEachProxy(t, time.Hour, func(d *deployment) {
		d.configure(`routes: [{path: /notes/, methods: [DELETE], allow: ["group:admins"]}]`)
		d.startBehindProxy()
		cookie, _ := d.trySignIn(d.URL, "ada")
		note, asJSON := d.URL+"/notes/1", "Content-Type: application/json"
		d.guest.Do(http.MethodPost, note, "{}", cookie, asJSON).Want(http.StatusOK)
		d.guest.Do(http.MethodPost, note, "{}", cookie, asJSON, "X-HTTP-Method-Override: DELETE").Want(http.StatusForbidden)
		d.guest.Do(http.MethodPost, note, "_method=DELETE", cookie, "Content-Type: application/x-www-form-urlencoded").Want(http.StatusForbidden)
	})
}
