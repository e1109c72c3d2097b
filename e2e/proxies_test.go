package e2e

import (
	"cmp"
	"crypto/tls"
	"fmt"
	"html"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/provider/providertest"
)

// A front is where a proxy is to listen, and the certificate that it is to use.
type front struct {
	addr, cert, key string
	// edits are pairs of old and new text, for its file.
	edits []string
	// dir holds its file. The default is deploy.
	dir string
}

// hsts is the Strict-Transport-Security that each proxy's operator has set for the whole site.
const hsts = "max-age=60"

// proxies run the files in deploy, with only their addresses and certificates changed, and hsts added.
var proxies = map[string]func(*deployment, front){
	"nginx": func(d *deployment, f front) {
		file := d.deployFile("nginx.conf", f, "listen 443", "listen "+f.addr)
		d.runNginx(f.addr, "add_header Strict-Transport-Security "+hsts+" always; include "+file+";")
	},
	"Caddy": func(d *deployment, f front) {
		file := d.deployFile("Caddyfile", f,
			"app.example.com {", "{\nadmin off\nauto_https off\nservers {\nprotocols h1 h2\n}\n}\n"+d.URL+" {\nbind 127.0.0.1\ntls "+f.cert+" "+f.key+
				"\nheader Strict-Transport-Security "+hsts)
		home := d.TempDir()
		testserver.Run(d, f.addr, []string{"XDG_DATA_HOME=" + home, "XDG_CONFIG_HOME=" + home}, "caddy", "run", "--config", file)
	},
	"Traefik": func(d *deployment, f front) {
		file := d.deployFile("traefik.yaml", f, "\n  middlewares:", "\n  middlewares:\n    hsts: {headers: {stsSeconds: 60}}")
		testserver.Run(d, f.addr, nil, "traefik", "--global.checkNewVersion=false", "--global.sendAnonymousUsage=false",
			"--entryPoints.websecure.address="+f.addr, "--entryPoints.websecure.http.middlewares=hsts@file", "--providers.file.filename="+file)
	},
}

func (d *deployment) runNginx(addr, servers string) {
	main := writeFile(d.T, "main.conf", `daemon off; master_process off; pid pid; events {}
		http {
			access_log off; client_body_temp_path body; proxy_temp_path proxy;
			fastcgi_temp_path fastcgi; uwsgi_temp_path uwsgi; scgi_temp_path scgi;
			`+servers+`
		}`)
	testserver.Run(d, addr, nil, "nginx", "-p", filepath.Dir(main), "-c", main, "-e", "stderr")
}

// deployFile returns the path of a copy that suits this test. Edits are more pairs of old and new text.
func (d *deployment) deployFile(name string, f front, edits ...string) string {
	text, err := os.ReadFile(filepath.Join(cmp.Or(f.dir, "../deploy"), name))
	must(d, err)
	return writeFile(d.T, name, strings.NewReplacer(append(append(edits, f.edits...),
		"/etc/ssl/app.example.com.crt", f.cert, "/etc/ssl/app.example.com.key", f.key, "app.example.com", "app.localhost",
		"127.0.0.1:4180", d.firstAddr, "127.0.0.1:8080", d.app.Listener.Addr().String(),
	)...).Replace(string(text)))
}

// behindEachProxy runs test on a deployment that only answers checks, and is yet to start.
func behindEachProxy(t *testing.T, tokenLifetime time.Duration, test func(*deployment)) {
	behindEachFront(t, tokenLifetime, func(*front) {}, test)
}

// behindEachFront is behindEachProxy, with files that adjust has chosen or edited.
func behindEachFront(t *testing.T, tokenLifetime time.Duration, adjust func(*front), test func(*deployment)) {
	for name, start := range proxies {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := newDeployment(t, tokenLifetime)
			f := d.newFront()
			adjust(&f)
			start(d, f)
			test(d)
		})
	}
}

