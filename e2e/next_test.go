package e2e

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

const nextTokenSeconds = 8

// buildNextApp makes a production build of node/next, with no server, token or secret.
func buildNextApp(t *testing.T) (next, dir string) {
	next = filepath.Join(testserver.NodeDir(t), "node_modules", "next", "dist", "bin", "next")
	dir = string(newNodeProject(t))
	must(t, os.CopyFS(dir, os.DirFS("node/next")))
	// As the packages carry it, where no bundle has it.
	bin := filepath.Join(dir, "node_modules", "coatcheck", "bin")
	must(t, os.Mkdir(bin, 0o700))
	must(t, os.Symlink(binary(t), filepath.Join(bin, "coatcheck")))
	cmd := exec.CommandContext(t.Context(), testserver.Require(t, "node"), next, "build")
	cmd.Dir, cmd.Env = dir, append(os.Environ(), "NEXT_TELEMETRY_DISABLED=1")
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	if _, err := os.Stat(filepath.Join(dir, ".next/standalone/node_modules/coatcheck/bin/coatcheck")); err != nil {
		t.Errorf("the standalone output lacks the binary: %v", err)
	}
	return next, dir
}

// A nextSite is that build, with an oidc-provider of its own.
type nextSite struct {
	*testing.T
	url, issuer string
	// toIssuer is how coatcheck reaches the provider.
	toIssuer *testserver.Proxy
	settings string
	guest    *testserver.Client
}

func newNextSite(t *testing.T) *nextSite {
	s := &nextSite{T: t, url: "http://" + testserver.FreeAddr(t), guest: testserver.NewClient(t).WithoutCookies()}
	addr := testserver.FreeAddr(t)
	_, port, _ := net.SplitHostPort(addr)
	testserver.Run(t, addr, []string{"REMEMBER_CONSENT=1"}, "node", filepath.Join(testserver.NodeDir(t), "oidc-provider.mjs"), port, s.url, fmt.Sprint(nextTokenSeconds))
	s.issuer, s.toIssuer = "http://"+addr, testserver.NewProxy(t, addr)
	s.settings = writeFile(t, "coatcheck.yaml", fmt.Sprintf(`
providers:
  oidc: {auth_url: "%[1]s/auth", token_url: "%[1]s/token", revoke_url: "%[1]s/token/revocation", client_id: app, client_secret: secret}
`, "http://"+s.toIssuer.Addr))
	return s
}

func (s *nextSite) start(next, dir string, env ...string) {
	addr := strings.TrimPrefix(s.url, "http://")
	host, port, _ := net.SplitHostPort(addr)
	app := testserver.Run(s, addr, append(env, "NEXT_TELEMETRY_DISABLED=1", "ISSUER="+s.issuer), "node", next, "start", dir, "-H", host, "-p", port)
	s.Cleanup(func() {
		if s.Failed() {
			s.Log(app.Output())
		}
	})
	s.want(s.guest.Get(s.url), "user", "guest")
}

func (s *nextSite) signIn(user string) *testserver.Client {
	s.Helper()
	c := testserver.NewClient(s)
	form := followRedirects(c, s.url+"/login", "").Want(http.StatusOK)
	s.want(followRedirects(c, c.Post(form.URL, "prompt=login&password=any&login="+user).Header.Get("Location"), ""), "user", user)
	return c
}

// want checks the text of one of a page's paragraphs.
func (s *nextSite) want(page testserver.Reply, id, text string) {
	s.Helper()
	if !regexp.MustCompile(`<p id="` + id + `"[^>]*>` + regexp.QuoteMeta(text) + `</p>`).MatchString(page.Body) {
		s.Errorf("%s answered %d, and its %s is not %q: %.1500s", page.URL, page.Status, id, text, page.Body)
	}
}

func (s *nextSite) find(page testserver.Reply, pattern string) string {
	s.Helper()
	match := regexp.MustCompile(pattern).FindStringSubmatch(page.Body)
	if match == nil {
		s.Fatalf("%s answered %d, with no %s: %.1500s", page.URL, page.Status, pattern, page.Body)
	}
	return match[1]
}

