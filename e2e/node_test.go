package e2e

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

// A nodeProject is a folder outside the checkout, with the test apps, and
// the package as installed from its tarball.
type nodeProject string

func newNodeProject(t *testing.T) nodeProject {
	e2e, root := testserver.NodeDir(t), t.TempDir()
	dir := filepath.Join(root, "app")
	must(t, os.CopyFS(dir, os.DirFS(filepath.Join(e2e, "apps"))))
	must(t, os.WriteFile(filepath.Join(dir, "package.json"), []byte("{}"), 0o600))
	// A copy, so that the test cache knows what the result depends on.
	source := filepath.Join(root, "source")
	must(t, os.CopyFS(source, os.DirFS("../clients/node")))
	for _, args := range [][]string{{"pack", source}, {"install", "--offline", "--no-audit", "./coatcheck-0.1.0.tgz"}} {
		cmd := exec.CommandContext(t.Context(), testserver.Require(t, "npm"), args...)
		cmd.Dir = dir
		if output, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("npm %s: %v\n%s", args[0], err, output)
		}
	}
	// Node finds the frameworks one folder up.
	must(t, os.Symlink(filepath.Join(e2e, "node_modules"), filepath.Join(root, "node_modules")))
	return nodeProject(dir)
}

func (p nodeProject) app(name, file string, extraEnv ...string) clientApp {
	return clientApp{name, func(t *testing.T, addr string, env []string) *testserver.Server {
		return testserver.Run(t, addr, append(env, extraEnv...), "node", filepath.Join(string(p), file))
	}}
}

// startOne runs one process of an app, and returns its URL.
func (p nodeProject) startOne(t *testing.T, file string, env ...string) string {
	addr := testserver.FreeAddr(t)
	_, port, _ := net.SplitHostPort(addr)
	p.app("", file, env...).start(t, addr, []string{"PORT=" + port, "COATCHECK_ADMIN_TOKEN=" + adminToken})
	return "http://" + addr
}

func TestNodeApps(t *testing.T) {
	t.Parallel()
	p := newNodeProject(t)
	testClientApps(t,
		p.app("Express", "express.cjs"),
		p.app("Connect", "connect.mjs"),
		p.app("Fastify", "fastify.mjs"),
	)
}