// newFront makes the deployment one that only answers checks, for a proxy that is yet to start.
func (d *deployment) newFront() front {
	f := front{addr: testserver.FreeAddr(d)}
	f.cert, f.key = testserver.SelfSigned(d)
	_, port, _ := net.SplitHostPort(f.addr)
	d.URL = "https://app.localhost:" + port
	d.guest.HTTP.Transport.(*http.Transport).TLSClientConfig = &tls.Config{InsecureSkipVerify: true}
	d.set("UPSTREAM", "", "TRUSTED_PROXY", "127.0.0.1")
	return f
}

func (d *deployment) startBehindProxy() {
	d.start(1)
	d.awaitStatus(http.StatusUnauthorized, d.URL)
}

func TestBrowserBehindProxies(t *testing.T) {
	t.Parallel()
	behindEachProxy(t, 2*time.Second, func(d *deployment) {
		d.startBehindProxy()
		b, page := newBrowser(d.T), d.URL+"/a%20page?x=1&y=%26"
		b.visit(page)
		b.wantText("#user", "oidc:alice")
		cookie := b.session(d.URL)
		if at := run(b, chromedp.Location()); at != page || !strings.HasPrefix(cookie, "Cookie: __Host-session=") {
			d.Errorf("the sign-in led to %s, with %.30s", at, cookie)
		}
		for range 3 {
			d.awaitExpiry()
			token := d.app.token()
			if b.wantFetch("/", http.StatusOK); d.app.token() == token {
				d.Fatal("the app got no new token")
			}
		}
		d.wantNoReuse()

		if seen := run(b, chromedp.Evaluate[string]("document.cookie")); seen != "" {
			d.Errorf("a script can read the cookie %.30s", seen)
		}
		for _, path := range []string{
			"/", "/auth/user", "/auth/account", "/auth/check", "/auth/check?redirect=1", "/auth/check?", "/auth/check/", "/auth/check;x", "/auth/Check",
			"//auth/check", "/auth//check", "/auth/%63heck", "/%61uth/check", "/auth%2Fcheck", "/auth/x/..%2Fcheck", "/auth/.%2Fcheck", "/auth/check%3F",
		} {
			f := b.fetch(d.URL + path)
			d.idp.wantNoTokenIn(d.T, "the answer to "+path, f.Headers+f.Body)
		}
		b.openSocket()

		b.visit(d.URL + "/auth/logout")
		b.follow("#sign-out")
		b.wantText("h1", "Signed out")
		d.guest.Get(d.URL, cookie).Want(http.StatusUnauthorized)
	})
}