// submit runs a form's Server Action, as a browser without JavaScript does.
func (s *nextSite) submit(c *testserver.Client, path, form string) testserver.Reply {
	s.Helper()
	action := s.find(c.Get(s.url+path), `<form id="`+form+`".*?name="(\$ACTION_ID_\w+)"`)
	body := "--b\r\nContent-Disposition: form-data; name=\"" + action + "\"\r\n\r\n\r\n--b--\r\n"
	return c.Do(http.MethodPost, s.url+path, body, "Content-Type: multipart/form-data; boundary=b", "Origin: "+s.url)
}

func (s *nextSite) counts() providerCounts {
	return testserver.Decode[providerCounts](s.guest.Get(s.issuer + "/counts").Want(http.StatusOK))
}

func (s *nextSite) outliveToken(c *testserver.Client) {
	s.Helper()
	page := c.Get(s.url + "/?profile=1")
	token := s.find(page, `<p id="email" title="([^"]+)"`)
	expires, err := strconv.ParseInt(s.find(page, `data-expires="(\d+)"`), 10, 64)
	must(s, err)
	testserver.Await(s, "the token to expire", func() bool {
		return time.Now().Unix() > expires && s.guest.Get(s.issuer+"/me", "Authorization: Bearer "+token).Status == http.StatusUnauthorized
	})
}

func (s *nextSite) wantNoCookie(r testserver.Reply) {
	s.Helper()
	if cookies := r.Header.Values("Set-Cookie"); len(cookies) > 0 {
		s.Errorf("%s answered %d, and set %d cookies", r.URL, r.Status, len(cookies))
	}
}

// countVisits is a way to the API that counts the sessions which are opened.
func countVisits(t *testing.T, api string) (address string, visits *atomic.Int64) {
	visits = new(atomic.Int64)
	proxy := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: api})
	s := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body) // a body that is cut short is the API's to refuse
		r.Body = io.NopCloser(bytes.NewReader(body))
		if r.URL.Path == "/v1/session/open" {
			visits.Add(int64(bytes.Count(body, []byte(`"method"`))))
		}
		proxy.ServeHTTP(w, r)
	}))
	t.Cleanup(s.Close)
	return s.Listener.Addr().String(), visits
}

