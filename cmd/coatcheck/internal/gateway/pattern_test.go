package gateway_test

import (
	"bufio"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/coatcheck/coatcheck/provider/providertest"
)

const byMethodAndPattern = `
upstream: ${APP}
routes:
  - {path: /wiki/, methods: [get], public: true}
  - {path: /items/, methods: [DELETE], allow: ["group:ops"]}
  - {path: /reports/, methods: [GET], allow: ["group:ops"]}
  - {pattern: '^/projects/[^/]+/settings', allow: ["group:ops"]}
  - {pattern: '^/.*\.css$', public: true}
  - {path: /v2/, upstream: "${APP}/two/"}
`

// raw sends a request line as it is written, and returns the answer.
func (s *site) raw(line string, headers ...string) *http.Response {
	s.Helper()
	conn, err := new(net.Dialer).DialContext(s.Context(), "tcp", strings.TrimPrefix(s.URL, "http://"))
	must(s, err)
	s.Cleanup(func() { _ = conn.Close() })
	_, err = fmt.Fprintf(conn, "%s HTTP/1.1\r\n%s\r\n\r\n", line, strings.Join(append(headers, "Host: "+conn.RemoteAddr().String()), "\r\n"))
	must(s, err)
	answer, err := http.ReadResponse(bufio.NewReader(conn), nil)
	must(s, err)
	return answer
}

func TestRoutesGoByMethodAndPattern(t *testing.T) {
	s := newSite(t, behindProxy+byMethodAndPattern)
	guest, bob, admin := "Cookie: none=", s.signIn(providertest.User{Subject: "bob"}).Cookies(s.URL), s.signIn(alice).Cookies(s.URL)
	for _, c := range []struct {
		who, request string
		admitted     bool
	}{
		{guest, "GET /wiki/x", true},
		{guest, "POST /wiki/x", false},
		{guest, "get /wiki/x", false},
		{guest, "GET /wiki/x?_method=DELETE", false},
		{bob, "POST /wiki/x", true},
		{bob, "GET /items/1", true},
		{bob, "DELETE /items/1", false},
		{bob, "delete /items/1", false},
		{bob, "POST /items/1?a=1;_method=delete", false},
		{bob, "DELETE /x/../items/1", false},
		{admin, "DELETE /items/1", true},
		{bob, "HEAD /reports/1", false},
		{bob, "GET /projects/1/issues", true},
		{bob, "GET /projects/1/settings", false},
		{bob, "GET /Projects/1/SETTINGS", false},
		{bob, "GET /projects/1/%73ettings", false},
		{bob, "GET /projects/1//settings", false},
		{bob, "GET /projects/1/x/../settings", false},
		{bob, "GET /projects/a%2Fb/settings", false},
		{bob, "GET /projects/1;v=1/settings", false},
		{bob, "GET /projects/1/settings/a.css", false},
		{admin, "GET /projects/1/settings", true},
		{guest, "GET /site.css", true},
		{guest, "GET /secret?x=.css", false},
		{guest, "GET /secret;.css", false},
		{guest, "GET /secret%3F.css", false},
		{guest, "GET /secret%00.css", false},
		{guest, "GET /secret#.css", false},
	} {
		method, target, _ := strings.Cut(c.request, " ")
		proxied := s.raw(c.request, c.who).StatusCode
		checked := s.guest.Get(s.URL+"/auth/check", c.who, "X-Forwarded-Method: "+method, "X-Forwarded-Uri: "+target).Status
		if (proxied == http.StatusOK) != c.admitted || (checked == http.StatusOK) != c.admitted {
			t.Errorf("%s: the proxy says %d and the check %d, want admitted: %v", c.request, proxied, checked, c.admitted)
		}
	}
	s.guest.Post(s.URL+"/items/1", "", bob, "X-HTTP-Method-Override: DELETE").Want(http.StatusForbidden)
	// A check that names no method could be about any.
	s.guest.Get(s.URL+"/auth/check", bob, "X-Forwarded-Uri: /items/1").Want(http.StatusForbidden)
	s.guest.Get(s.URL+"/auth/check", "X-Forwarded-Uri: /wiki/x").Want(http.StatusUnauthorized)

	if got := seen(t, s.guest.Get(s.URL+"/v2/site.css")).URI; got != "/two/site.css" {
		t.Errorf("a pattern with no upstream sent the request to %s", got)
	}
}

func TestTheAppGetsWhatItWouldWithoutUs(t *testing.T) {
	s := newSite(t, behindProxy+"upstream: ${APP}")
	user := s.signIn(alice)
	for _, target := range []string{
		"/a|b%2Fc", "/a%7cb", "/%41", "/a//b/", "//a", "/a/./b/../c", "/{x}^`", "/a;b=c", "/a?", "/a?b=%zz;c&&", "/café", `/a\b`, `/"<>`,
	} {
		answer := s.raw("GET "+target, user.Cookies(s.URL))
		if got := readEcho(t, answer).URI; got != target {
			t.Errorf("%s reached the app as %s", target, got)
		}
	}
	got := seen(t, user.Get(s.URL+"/", "X-Forwarded-Host: a.test, a.test"))
	if got.Host != "a.test" {
		t.Errorf("behind two proxies the app's host is %q", got.Host)
	}
	wantNoHeaders(t, user.Get(s.URL+"/untyped").Want(http.StatusOK).Header, "Content-Type")
	wantNoHeaders(t, readEcho(t, s.raw("GET /", user.Cookies(s.URL))).Header, "User-Agent", "Accept-Encoding")
}

func TestTheAppCanGetItsOwnHost(t *testing.T) {
	s := newSite(t, "upstream: ${APP}\npass_host_header: false")
	got := seen(t, s.signIn(alice).Get(s.URL+"/"))
	if "http://"+got.Host != s.app.URL || "http://"+got.Header.Get("X-Forwarded-Host") != s.URL {
		t.Errorf("the app got the host %s, with %v", got.Host, got.Header)
	}
}

func readEcho(t *testing.T, answer *http.Response) (e echo) {
	t.Helper()
	defer answer.Body.Close()
	if err := json.NewDecoder(answer.Body).Decode(&e); err != nil {
		t.Errorf("the answer is %s: %v", answer.Status, err)
	}
	return e
}