var expressScenarios = []appScenario{
	{"each way to answer waits for the save", func(s *appSite) {
		for _, path := range []string{"/file", "/redirect", "/head", "/flush", "/large", "/outer/large", "/inner/large"} {
			r := s.send(0, "GET "+path+"?key=cart&value=hat", "")
			if sessionCookie(r) == nil || r.Status >= http.StatusBadRequest || !strings.Contains(r.Header.Get("Cache-Control"), "no-store") {
				s.Fatalf("%s: %d %v", path, r.Status, r.Header)
			}
			if strings.HasSuffix(path, "large") && len(r.Body) != 2<<20 {
				s.Errorf("%s has %d bytes", path, len(r.Body))
			}
			if path == "/head" && (len(r.Header.Values("Set-Cookie")) != 2 || r.Header.Get("Vary") != "Origin, Cookie") {
				s.Errorf("the app's own headers became %v", r.Header)
			}
			s.want(sessionCookie(r).Value, "", "cart", `"hat"`)
		}
	}},
	{"a change after the first write is stored before the end", func(s *appSite) {
		token := s.newToken("GET /late?key=cart&value=hat", "")
		s.want(token, "", "cart", `"hat"`, "late", `"v"`)
	}},
	{"a large session", func(s *appSite) {
		token, value := s.newToken("POST /login?user=ada", ""), `"`+strings.Repeat("é", 100_000)+`"`
		s.api(http.MethodPatch, `{"set":{"large":`+value+`}}`, token).Want(http.StatusOK)
		s.want(token, "ada", "large", value)
	}},
	{"the id is the stored one", func(s *appSite) {
		token := s.newToken("POST /login?user=ada", "")
		id := testserver.Decode[struct{ ID string }](s.api(http.MethodGet, "", token)).ID
		if got := s.send(0, "GET /ids", token).Body; got != fmt.Sprintf("[%q,%q]", id, id) {
			s.Errorf("got %s, not %s", got, id)
		}
	}},
	{"regenerate starts afresh", func(s *appSite) {
		guest := s.newToken("POST /set?key=cart&value=hat", "")
		if c := sessionCookie(s.send(0, "POST /regenerate", guest).Want(http.StatusOK)); c == nil || c.Value != "" {
			s.Errorf("the cookie of an empty session is %v", c)
		}
		s.want(guest, "", "cart", "")
	}},
	{"a guest whose first token was lost gets it again", func(s *appSite) {
		seed := s.newToken("GET /ids", "")
		s.newToken("POST /push?item=hat", seed)
		s.newToken("POST /push?item=coat", seed)
		s.want(s.newToken("POST /count", seed), "", "cart", `["hat","coat"]`, "count", "1")
		s.want(s.newToken("POST /count", seed), "", "count", "2")
	}},
	{"reload sees another request's change", func(s *appSite) {
		token := s.newToken("POST /set?key=cart&value=hat", "")
		finish := s.slowly("POST /reload?", token)
		s.send(0, "POST /set?key=cart&value=coat", token).Want(http.StatusOK)
		if got := finish().Body; got != "coat" {
			s.Errorf("got %q", got)
		}
	}},
	{"a change of user keeps only what was set for the new one", func(s *appSite) {
		ada := s.newToken("POST /login?user=ada", "")
		s.api(http.MethodPatch, `{"set":{"cart":["hat"],"step":"otp"}}`, ada).Want(http.StatusOK)
		s.want(s.newToken("POST /become?user=bob&key=step&value=otp", ada), "bob", "cart", "", "step", `"otp"`)
		s.want(ada, "")
	}},
	{"a message after logout goes in a new session", func(s *appSite) {
		ada := s.newToken("POST /login?user=ada", s.newToken("POST /set?key=cart&value=hat", ""))
		s.want(s.newToken("POST /goodbye", ada), "", "flash", `"bye"`, "cart", "")
		s.api(http.MethodGet, "", ada).Want(http.StatusNotFound)
	}},
	{"a slow renewal does not undo a logout", func(s *appSite) {
		token := s.newToken("POST /login?user=ada", "")
		finish := s.slowly("POST /login?user=ada", token)
		s.send(0, "POST /logout", token).Want(http.StatusOK)
		s.wantNoCookie(finish().Want(http.StatusConflict))
	}},
	{"a write that was not stored is no success", func(s *appSite) {
		token := s.newToken("POST /login?user=ada", "")
		s.send(0, "POST /circular", token).Want(http.StatusInternalServerError)
		s.send(0, "POST /set?key=__proto__&value=v", token).Want(http.StatusInternalServerError)
		finish := s.slowly("POST /set?key=cart&value=hat", token)
		s.send(0, "POST /destroy", token).Want(http.StatusOK)
		finish().Want(http.StatusConflict)
	}},
	{"an update whose answer is lost is not repeated", func(s *appSite) {
		token := s.newToken("POST /count", "")
		finish := s.slowly("POST /count?", token)
		for _, proxy := range s.toAPIs {
			proxy.Set(testserver.LoseReply)
		}
		finish().Want(http.StatusServiceUnavailable)
		s.setAPIs(testserver.None)
		s.awaitRecovery(token)
		s.want(token, "", "count", "2")
	}},
	{"an outage is a 503 even if the app ignores it", func(s *appSite) {
		token := s.newToken("POST /login?user=ada", "")
		logout, file := s.slowly("POST /destroy?", token), s.slowly("GET /file?key=cart&value=hat", token)
		s.setAPIs(testserver.Refuse)
		defer s.setAPIs(testserver.None)
		s.wantNoCookie(logout().Want(http.StatusServiceUnavailable))
		s.wantNoCookie(file().Want(http.StatusServiceUnavailable))
		s.setAPIs(testserver.None)
		s.awaitRecovery(token)
		s.want(token, "ada")
	}},
}

func TestExpressAsAppsUseIt(t *testing.T) {
	t.Parallel()
	newAppSite(t, newNodeProject(t).app("", "express.cjs"), "").runAll(expressScenarios)
}