func TestProxiesPassOnWhatWeDecide(t *testing.T) {
	t.Parallel()
	behindEachProxy(t, time.Hour, func(d *deployment) {
		redis := testserver.Redis(d)
		d.useStore(redis.URL)
		d.set("PASS_ACCESS_TOKEN", "false", "TRUSTED_ORIGIN", spa)
		d.configure(`routes: [{path: /headers, public: true}, {path: /admin/, allow: ["group:admins"]}]`)
		d.startBehindProxy()
		groups := strings.Fields(strings.Repeat("a-group-with-a-long-name ", 200))
		d.idp.SetUser(providertest.User{Subject: "ada", Groups: groups})
		cookie, _ := d.trySignIn(d.URL, "ada")

		for cookie, want := range map[string][2]string{cookie: {"oidc:ada", strings.Join(groups, ",")}, "Cookie: a=b": {}} {
			h := testserver.Decode[http.Header](d.guest.Get(d.URL+"/headers", cookie,
				"X-Auth-Request-User: root", "x-auth-request-email: root@example.com", "X-Auth-Request-Access-Token: forged").Want(http.StatusOK))
			got := func(name string) string { return strings.Join(h.Values("X-Auth-Request-"+name), "|") }
			if got("User") != want[0] || got("Groups") != want[1] || got("Email") != "" || d.app.token() != "" {
				d.Errorf("the app got the token %q and the headers %.600v", d.app.token(), h)
			}
		}
		if disguised := d.guest.Get(d.URL+"/headers", "X_Auth_Request_User: root"); strings.Contains(disguised.Body, "root") {
			d.Errorf("the app got %s", disguised.Body)
		}
		// After an upgrade to anything but a WebSocket, further requests could reach the app unchecked.
		for _, second := range []string{"X-Other: x", "Upgrade: websocket"} {
			if got := d.guest.Get(d.URL+"/headers", "Connection: Upgrade", "Upgrade: h2c", second).Want(http.StatusOK); strings.Contains(got.Body, "h2c") {
				d.Errorf("the app got %s", got.Body)
			}
		}

		// Unless we are to set it, Authorization is the app's own.
		for _, own := range []string{"Basic YTpi", "Token {http.request.host} $host"} {
			h := testserver.Decode[http.Header](d.guest.Get(d.URL+"/headers", cookie, "Authorization: "+own).Want(http.StatusOK))
			if got := strings.Join(h["Authorization"], "|"); got != own {
				d.Errorf("the app got the Authorization %q, want %q", got, own)
			}
		}

		d.guest.Get(d.URL+"/admin/", cookie).Want(http.StatusForbidden)
		for _, lie := range []string{"X-Forwarded-Uri: /headers", "X-Original-Url: " + d.URL + "/headers", "X-Forwarded-Host: other.localhost"} {
			d.guest.Get(d.URL+"/admin/", cookie, lie).Want(http.StatusForbidden)
			d.guest.Get(d.URL+"/private", lie).Want(http.StatusUnauthorized)
		}
		d.guest.Get(d.URL+"/private?redirect=1", "Accept: application/json").Want(http.StatusUnauthorized)
		d.guest.Post(d.URL+"/private", "a=b", testserver.PageLoad).Want(http.StatusUnauthorized)
		d.guest.Post(d.URL+"/private", "a=b", cookie, "Origin: "+d.URL).Want(http.StatusOK)
		d.guest.Post(d.URL+"/private", "a=b", cookie, "Sec-Fetch-Site: cross-site").Want(http.StatusForbidden)

		redis.Kill()
		d.wantOutage(d.URL, cookie)
		d.wantReadable(d.guest.Get(d.URL, cookie, "Origin: "+spa).Want(http.StatusServiceUnavailable))
		d.guest.Get(d.URL+"/headers", cookie).Want(http.StatusOK)
	})
}

func TestProxiesCarryTokensUploadsAndLongLinks(t *testing.T) {
	t.Parallel()
	behindEachProxy(t, time.Hour, func(d *deployment) {
		d.set("PASS_ID_TOKEN", "true")
		d.configure(`routes: [{path: /headers, public: true}, {path: /admin/, allow: ["group:admins"]}]`)
		d.startBehindProxy()
		groups := make([]string, 500)
		for i := range groups {
			groups[i] = fmt.Sprintf("%08d-7d1e-4b6a-9c33-2e8d4f6a7b10", i)
		}
		d.idp.SetUser(providertest.User{Subject: "ada", Groups: groups})
		cookie, _ := d.trySignIn(d.URL, "ada")

		seenBy := func(cookie string) http.Header {
			return testserver.Decode[http.Header](d.guest.Get(d.URL+"/headers", cookie, "Authorization: Bearer own").Want(http.StatusOK))
		}
		h := seenBy(cookie)
		if got := h.Get("X-Auth-Request-Groups"); got != strings.Join(groups, ",") {
			d.Errorf("the app got %d bytes of groups", len(got))
		}
		if got := strings.Join(h["Authorization"], "|"); !strings.HasPrefix(got, "Bearer eyJ") || strings.Contains(got, "|") {
			d.Errorf("the app got %.20q in place of the ID token", got)
		}
		if got := seenBy("Cookie: a=b").Get("Authorization"); got != "" {
			d.Errorf("a guest's Authorization reached the app: %q", got)
		}

		if got := d.guest.Do(http.MethodPut, d.URL+"/upload", strings.Repeat("x", 2<<20), cookie).Want(http.StatusOK).Body; got != "2097152" {
			d.Errorf("the app got %s bytes of an upload", got)
		}

		deep := d.URL + "/list?a=1&b=" + strings.Repeat(",", 2900)
		browser := testserver.NewClient(d)
		browser.HTTP.Transport = d.guest.HTTP.Transport
		if at := browser.Visit(deep).Want(http.StatusOK).URL; at != deep {
			d.Errorf("a deep link led to %.80s", at)
		}

		for _, reply := range []testserver.Reply{
			d.guest.Get(d.URL, cookie).Want(http.StatusOK),
			d.guest.Get(d.URL+"/auth/user", cookie).Want(http.StatusOK),
			d.guest.Get(d.URL, testserver.PageLoad).Want(http.StatusFound),
			d.guest.Get(d.URL).Want(http.StatusUnauthorized),
			d.guest.Get(d.URL+"/admin/", cookie).Want(http.StatusForbidden),
		} {
			if got := strings.Join(reply.Header["Strict-Transport-Security"], "|"); got != hsts {
				d.Errorf("the %d of %s has the HSTS header %q", reply.Status, reply.URL, got)
			}
		}
	})
}

