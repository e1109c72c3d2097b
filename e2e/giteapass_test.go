package e2e

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

// A transcript keeps all that is written to it. It is safe for concurrent use.
type transcript struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (t *transcript) Write(p []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.text.Write(p)
}

func (t *transcript) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.text.String()
}

// recordAnswers moves the public URL to a relay, which keeps every byte that the first replica sends.
func (d *deployment) recordAnswers() *transcript {
	listener, err := new(net.ListenConfig).Listen(d.Context(), "tcp", "127.0.0.1:0")
	must(d, err)
	d.Cleanup(func() { listener.Close() })
	d.URL = "http://" + listener.Addr().String()
	answers := new(transcript)
	relay := func(client net.Conn) {
		defer client.Close()
		server, err := new(net.Dialer).DialContext(d.Context(), "tcp", d.firstAddr)
		if err != nil {
			return // the client sees that
		}
		go func() {
			_, _ = io.Copy(server, client) // until either hangs up
			server.Close()
		}()
		_, _ = io.Copy(io.MultiWriter(answers, client), server)
	}
	go func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			go relay(client)
		}
	}()
	return answers
}

// A job has a pass, our address and an empty folder.
type job struct {
	*deployment
	id, pass, dir string
	// received also gets what git prints.
	received io.Writer
}

func (j job) call(method, address, body string) testserver.Reply {
	return j.guest.Do(method, address, body, "Authorization: token "+j.pass, "Content-Type: application/json")
}

func (j job) issues() string { return j.URL + "/api/notes/issues" }

func (j job) remote() string {
	return strings.Replace(j.URL, "://", "://job:"+j.pass+"@", 1) + "/git/notes.git"
}

func (j job) tryGit(args ...string) (string, error) {
	cmd := exec.CommandContext(j.Context(), testserver.Require(j, "git"), args...)
	cmd.Dir, cmd.Env = j.dir, []string{
		"PATH=" + os.Getenv("PATH"), "GIT_CONFIG_NOSYSTEM=1", "GIT_CONFIG_GLOBAL=" + os.DevNull, "GIT_TERMINAL_PROMPT=0",
		"GIT_AUTHOR_NAME=Ada", "GIT_COMMITTER_NAME=Ada", "EMAIL=ada@example.com",
	}
	output, err := cmd.CombinedOutput()
	fmt.Fprintf(j.received, "%s", output)
	return strings.TrimSpace(string(output)), err
}

func (j job) git(args ...string) string {
	j.Helper()
	output, err := j.tryGit(args...)
	if err != nil {
		j.Fatalf("git %s: %v\n%s", args[0], err, output)
	}
	return output
}

func (j job) wantShutOut() {
	j.Helper()
	j.call(http.MethodGet, j.issues(), "").Want(http.StatusUnauthorized)
	if output, err := j.tryGit("ls-remote", j.remote()); err == nil || !strings.Contains(output, "Authentication failed") {
		j.Fatalf("git was not refused: %v\n%s", err, output)
	}
}

type giteaUser struct{ Login string }

var (
	nextPage = regexp.MustCompile(`<([^>]+)>; rel="next"`)
	// anyJWT matches each of Gitea's tokens, including those that are replaced before a test can ask for them.
	anyJWT = regexp.MustCompile(`eyJ[\w-]+\.eyJ[\w-]+`)
)

// answerGiteaAs is [answerGitea] for any user.
func answerGiteaAs(name string) string {
	return strings.Replace(answerGitea, `"ada"`, strconv.Quote(name), 1)
}

