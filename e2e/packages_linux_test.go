package e2e

import (
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

// These tests run the manual's commands in an empty folder, with the packages built here. Only the Go page gets Go.
// Only the frameworks come from elsewhere than the commands say: they are installed already.

var buildPackages = sync.OnceValues(func() ([]byte, error) {
	cmd := exec.Command("go", "run", "./clients/pack", "-only", "here", "-binary", filepath.Join(buildDir, "coatcheck"), "-out", filepath.Join(buildDir, "packages"))
	cmd.Dir = ".."
	return cmd.CombinedOutput()
})

// A newcomer has followed the commands of one page, but for the last, which starts the app.
type newcomer struct {
	t         *testing.T
	dir, addr string
	last      string
}

func newNewcomer(t *testing.T) *newcomer {
	n := &newcomer{t: t, dir: filepath.Join(t.TempDir(), "app"), addr: testserver.FreeAddr(t)}
	must(t, os.Mkdir(n.dir, 0o700))
	return n
}

// follow runs the first commands under a heading, which install a package, among a copy of the files in folder, if that is not "".
func follow(t *testing.T, page, heading, folder string) *newcomer {
	binary(t)
	if out, err := buildPackages(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	n := newNewcomer(t)
	root := filepath.Dir(n.dir)
	if folder != "" {
		must(t, os.CopyFS(n.dir, os.DirFS(folder)))
	}
	must(t, os.Symlink(filepath.Join(testserver.NodeDir(t), "node_modules"), filepath.Join(root, "node_modules")))
	if !os.IsNotExist(os.Remove(filepath.Join(n.dir, "package.json"))) {
		must(t, os.WriteFile(filepath.Join(n.dir, "package.json"), []byte("{}"), 0o600))
	}

	_, port, _ := net.SplitHostPort(n.addr)
	script := frameworksToInstall.ReplaceAllString(blockUnder(t, page, heading, "sh"), ".tgz")
	script = strings.NewReplacer("3000", port, "npx next", "../node_modules/.bin/next", "-m venv", "-m venv --system-site-packages").Replace(script)
	path := []string{filepath.Dir(testserver.Require(t, "uvicorn")), filepath.Dir(testserver.Require(t, "npm")), "/usr/bin", "/bin"}
	n.setUp(script, []string{
		"PATH=" + strings.Join(path, ":"), "HOME=" + root, "PORT=" + port, "PACKAGES=" + filepath.Join(buildDir, "packages"),
		"npm_config_offline=true", "npm_config_update_notifier=false", "PIP_NO_INDEX=1", "NEXT_TELEMETRY_DISABLED=1",
	})
	return n
}

var frameworksToInstall = regexp.MustCompile(`\.tgz .*`)

// blockUnder returns a page's first block of code in that language after a heading.
func blockUnder(t *testing.T, page, heading, language string) string {
	text, err := os.ReadFile(page)
	must(t, err)
	_, section, _ := strings.Cut(string(text), heading+"\n")
	block := regexp.MustCompile("(?s)```" + language + "\n(.*?)\n```").FindStringSubmatch(section)
	if block == nil {
		t.Fatalf("%s has no %s block under %s", page, language, heading)
	}
	return block[1]
}

// setUp runs all of script but its last line, and keeps the environment that results.
func (n *newcomer) setUp(script string, env []string) {
	lastLine := strings.LastIndexByte(script, '\n')
	n.last = script[lastLine+1:]
	cmd := exec.CommandContext(n.t.Context(), testserver.Require(n.t, "bash"), "-ec", script[:lastLine]+"\nexport -p > ../environment")
	cmd.Dir, cmd.Env = n.dir, env
	if out, err := cmd.CombinedOutput(); err != nil {
		n.t.Fatalf("%v\n%s", err, out)
	}
}

func (n *newcomer) start(command string) *testserver.Server {
	n.t.Cleanup(n.wantNoProcess) // after the app has been killed
	return testserver.Run(n.t, n.addr, nil, "env", "-i", "bash", "-ec", `cd "$0"; . ../environment; exec `+command, n.dir)
}

// restart kills the app, and starts it again once its child has gone too.
func (n *newcomer) restart(app *testserver.Server) {
	app.Kill()
	n.wantNoProcess()
	app.Start()
}

func (n *newcomer) wantNoProcess() {
	testserver.Await(n.t, "every process in the app's folder to end", func() bool {
		links, _ := filepath.Glob("/proc/[0-9]*/cwd") // the pattern is well-formed
		return !slices.ContainsFunc(links, func(link string) bool {
			dir, _ := os.Readlink(link) // a process may have ended meanwhile
			return dir == n.dir
		})
	})
}

func TestTheQuickStarts(t *testing.T) {
	t.Parallel()
	for _, language := range []string{"Node", "Python"} {
		t.Run(language, func(t *testing.T) {
			n := follow(t, "../docs/start/"+strings.ToLower(language)+".md", "## Run it", "")
			app, visitor := n.start(n.last), testserver.NewClient(t)
			for _, want := range []string{"1", "2", "3"} {
				if want == "3" {
					n.restart(app)
				}
				if got := visitor.Get(app.URL).Want(http.StatusOK).Body; got != want {
					t.Errorf("visit %s was counted as %s", want, got)
				}
			}
		})
	}
}

func TestTheQuickStartForGo(t *testing.T) {
	t.Parallel()
	const page = "../docs/start/go.md"
	n := newNewcomer(t)
	clone, err := filepath.Abs("..")
	must(t, err)
	must(t, os.Symlink(clone, filepath.Join(n.dir, "..", "coatcheck")))
	program := strings.ReplaceAll(blockUnder(t, page, "# Start with Go", "go"), "127.0.0.1:8080", n.addr)
	must(t, os.WriteFile(filepath.Join(n.dir, "main.go"), []byte(program), 0o600))
	n.setUp(blockUnder(t, page, "## Run it", "sh"), append(os.Environ(), "GOWORK=off"))

	app, visitor := n.start(n.last), testserver.NewClient(t)
	for _, want := range []string{"Visit number 1\n", "Visit number 2\n"} {
		if got := visitor.Get(app.URL).Want(http.StatusOK).Body; got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestTheQuickStartForNextJS(t *testing.T) {
	t.Parallel()
	n := follow(t, "../docs/start/nextjs.md", "## Run it", "")
	app, visitor := n.start(n.last), testserver.NewClient(t)
	site := &nextSite{T: t, url: app.URL}
	for _, want := range []string{"1", "2"} {
		if want == "2" {
			n.restart(app)
		}
		site.submit(visitor, "/", "add").Want(http.StatusSeeOther)
		site.want(visitor.Get(app.URL), "count", want)
	}
}

func TestTheShops(t *testing.T) {
	t.Parallel()
	for language, other := range map[string]string{"node": "node fastify.mjs", "python": "python -m uvicorn fastapi_shop:app --port $PORT"} {
		t.Run(language, func(t *testing.T) {
			folder := "../clients/" + language + "/examples"
			n, b := follow(t, folder+"/README.md", "# Two shops", folder), newBrowser(t)
			want := func(user, cart string) {
				t.Helper()
				got := run(b, chromedp.Evaluate[string](`document.querySelector("#user").textContent + ": " + document.querySelector("#cart").textContent`))
				if got != user+": "+cart {
					t.Errorf("the page has %q, want %s: %s", got, user, cart)
				}
			}
			for _, command := range []string{n.last, other} {
				app := n.start(command)
				b.visit(app.URL)
				b.follow("#hat")
				b.submit("/login", "username=<b>ada&password=wrong")
				want("guest", "hat")
				b.submit("/login", "username=<b>ada&password=demo")
				n.restart(app)
				b.follow("#coat")
				want("<b>ada", "hat, coat")
				b.follow("#sign-out")
				want("guest", "empty")
				app.Kill()
			}
		})
	}
}

func TestTheNodeShopsNameWhatTheyImport(t *testing.T) {
	t.Parallel()
	manifest, err := os.ReadFile("../clients/node/examples/package.json")
	must(t, err)
	for _, name := range []string{"express.mjs", "fastify.mjs"} {
		source, err := os.ReadFile("../clients/node/examples/" + name)
		must(t, err)
		for _, imported := range regexp.MustCompile(`from '([^.'][^']*)'`).FindAllStringSubmatch(string(source), -1) {
			if !strings.HasPrefix(imported[1], "coatcheck") && !strings.Contains(string(manifest), `"`+imported[1]+`"`) {
				t.Errorf("package.json lacks %s", imported[1])
			}
		}
	}
}