// An operator who raises the limit for the app alone must not have the check refuse the upload.
func TestNginxChecksAnUploadOfAnySize(t *testing.T) {
	t.Parallel()
	d := newDeployment(t, time.Hour)
	f := d.newFront()
	f.edits = []string{"client_max_body_size 100m;", "", "location / {", "location / { client_max_body_size 3m;"}
	proxies["nginx"](d, f)
	d.startBehindProxy()
	cookie, _ := d.trySignIn(d.URL, "ada")
	d.guest.Do(http.MethodPut, d.URL+"/upload", strings.Repeat("x", 2<<20), cookie).Want(http.StatusOK)
}

// spa is a trusted origin. Nothing is sent to it.
const spa = "https://spa.localhost"

// wantReadable wants what a browser needs to show one of our refusals to a script at spa.
func (d *deployment) wantReadable(r testserver.Reply) {
	d.Helper()
	got := func(name string) string { return strings.Join(r.Header["Access-Control-"+name], "|") }
	if got("Allow-Origin") != spa || got("Allow-Credentials") != "true" || !strings.Contains(got("Expose-Headers"), "Retry-After") {
		d.Errorf("the %d of %s has the headers %v", r.Status, r.URL, r.Header)
	}
}

func TestProxiesServeATrustedOrigin(t *testing.T) {
	t.Parallel()
	behindEachProxy(t, time.Hour, func(d *deployment) {
		d.set("TRUSTED_ORIGIN", spa, "BEARER_AUDIENCE", "api")
		d.configure(`routes: [{path: /admin/, allow: ["group:admins"]}]`)
		d.startBehindProxy()
		cookie, _ := d.trySignIn(d.URL, "ada")
		const trusted, stranger, asksToPut = "Origin: " + spa, "Origin: https://other.localhost", "Access-Control-Request-Method: PUT"

		h := testserver.Decode[http.Header](d.guest.Do(http.MethodOptions, d.URL+"/headers", "", trusted, asksToPut).Want(http.StatusOK))
		if h.Get("Access-Control-Request-Method") != "PUT" || h.Get("X-Auth-Request-User") != "" {
			d.Errorf("the app got a preflight with %v", h)
		}
		d.guest.Do(http.MethodOptions, d.URL+"/headers", "", stranger, asksToPut).Want(http.StatusUnauthorized)
		d.guest.Get(d.URL+"/headers", trusted, asksToPut, "X-Forwarded-Method: OPTIONS", "X-Original-Method: OPTIONS").Want(http.StatusUnauthorized)

		refused := d.guest.Do(http.MethodPut, d.URL+"/notes", "{}", trusted).Want(http.StatusUnauthorized)
		d.wantReadable(refused)
		if got := strings.Join(refused.Header.Values("WWW-Authenticate"), "|"); got != "Bearer" {
			d.Errorf("the 401 has the challenge %q", got)
		}
		d.wantReadable(d.guest.Do(http.MethodPut, d.URL+"/admin/", "{}", trusted, cookie).Want(http.StatusForbidden))
		d.wantReadable(d.guest.Get(d.URL+"/auth/user", trusted).Want(http.StatusUnauthorized))
		// The app's answers are its own to share, and a stranger is shown nothing.
		for _, reply := range []testserver.Reply{
			d.guest.Do(http.MethodPut, d.URL+"/notes", "{}", trusted, cookie).Want(http.StatusOK),
			d.guest.Get(d.URL+"/notes", stranger).Want(http.StatusUnauthorized),
		} {
			if got := reply.Header["Access-Control-Allow-Origin"]; got != nil {
				d.Errorf("the %d is shared with %v", reply.Status, got)
			}
		}
	})
}

