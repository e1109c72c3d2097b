package e2e

import (
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

// These tests follow the start pages that use the binary, in an empty folder.
// Only the ports differ from a page's, and Python's libraries are installed already.

const gatewayPort, providerPort = "4180", "4181"

var (
	portInPage  = regexp.MustCompile(`\b(3000|418\d|8000)\b`)
	fileInPage  = regexp.MustCompile("(?s)as `([\\w.-]+)`:\n\n```\\w+\n(.*?)```")
	shellInPage = regexp.MustCompile("(?s)```sh\n(.*?)\n```")
)

// A startPage is being followed. Each of its sh blocks is one terminal, and the test must run them all.
type startPage struct {
	t           *testing.T
	text, dir   string
	ports       map[string]string // from the page's to free ones
	environment []string
	blocksLeft  []string
}

// openStartPage saves each block that follows the words "as `NAME`:". The page may use the given programs.
func openStartPage(t *testing.T, name string, programs ...string) *startPage {
	text, err := os.ReadFile("../docs/start/" + name + ".md")
	must(t, err)
	p := &startPage{t: t, text: string(text), dir: t.TempDir(), ports: map[string]string{}}
	path := []string{filepath.Dir(binary(t))}
	for _, program := range programs {
		path = append(path, filepath.Dir(testserver.Require(t, program)))
	}
	p.environment = []string{
		"PATH=" + strings.Join(append(path, "/usr/bin", "/bin"), ":"), "HOME=" + t.TempDir(),
		"COATCHECK_LISTEN=" + p.address(gatewayPort), "PIP_NO_INDEX=1", "FASTMCP_CHECK_FOR_UPDATES=off",
	}
	for _, file := range fileInPage.FindAllStringSubmatch(p.text, -1) {
		must(t, os.WriteFile(filepath.Join(p.dir, file[1]), []byte(p.movePorts(file[2])), 0o600))
	}
	for _, block := range shellInPage.FindAllStringSubmatch(p.text, -1) {
		p.blocksLeft = append(p.blocksLeft, block[1])
	}
	t.Cleanup(func() {
		finished := !t.Failed() && !t.Skipped()
		if finished && len(p.blocksLeft) > 0 {
			t.Errorf("these commands were not run: %q", p.blocksLeft)
		}
	})
	return p
}

func (p *startPage) movePorts(text string) string {
	return portInPage.ReplaceAllStringFunc(text, func(port string) string {
		if p.ports[port] == "" {
			p.ports[port] = strconv.Itoa(testserver.FreePort(p.t))
		}
		return p.ports[port]
	})
}

func (p *startPage) address(port string) string { return p.movePorts("127.0.0.1:" + port) }

// link returns an address at the gateway that the page tells its reader to open.
func (p *startPage) link(path string) string {
	p.t.Helper()
	link := "http://127.0.0.1:" + gatewayPort + path
	if !strings.Contains(p.text, "<"+link+">") {
		p.t.Fatalf("the page has no link to %s", link)
	}
	return p.movePorts(link)
}

// nextBlock returns the arguments with which env runs it. Its last command takes the shell's place, so that a signal reaches it.
func (p *startPage) nextBlock() []string {
	p.t.Helper()
	if len(p.blocksLeft) == 0 {
		p.t.Fatal("the page has no more commands")
	}
	script := strings.NewReplacer(
		"\\\n", "",
		"demo provider", "demo provider --listen 127.0.0.1:"+providerPort,
		"-m venv", "-m venv --system-site-packages",
	).Replace(p.blocksLeft[0])
	p.blocksLeft = p.blocksLeft[1:]
	lines := strings.Split(p.movePorts(script), "\n")
	lines[len(lines)-1] = "exec " + lines[len(lines)-1]
	return slices.Concat([]string{"-i"}, p.environment, []string{"bash", "-ec", "cd \"$0\"\n" + strings.Join(lines, "\n"), p.dir})
}

// serve runs the next block, until it listens on what the page calls port.
func (p *startPage) serve(port string) *testserver.Server {
	p.t.Helper()
	return testserver.Run(p.t, p.address(port), nil, "env", p.nextBlock()...)
}

// start begins the next block. The result waits for its end, and returns what it printed.
func (p *startPage) start() (wait func() string) {
	p.t.Helper()
	var output strings.Builder
	cmd := exec.CommandContext(p.t.Context(), "env", p.nextBlock()...)
	cmd.Stdout, cmd.Stderr = &output, &output
	must(p.t, cmd.Start())
	return func() string {
		p.t.Helper()
		if err := cmd.Wait(); err != nil {
			p.t.Fatalf("%v\n%s", err, &output)
		}
		return output.String()
	}
}

// catchBrowser has later commands note the address that they would open. The result waits for it.
func (p *startPage) catchBrowser() (opened func() string) {
	program := filepath.Join(p.t.TempDir(), "browser")
	must(p.t, os.WriteFile(program, []byte("#!/bin/sh\necho \"$1\" > \"$0.address\"\n"), 0o700))
	p.environment = append(p.environment, "BROWSER="+program)
	return func() string {
		var line []byte
		testserver.Await(p.t, "a browser to be opened", func() bool {
			line, _ = os.ReadFile(program + ".address") // it is not there at first
			return strings.HasSuffix(string(line), "\n")
		})
		return strings.TrimSpace(string(line))
	}
}

// signInAtDemoProvider answers its page, and returns the status at which the browser ends.
func signInAtDemoProvider(b *browser, name string) int {
	b.t.Helper()
	b.awaitText("form", "Test provider")
	run(b, chromedp.Evaluate[string](`document.querySelector("#username").value = `+strconv.Quote(name)))
	return b.follow("button[type=submit]")
}

func TestStartPageForTheGateway(t *testing.T) {
	t.Parallel()
	p, b := openStartPage(t, "gateway", "python3"), newBrowser(t)
	provider := p.serve(providerPort)
	p.serve("3000")
	gateway := p.serve(gatewayPort)

	b.visit(p.link(""))
	signInAtDemoProvider(b, "alice")
	b.wantText("body", "Hello, alice@example.com")
	if !strings.Contains(provider.Output(), provider.URL) {
		t.Errorf("the provider printed %q", provider.Output())
	}

	gateway.Stop()
	gateway.Start()
	b.visit(p.link("/auth/account"))
	b.awaitText("main", "alice@example.com")
	b.follow(`form[action$="/logout"] button`)

	b.visit(p.link(""))
	if status := signInAtDemoProvider(b, "bob@example.org"); status != http.StatusForbidden {
		t.Errorf("a user at another domain got %d", status)
	}
}

func TestStartPageForOAuth2Proxy(t *testing.T) {
	t.Parallel()
	p, b := openStartPage(t, "oauth2-proxy"), newBrowser(t)
	p.serve(providerPort)
	if notes := p.start()(); !strings.Contains(notes, "COATCHECK_CLIENT_SECRET") {
		t.Errorf("the conversion printed %q", notes)
	}
	p.serve(gatewayPort)

	b.visit(p.link("/oauth2/start?rd=/oauth2/userinfo"))
	signInAtDemoProvider(b, "alice")
	b.awaitText("body", "alice@example.com")
	b.visit(p.link("/oauth2/sign_out"))
	if status := b.visit(p.movePorts("http://127.0.0.1:4180/oauth2/userinfo")); status != http.StatusUnauthorized {
		t.Errorf("after signing out, the browser got %d", status)
	}
}

func TestStartPageForMCP(t *testing.T) {
	t.Parallel()
	p, b := openStartPage(t, "mcp", "fastmcp"), newBrowser(t)
	p.serve(providerPort)
	p.serve("8000")
	p.serve(gatewayPort)
	opened := p.catchBrowser()
	wait := p.start()

	b.visit(opened())
	b.follow(allowButton)
	signInAtDemoProvider(b, "alice")
	if output := wait(); !strings.Contains(output, "alice@example.com") {
		t.Errorf("the client printed %q", output)
	}

	b.visit(p.link("/auth/account"))
	signInAtDemoProvider(b, "alice")
	b.awaitText("main", "FastMCP")
}

func TestStartPageForAgents(t *testing.T) {
	t.Parallel()
	p, b := openStartPage(t, "agents", "curl"), newBrowser(t)
	p.serve(providerPort)
	p.serve(gatewayPort)

	b.visit(p.link("/auth/account"))
	signInAtDemoProvider(b, "alice")
	b.follow(`[aria-label="Connect acme"]`)
	signInAtDemoProvider(b, "alice")
	b.follow("#new-pass")
	b.do(chromedp.SendKeys(chromedp.CSS("[name=name]"), "My agent"))
	b.follow("#make-pass")
	signInAtDemoProvider(b, "alice")
	b.awaitText("#code", "ccp_")
	p.environment = append(p.environment, "PASS="+b.text("#code"))

	p.blocksLeft = slices.Repeat(p.blocksLeft, 2) // the page has its reader repeat the call
	if output := p.start()(); !strings.Contains(output, "alice@example.com") {
		t.Errorf("curl printed %q", output)
	}
	b.visit(p.link("/auth/account"))
	b.awaitText("main", "Last used")
	b.follow("[name=revoke_pass]")
	if output := p.start()(); !strings.Contains(output, `"unauthorized"`) {
		t.Errorf("after the revocation, curl printed %q", output)
	}
}