func TestNextJS(t *testing.T) {
	t.Parallel()
	next, dir := buildNextApp(t)

	t.Run("embedded, with tokens that rotate", func(t *testing.T) {
		t.Parallel()
		s := newNextSite(t)
		s.start(next, dir, "SESSION_SECRET="+strings.Repeat("s", 32), "COATCHECK_CONFIG="+s.settings, "COATCHECK_DATA_DIR="+t.TempDir())
		bob := s.signIn("bob")
		xsrf := s.find(bob.Get(s.issuer+"/session/end", testserver.PageLoad), `name="xsrf" value="(\w+)"`)
		bob.Post(s.issuer+"/session/end/confirm", "logout=yes&xsrf="+xsrf).Want(http.StatusSeeOther)
		ada := s.signIn("ada")

		s.outliveToken(ada)
		before, began := s.counts(), time.Now()
		together(50, func(int) {
			page := ada.Get(s.url + "/?profile=1")
			s.want(page, "email", "ada@example.com")
			s.wantNoCookie(page)
		})
		// On a busy machine the renders may last until the new token is due too.
		after, later := s.counts(), int(time.Since(began).Seconds())/(nextTokenSeconds/2)
		if n := after.Refreshes - before.Refreshes; n < 1 || n > 1+later || after.Refusals > 0 {
			t.Errorf("the provider's counts went from %+v to %+v", before, after)
		}

		t.Logf("refreshes: %d, in %v", after.Refreshes-before.Refreshes, time.Since(began))

		s.submit(ada, "/", "out").Want(http.StatusSeeOther)
		if left := ada.Cookies(s.url); strings.Contains("; "+left, "; session=") {
			t.Error("the cookie outlived the logout")
		}
		testserver.Await(t, "the grant to be revoked", func() bool { return s.counts().Revocations > after.Revocations })

		// Bob's logout at the provider revoked his grant, and his token has expired since.
		s.want(bob.Get(s.url), "user", "guest")
	})

	t.Run("at a shared server", func(t *testing.T) {
		t.Parallel()
		s, api := newNextSite(t), testserver.FreeAddr(t)
		settings, err := os.ReadFile(s.settings)
		must(t, err)
		route := `routes: [{path: /issuer/, upstream: "` + s.issuer + `/", token: oidc, app_passes: true}]`
		gateway := serveAPI(t, "--admin-listen", api, "--config", writeFile(t, "coatcheck.yaml", string(settings)+route))
		counted, visits := countVisits(t, api)
		toAPI := testserver.NewProxy(t, counted)
		s.start(next, dir, "COATCHECK_URL=http://"+toAPI.Addr, "COATCHECK_ADMIN_TOKEN="+adminToken)
		ada := s.signIn("ada")
		s.checkReads(ada, visits)
		s.checkWrites(ada)
		byPass := "Authorization: Bearer " + ada.Post(s.url+"/api/pass", "").Want(http.StatusOK).Body
		if profile := s.guest.Get(gateway.URL+"/issuer/me", byPass).Body; !strings.Contains(profile, "ada@example.com") {
			t.Errorf("a pass got %q", profile)
		}

		toAPI.Set(testserver.Refuse)
		s.wantNoCookie(ada.Get(s.url).Want(http.StatusInternalServerError))
		s.wantNoCookie(ada.Get(s.url + "/api/cart").Want(http.StatusServiceUnavailable))
		toAPI.Set(testserver.None)
		s.want(ada.Get(s.url), "user", "ada")

		s.outliveToken(ada)
		s.toIssuer.Set(testserver.Refuse)
		page := ada.Get(s.url)
		s.want(page, "user", "ada")
		s.wantNoCookie(page)
		s.wantNoCookie(ada.Get(s.url + "/?profile=1").Want(http.StatusInternalServerError))
		s.toIssuer.Set(testserver.None)
		testserver.Await(t, "a refresh", func() bool { return strings.Contains(ada.Get(s.url+"/?profile=1").Body, "ada@example.com") })

		s.guest.Do(http.MethodDelete, "http://"+api+"/v1/users/ada/sessions", "", asAdmin).Want(http.StatusNoContent)
		s.want(ada.Get(s.url), "user", "guest")
		s.guest.Get(gateway.URL+"/issuer/me", byPass).Want(http.StatusUnauthorized)
	})
}

func (s *nextSite) checkReads(ada *testserver.Client, visits *atomic.Int64) {
	before := visits.Load()
	page := ada.Get(s.url + "/?profile=1")
	if n := visits.Load() - before; n != 1 {
		s.Errorf("three components opened the session %d times", n)
	}
	for _, r := range []testserver.Reply{page, ada.Get(s.url + "/api/cart"), s.guest.Get(s.url)} {
		s.wantNoCookie(r.Want(http.StatusOK))
		if got := r.Header.Get("Cache-Control"); !strings.Contains(got, "private") {
			s.Errorf("%s has Cache-Control: %s", r.URL, got)
		}
	}
	s.want(s.guest.Get(s.url), "user", "guest")
}

func (s *nextSite) checkWrites(ada *testserver.Client) {
	// The render that follows an action has the session that the action made.
	page := s.submit(testserver.NewClient(s), "/", "add")
	s.want(page, "cart", "hat")
	if c := page.Header.Get("Set-Cookie"); !strings.Contains(c, "Max-Age=34560000") || !strings.Contains(c, "HttpOnly") || !strings.Contains(c, "SameSite=lax") {
		s.Errorf("a cookie that no render can extend is %q", c)
	}

	s.submit(ada, "/hats", "add").Want(http.StatusSeeOther)
	ada.Post(s.url+"/api/cart", "", "Origin: http://other.localhost").Want(http.StatusForbidden)
	if got := ada.Post(s.url+"/api/cart", "").Want(http.StatusOK).Header.Get("Cache-Control"); got != "private, no-store" {
		s.Errorf("a response with the cookie has Cache-Control: %s", got)
	}
	s.wantNoCookie(ada.Get(s.url + "/wrong").Want(http.StatusInternalServerError))
	s.want(ada.Get(s.url), "cart", "hat,coat")
}