// failAsAsked answers with the status in the query, or hangs up if there is none.
func failAsAsked(w http.ResponseWriter, r *http.Request) {
	status, err := strconv.Atoi(r.URL.Query().Get("status"))
	if err != nil {
		panic(http.ErrAbortHandler)
	}
	w.WriteHeader(status)
	fmt.Fprint(w, "the app's own")
}

func TestProxiesShowOurErrorsAndLeaveTheAppsAlone(t *testing.T) {
	t.Parallel()
	for name, start := range proxies {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := newDeployment(t, time.Hour)
			var reached atomic.Int32
			d.app = &testApp{Server: httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				reached.Add(1)
				failAsAsked(w, r)
			}))}
			t.Cleanup(d.app.Close)
			start(d, d.newFront())
			redis := testserver.Redis(d)
			d.useStore(redis.URL)
			d.set("TRUSTED_ORIGIN", spa, "BEARER_AUDIENCE", "api")
			d.configure(`routes: [{path: /admin/, allow: ["group:admins"]}]`)
			d.startBehindProxy()
			cookie, _ := d.trySignIn(d.URL, "ada")

			// wantOurs posts as a form and as a script.
			wantOurs := func(status int, path, cookie, words string) (page, script testserver.Reply) {
				t.Helper()
				page = d.guest.Post(d.URL+path, "a=b", cookie, testserver.PageLoad, "Origin: "+d.URL, "Referer: "+d.URL+"/form?x=1").Want(status)
				script = d.guest.Post(d.URL+path, "a=b", cookie, "Origin: "+spa).Want(status)
				d.wantReadable(script)
				if !strings.Contains(page.Body, words) || page.Header.Get("Content-Security-Policy") == "" {
					t.Errorf("the page of the %d is %s", status, page.Body)
				}
				if got := testserver.Decode[map[string]any](script); !strings.Contains(fmt.Sprint(got["message"]), words) {
					t.Errorf("the JSON of the %d is %v", status, got)
				}
				d.idp.wantNoTokenIn(t, "an error", fmt.Sprint(page.Header, page.Body, script.Header, script.Body))
				return page, script
			}
			if _, script := wantOurs(http.StatusUnauthorized, "/x", "Cookie: a=b", "Sign in"); !slices.Equal(script.Header.Values("WWW-Authenticate"), []string{"Bearer"}) {
				t.Errorf("the 401 has the headers %v", script.Header)
			}
			wantOurs(http.StatusForbidden, "/admin/", cookie, "is not allowed")
			for query, status := range map[string]int{"": 404, "200": 404, "401": 503, "403": 503, "502": 502, "503": 503} {
				got := d.guest.Get(d.URL+"/auth/error?status="+query, cookie, "X-Original-Url: "+d.URL+"/x").Want(status)
				d.idp.wantNoTokenIn(t, "the error page", fmt.Sprint(got.Header, got.Body))
			}
			if n := reached.Load(); n != 0 {
				t.Errorf("%d refused requests reached the app", n)
			}

			for _, status := range []int{401, 403, 500, 502, 503, 504} {
				got := d.guest.Get(fmt.Sprint(d.URL, "/x?status=", status), cookie, testserver.PageLoad, "Origin: "+spa).Want(status)
				if got.Body != "the app's own" || got.Header.Get("Access-Control-Allow-Origin") != "" {
					t.Errorf("the app's %d became %v %s", status, got.Header, got.Body)
				}
			}

			if name != "Traefik" { // it cannot tell its own 502 from the app's
				reached.Store(0)
				page, _ := wantOurs(http.StatusBadGateway, "/x", cookie, "may have carried out")
				if !strings.Contains(page.Body, `href="/form?x=1"`) || strings.Contains(page.Body, "Try again") || reached.Load() != 2 {
					t.Errorf("two posts reached the app %d times, and the page is %s", reached.Load(), page.Body)
				}
				d.app.Close()
				if got := d.guest.Get(d.URL+"/x", cookie, testserver.PageLoad).Want(http.StatusBadGateway); !strings.Contains(got.Body, "Try again") {
					t.Errorf("the page of an app that is down is %s", got.Body)
				}
			}

			redis.Kill()
			d.wantOutage(d.URL, cookie)
			if _, script := wantOurs(http.StatusServiceUnavailable, "/x", cookie, "not been signed out"); len(script.Header["Retry-After"]) != 1 {
				t.Errorf("the 503 has the headers %v", script.Header)
			}
			if name == "nginx" {
				d.replicas[0].Stop()
				d.guest.Get(d.URL, cookie).Want(http.StatusServiceUnavailable)
			}
		})
	}
}