// startGiteaForJobs returns a Gitea at which ada and bob may write to a private repository of its administrator's.
func (d *deployment) startGiteaForJobs() *gitea {
	g := d.startGitea(realTokenSeconds)
	g.letRefreshTokensLast()
	signIn, service := g.addClient("sign-in"), g.addClient("service")
	g.administer(http.MethodPost, "/user/repos", `{"name": "notes", "private": true, "auto_init": true}`).Want(http.StatusCreated)
	for _, name := range []string{"ada", "bob"} {
		g.addUser(name)
		g.administer(http.MethodPut, "/repos/boss/notes/collaborators/"+name, `{"permission": "write"}`).Want(http.StatusNoContent)
	}
	d.set("ISSUER", "", "CLIENT_ID", "", "CLIENT_SECRET", "", "ALLOW", "@example.com", "REFRESH_GRACE", "5s", "PASS_ACCESS_TOKEN", "")
	d.configure(fmt.Sprintf(`
providers:
  work: {preset: gitea, url: %q, client_id: %q, client_secret: %q, sign_in: true}
  code: {preset: gitea, url: %[1]q, client_id: %[4]q, client_secret: %[5]q, scopes: ["write:issue", "write:repository"]}
routes:
  - {path: /api/notes/, upstream: "%[1]s/api/v1/repos/boss/notes/", token: code}
  - {path: /git/, upstream: "%[1]s/boss/", token: code}
passes: {routes: [/api/notes/], max_lifetime: 30d}
`, g.URL, signIn.ID, signIn.Secret, service.ID, service.Secret))
	return g
}

func TestAJobWithAPassWorksAtGitea(t *testing.T) {
	t.Parallel()
	d := newDeployment(t, time.Hour)
	received := d.recordAnswers()
	g := d.startGiteaForJobs()
	gateway, ada := d.start(1), testserver.NewClient(t)

	t.Log("a user makes a long pass, and is disabled at Gitea")
	nightly := job{deployment: d, pass: makeLongPassAtGitea(d, "bob")}
	filed := nightly.call(http.MethodPost, nightly.issues(), `{"title": "Nightly"}`).Want(http.StatusCreated)
	if author := testserver.Decode[struct{ User giteaUser }](filed).User.Login; author != "bob" {
		t.Errorf("the long pass acted as %q", author)
	}
	g.administer(http.MethodPatch, "/admin/users/bob", `{"login_name": "bob", "source_id": 0, "prohibit_login": true}`).Want(http.StatusOK)
	if refusal := d.awaitStatus(http.StatusUnauthorized, nightly.issues(), "Authorization: Bearer "+nightly.pass); !strings.Contains(refusal.Body, "this pass") {
		t.Errorf("the refusal is not ours: %s", refusal.Body)
	}

	g.authorize(ada, "ada", d.URL)
	g.authorize(ada, "ada", d.URL+"/auth/connect/code")
	userURL := gateway.adminURL + "/v1/users/" + url.PathEscape(d.user(ada).User)
	var sessionURL string
	var tokens []string
	newJob := func() job {
		t.Helper()
		headers := testserver.Decode[http.Header](g.authorize(ada, "ada", d.URL+"/headers"))
		sessionURL = userURL + "/sessions/" + headers.Get("X-Forwarded-Session")
		made := testserver.Decode[struct{ ID, Pass string }](
			d.guest.Do(http.MethodPost, sessionURL+"/passes", `{"name": "report", "routes": ["/api/notes/", "/git/"]}`, asAdmin).Want(http.StatusCreated))
		j := job{d, made.ID, made.Pass, t.TempDir(), received}
		j.call(http.MethodGet, j.issues(), "").Want(http.StatusOK)
		tokens = append(tokens, testserver.Decode[connection](d.guest.Get(userURL+"/tokens/code", asAdmin).Want(http.StatusOK)).AccessToken)
		return j
	}

	t.Log("a job files issues, pages through them, and pushes")
	j := newJob()
	j.fileAndListIssues()
	j.pushCommit(g)
	j.call(http.MethodGet, j.issues()+"/404", "").Want(http.StatusNotFound) // an error's body is recorded too

	for _, ending := range []struct {
		name string
		end  func() testserver.Reply
	}{
		{"a logout", func() testserver.Reply { return ada.Post(d.URL+"/auth/logout", "", "Origin: "+d.URL) }},
		{"the pass's revocation", func() testserver.Reply { return d.guest.Do(http.MethodDelete, sessionURL+"/passes/"+j.id, "", asAdmin) }},
		{"the revocation of all sessions", func() testserver.Reply { return d.guest.Do(http.MethodDelete, userURL+"/sessions", "", asAdmin) }},
		{"an erasure", func() testserver.Reply { return d.guest.Do(http.MethodDelete, userURL, "", asAdmin) }},
	} {
		t.Log("a job is shut out by", ending.name)
		j = newJob()
		j.git("ls-remote", j.remote())
		if reply := ending.end(); reply.Status == 0 || reply.Status >= http.StatusBadRequest {
			t.Fatalf("%d %s", reply.Status, reply.Body)
		}
		j.wantShutOut()
	}

	t.Log("no token of Gitea's was in any answer")
	all := received.String()
	for _, part := range []string{`"title":"Issue 1"`, "git-upload-pack-result", "unpack ok"} {
		if !strings.Contains(all, part) {
			t.Errorf("%q was not recorded", part)
		}
	}
	if strings.Contains(all, "Content-Encoding") {
		t.Error("an answer was compressed, and so cannot be searched")
	}
	for _, token := range tokens {
		if !anyJWT.MatchString(token) || holds(all, token) {
			t.Error("a token was received, or is of a form that the next check would miss")
		}
	}
	if at := anyJWT.FindStringIndex(all); at != nil {
		t.Errorf("a token was received, after %q", all[max(0, at[0]-200):at[0]])
	}
}