func TestExpressSessionsUsersStaySignedIn(t *testing.T) {
	t.Parallel()
	const secret = "the old app's secret"
	redis, addr := testserver.Redis(t), testserver.FreeAddr(t)
	_, port, _ := net.SplitHostPort(addr)
	testserver.Run(t, addr, nil, "node", filepath.Join(testserver.NodeDir(t), "express-app.mjs"), port, redis.URL, secret)
	s := newAppSite(t, newNodeProject(t).app("", "express.cjs"), fmt.Sprintf(
		"adopt:\n  - {format: connect-session, app: true, secrets: %q, from: %q, user_field: passport.user.id}\n", secret, redis.URL))

	// oldCookie is what follows an empty token in the Cookie header.
	oldCookie := func(user string) string {
		pair, _, _ := strings.Cut(s.client.Get("http://"+addr+"/login?user="+user).Header.Get("Set-Cookie"), ";")
		return "; " + pair
	}

	ada := oldCookie("ada")
	together(10, func(int) { s.want(ada, "ada") })
	token := s.newToken("POST /set?key=cart&value=hat", ada)
	s.want(token, "ada", "cart", `"hat"`)
	s.wantNoCookie(s.send(0, "GET /session", token+ada))
	s.send(0, "POST /logout", token+ada).Want(http.StatusOK)
	s.want(ada, "")
	s.want(s.newToken("POST /login?user=bob", ada)+ada, "bob", "cart", "")

	cy := oldCookie("cy")
	s.send(0, "POST /logout", cy).Want(http.StatusOK)
	s.want(cy, "")

	dee := oldCookie("dee")
	finish := s.slowly("GET /session?", dee)
	token = s.newToken("POST /login?user=eve", dee)
	s.wantNoCookie(finish())
	s.want(token+dee, "eve")

	fay, gus := oldCookie("fay"), oldCookie("gus")
	s.want(fay, "fay")
	for _, user := range []string{"fay", "gus"} {
		s.client.Do(http.MethodDelete, s.apis[0]+"/v1/users/"+user+"/sessions", "", asAdmin)
	}
	s.want(fay, "")
	s.want(gus, "")

	hal := oldCookie("hal")
	s.want(hal+"forged", "")
	redis.Kill()
	s.wantNoCookie(s.send(0, "GET /session", hal).Want(http.StatusServiceUnavailable))
}

func TestNodeReachesASocketAndTLS(t *testing.T) {
	t.Parallel()
	p := newNodeProject(t)
	dir, err := os.MkdirTemp("", "") //nolint:usetesting // a socket's path must be short
	must(t, err)
	defer os.RemoveAll(dir)
	socket, addr := "unix:"+filepath.Join(dir, "api.sock"), testserver.FreeAddr(t)
	cert, key := testserver.SelfSigned(t)
	serveAPI(t, "--admin-listen", socket)
	serveAPI(t, "--admin-listen", addr, "--admin-tls-cert", cert, "--admin-tls-key", key)

	c := testserver.NewClient(t).WithoutCookies()
	for _, env := range [][]string{{"COATCHECK_URL=" + socket}, {"COATCHECK_URL=https://" + addr, "CA_FILE=" + cert}} {
		app := p.startOne(t, "express.cjs", env...)
		testserver.Await(t, "a session by "+env[0], func() bool { return sessionCookie(c.Post(app+"/count", "")) != nil })
	}
	untrusting := p.startOne(t, "express.cjs", "COATCHECK_URL=https://"+addr)
	c.Post(untrusting+"/count", "").Want(http.StatusServiceUnavailable)

	// Even a write goes on to the next replica if the first takes no connection.
	app := p.startOne(t, "express.cjs", "COATCHECK_URL="+socket+",http://"+testserver.FreeAddr(t))
	for range 2 {
		c.Post(app+"/count", "").Want(http.StatusOK)
	}
}

func TestNodeNamesAWrongTokenOrListener(t *testing.T) {
	t.Parallel()
	p, api := newNodeProject(t), testserver.FreeAddr(t)
	public := serveAPI(t, "--admin-listen", api).Addr
	awaitSessionAPI(t, testserver.NewClient(t), "http://"+api)
	const script = `new (require('coatcheck').Client)({ url: process.argv[1], token: 'wrong' }).revokeAll('ada').catch((e) => console.log(e.status, e.message))`
	for addr, want := range map[string]string{api: "500 coatcheck: the admin token is not accepted", public: "500 coatcheck: the server has no such route: url"} {
		cmd := exec.CommandContext(t.Context(), testserver.Require(t, "node"), "-e", script, "http://"+addr)
		cmd.Dir = string(p)
		if output, err := cmd.CombinedOutput(); err != nil || !strings.HasPrefix(string(output), want) {
			t.Errorf("got %s, %v; want %s", output, err, want)
		}
	}
}

func TestNodeClientAlone(t *testing.T) {
	t.Parallel()
	p := newNodeProject(t)
	for _, name := range []string{"client", "embedded", "api", "passes", "web"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			cmd := exec.CommandContext(t.Context(), testserver.Require(t, "node"), "--test-reporter=spec", name+".test.mjs")
			cmd.Dir, cmd.Env = string(p), append(os.Environ(), "COATCHECK_BINARY="+binary(t))
			if output, err := cmd.CombinedOutput(); err != nil {
				t.Fatalf("%v\n%s", err, output)
			}
		})
	}
}