func TestBehindProxiesARefusedUserChangesAccountAndComesBack(t *testing.T) {
	t.Parallel()
	behindEachProxy(t, time.Hour, func(d *deployment) {
		d.configure(`routes: [{path: /admin/, allow: ["group:admins"]}]`)
		d.startBehindProxy()
		browser, page := testserver.NewClient(d), d.URL+"/admin/list?a=1&b=2"
		browser.HTTP.Transport = d.guest.HTTP.Transport
		refusal := browser.Visit(page).Want(http.StatusForbidden).Body
		link := regexp.MustCompile(`href="([^"]*select_account[^"]*)"`).FindStringSubmatch(refusal)
		if link == nil {
			d.Fatalf("no way to another account in %s", refusal)
		}
		d.idp.SetUser(providertest.User{Subject: "root", Groups: []string{"admins"}})
		if got := browser.Visit(html.UnescapeString(link[1])).Want(http.StatusOK); got.URL != page || !strings.Contains(got.Body, "oidc:root") {
			d.Errorf("the other account led to %s: %s", got.URL, got.Body)
		}
	})
}

func TestTraefikAsksAStaticUpstream(t *testing.T) {
	t.Parallel()
	d := newDeployment(t, time.Hour)
	f := d.newFront()
	f.edits = []string{"/auth/check?redirect=1&keep_authorization=1", "/"}
	proxies["Traefik"](d, f)
	d.set("UPSTREAM", "static://200")
	d.configure(`routes: [{path: /open/, public: true}, {path: /admin/, allow: ["group:admins"]}]`)
	d.startBehindProxy()

	browser, page := testserver.NewClient(d), d.URL+"/list?a=1&b=2"
	browser.HTTP.Transport = d.guest.HTTP.Transport
	if got := browser.Visit(page).Want(http.StatusOK); got.URL != page || !strings.Contains(got.Body, "oidc:alice") || d.app.token() == "" {
		t.Errorf("the sign-in led to %s: %s", got.URL, got.Body)
	}
	browser.Get(d.URL + "/admin/").Want(http.StatusForbidden)
	d.guest.Get(d.URL + "/open/").Want(http.StatusOK)
	d.guest.Get(d.URL+"/private", "X-Forwarded-Uri: /open/").Want(http.StatusUnauthorized)
	for _, path := range []string{"/auth/check", "/auth/check/", "/auth/check/x", "/auth/x", "/auth/%2e%2e/x"} {
		got := browser.Get(d.URL + path)
		d.idp.wantNoTokenIn(t, "the answer to "+path, fmt.Sprint(got.Header, got.Body))
	}
}