// makeLongPassAtGitea has a user connect, make a pass and sign out, in Chromium.
func makeLongPassAtGitea(d *deployment, name string) (pass string) {
	s, b := &mcpSite{deployment: d, answerPages: answerGiteaAs(name)}, newBrowser(d.T)
	b.visit(d.URL + "/auth/connect/code")
	s.passProvider(b, d.URL+"/auth/account")
	b.follow("#new-pass")
	b.do(chromedp.SendKeys(chromedp.CSS("[name=name]"), "Nightly"))
	b.follow("#make-pass")
	s.passProvider(b, d.URL+"/auth/callback")
	b.awaitText("#code", "ccp_")
	pass = b.text("#code")
	b.visit(d.URL + "/auth/logout")
	b.follow("#sign-out")
	return pass
}

func (j job) fileAndListIssues() {
	type issue struct {
		Title string
		User  giteaUser
	}
	var filed, listed []issue
	for n := range 5 {
		filed = append(filed, issue{fmt.Sprint("Issue ", n), giteaUser{"ada"}})
		j.call(http.MethodPost, j.issues(), fmt.Sprintf(`{"title": %q}`, filed[n].Title)).Want(http.StatusCreated)
	}
	pages := 0
	for link := []string{"", j.issues() + "?created_by=ada&limit=2"}; link != nil; pages++ {
		if !strings.HasPrefix(link[1], j.issues()+"?") {
			j.Fatalf("the next page is at %s", link[1])
		}
		page := j.call(http.MethodGet, link[1], "").Want(http.StatusOK)
		listed = append(listed, testserver.Decode[[]issue](page)...)
		link = nextPage.FindStringSubmatch(page.Header.Get("Link"))
	}
	slices.SortFunc(listed, func(a, b issue) int { return strings.Compare(a.Title, b.Title) })
	if pages != 3 || !slices.Equal(listed, filed) {
		j.Errorf("%d pages had %v, want 3 with %v", pages, listed, filed)
	}
}

func (j job) pushCommit(g *gitea) {
	j.git("clone", j.remote(), ".")
	must(j, os.WriteFile(filepath.Join(j.dir, "report.txt"), []byte("All is well.\n"), 0o600))
	j.git("add", "report.txt")
	j.git("commit", "--message", "Add a report")
	j.git("push")
	j.git("cat-file", "--batch-all-objects", "--batch") // a pack is compressed, so this records what was in it

	commit := j.git("rev-parse", "HEAD")
	stored := g.administer(http.MethodGet, "/repos/boss/notes/git/commits/"+commit, "").Want(http.StatusOK)
	if author := testserver.Decode[struct{ Author giteaUser }](stored).Author.Login; author != "ada" {
		j.Errorf("the commit's author is %q", author)
	}
	type activity struct {
		By      giteaUser `json:"act_user"`
		Content string
	}
	var pusher string
	testserver.Await(j, "Gitea to note the push", func() bool {
		for _, a := range testserver.Decode[[]activity](g.administer(http.MethodGet, "/repos/boss/notes/activities/feeds", "").Want(http.StatusOK)) {
			if strings.Contains(a.Content, commit) {
				pusher = a.By.Login
			}
		}
		return pusher != ""
	})
	if pusher != "ada" {
		j.Errorf("the commit was pushed by %q", pusher)
	}
}
