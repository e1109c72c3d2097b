package e2e

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

// A pythonInstall is a folder outside the checkout with the package and our test apps.
type pythonInstall struct{ python, dir string }

func installPythonClient(t *testing.T) pythonInstall {
	p := pythonInstall{testserver.Require(t, filepath.Join(filepath.Dir(testserver.Require(t, "uvicorn")), "python3")), t.TempDir()}
	// On Python 3.11, setuptools fails to import after pip.
	testserver.RequirePythonModules(t, p.python, "fastapi", "flask_login", "setuptools", "pip")
	source := t.TempDir() // pip builds in place
	must(t, os.CopyFS(source, os.DirFS("../clients/python")))
	install := exec.CommandContext(t.Context(), p.python, "-m", "pip", "install", "--no-index", "--no-build-isolation", "--target", p.dir, source)
	if out, err := install.CombinedOutput(); err != nil {
		t.Fatalf("pip install: %v\n%s", err, out)
	}
	if _, err := os.Stat(filepath.Join(p.dir, "coatcheck", "py.typed")); err != nil {
		t.Errorf("type checkers would ignore the package: %v", err)
	}
	must(t, os.CopyFS(p.dir, os.DirFS("python")))
	return p
}

// app runs a module's app, with Flask's server or with uvicorn.
func (p pythonInstall) app(module string) clientApp {
	return clientApp{module, func(t *testing.T, addr string, env []string) *testserver.Server {
		host, port, _ := net.SplitHostPort(addr)
		args := []string{"-m", "uvicorn", module + ":app"}
		if strings.HasPrefix(module, "flask") {
			args = []string{"-m", "flask", "--app", module, "run"}
		}
		return testserver.Run(t, addr, append(env, "PYTHONPATH="+p.dir), p.python, append(args, "--host", host, "--port", port)...)
	}}
}

// pytest runs a file of tests against a server of their own.
func (p pythonInstall) pytest(t *testing.T, file string) {
	testserver.RequirePythonModules(t, p.python, "authlib", "django", "flask_socketio", "flask_wtf", "gunicorn", "httpx", "pytest", "requests")
	addr := testserver.FreeAddr(t)
	token := "COATCHECK_ADMIN_TOKEN=" + adminToken
	keys := "COATCHECK_KEYS=" + strings.TrimSpace(newDeployment(t, time.Hour).command("keys", "new"))
	config := filepath.Join(t.TempDir(), "coatcheck.yaml")
	nowhere, public := "http://"+testserver.FreeAddr(t), testserver.FreeAddr(t)
	must(t, os.WriteFile(config, fmt.Appendf(nil,
		"public_url: http://%s\nproviders: {acme: {auth_url: %q, token_url: %[2]q, client_id: id, client_secret: secret}}\n", public, nowhere), 0o600))
	testserver.Run(t, addr, []string{token, keys, "COATCHECK_STORE=" + testserver.Redis(t).URL},
		binary(t), "serve", "--config", config, "--listen", public, "--admin-listen", addr)
	awaitSessionAPI(t, testserver.NewClient(t), "http://"+addr)
	manual, err := filepath.Abs("../docs/reference/python.md")
	must(t, err)
	cmd := exec.CommandContext(t.Context(), p.python, "-m", "pytest", "-q", "--tb=short", file)
	cmd.Dir = p.dir
	cmd.Env = append(os.Environ(), token, "COATCHECK_URL=http://"+addr, "COATCHECK_BINARY="+binary(t), "MANUAL="+manual, "no_proxy=127.0.0.1")
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Errorf("%v\n%s", err, out)
	}
}

var pythonScenarios = []appScenario{
	{"a change inside a value is stored, and one that is too large is refused", func(s *appSite) {
		token := s.newToken("POST /append?value=a", "")
		s.send(1, "POST /append?value=b", token).Want(http.StatusOK)
		s.wantNoCookie(s.send(0, "POST /append?value=c&times=300000", token).Want(http.StatusRequestEntityTooLarge))
		s.want(token, "", "list", `["a","b"]`)
	}},
	{"renew", func(s *appSite) {
		old := s.newToken("POST /login?user=ada", "")
		s.want(s.newToken("POST /renew", old), "ada")
		s.want(old, "")
	}},
	{"signing in again changes the token, and the lifetime if it asks to", func(s *appSite) {
		token := s.newToken("POST /login?user=ada", s.newToken("POST /login?user=ada", ""))
		if c := sessionCookie(s.send(0, "POST /login?user=ada&remember=3000000", token)); c == nil || c.MaxAge < 2999000 {
			s.Errorf("the cookie is %v", c)
		}
	}},
	{"a logout stands though its request fails", func(s *appSite) {
		token := s.newToken("POST /login?user=ada", "")
		s.send(0, "POST /logout?fail", token).Want(http.StatusInternalServerError)
		s.want(token, "")
	}},
	{"a change that came too late is not reported as made", func(s *appSite) {
		token := s.newToken("POST /login?user=ada", "")
		finish := s.slowly("POST /set?key=cart&value=hat", token)
		s.send(0, "POST /logout", token).Want(http.StatusOK)
		finish().Want(http.StatusConflict)
	}},
}

var flaskScenarios = []appScenario{
	{"the next user keeps what their sign-in wrote, and nothing of the last one's", func(s *appSite) {
		const week = 7 * 24 * 3600
		ada := sessionCookie(s.send(0, "POST /login?user=ada&permanent&flash=secret", ""))
		bob := sessionCookie(s.send(0, "POST /login?user=bob&flash=hello", ada.Value))
		if ada.MaxAge <= week || bob.MaxAge > week {
			s.Errorf("the cookies last %d and %d s", ada.MaxAge, bob.MaxAge)
		}
		s.want(bob.Value, "bob", "_fresh", "true", "_flashes", `[["message","hello"]]`)
	}},
	{"values keep Flask's types, and only a new message outlives a logout", func(s *appSite) {
		ada := s.newToken("POST /login?user=ada", s.newToken("POST /set?key=cart&value=hat", ""))
		guest := s.newToken("POST /logout?flash", ada)
		s.want(guest, "", "cart", "")
		for _, want := range []string{`tuple b'\xff' 2030 ['Goodbye']`, `tuple b'\xff' 2030 []`} {
			if got := s.send(0, "POST /types", guest).Want(http.StatusOK).Body; got != want {
				s.Errorf("got %s, want %s", got, want)
			}
		}
	}},
}

func TestPythonClient(t *testing.T) {
	t.Parallel()
	p := installPythonClient(t)
	for module, more := range map[string][]appScenario{"flask_client_app": flaskScenarios, "starlette_client_app": nil} {
		t.Run(module, func(t *testing.T) {
			newAppSite(t, p.app(module), "").runAll(slices.Concat(pythonScenarios, more, appScenarios))
		})
	}
	t.Run("arguments", func(t *testing.T) {
		cmd := exec.CommandContext(t.Context(), p.python, "-m", "unittest", "client_arguments")
		cmd.Dir = p.dir
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Errorf("%v\n%s", err, out)
		}
	})
	for _, file := range []string{"client_test.py", "comparison_test.py", "django_test.py", "embedded_test.py", "passes_test.py", "promises_test.py"} {
		t.Run(file, func(t *testing.T) { p.pytest(t, file) })
	}
}
