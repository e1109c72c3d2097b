package gateway_test

import (
	"fmt"
	"html"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/coatcheck/coatcheck/internal/testing/faultstore"
	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

var approvalLink = regexp.MustCompile(`http://[^\s"]+/auth/mcp/approve\?id=[\w.-]+`)

// ask makes a call that must wait, and returns its link.
func (a *agent) ask(tool, arguments string) string {
	a.Helper()
	text := a.callTool(tool, arguments)
	link := approvalLink.FindString(text)
	if link == "" {
		a.Fatalf("%s %s got %q", tool, arguments, text)
	}
	return link
}

func (s *toolSite) answer(browser *testserver.Client, link, decision string, headers ...string) testserver.Reply {
	_, id, _ := strings.Cut(link, "id=")
	return browser.Post(s.URL+"/auth/mcp/approve", form("id", id, "decision", decision).Encode(), append(headers, testserver.PageLoad)...)
}

func TestOneApprovalIsOneCall(t *testing.T) {
	t.Parallel()
	s := newToolSite(t, toolRules)
	a, other, browser := s.agentOf(alice), s.agentOf(alice), s.signIn(alice)
	const arguments = `{"repo":"<b>a</b>\u202e","force":true}`
	link := a.ask("delete_issue", arguments)
	if again := a.ask("delete_issue", arguments); again != link {
		t.Errorf("the same call got two links, %s and %s", link, again)
	}
	page := browser.Get(link, testserver.PageLoad)
	for _, text := range []string{"Agent", s.URL + "/mcp", "delete_issue", "alice@example.com", html.EscapeString(`"repo": "<b>a</b>\u202e"`), `name="decision" value="allow"`} {
		wantPage(t, page, http.StatusOK, text)
	}
	wantPage(t, browser.Get(s.URL+"/auth/account"), http.StatusOK, link)
	s.answer(browser, link, "allow").Want(http.StatusSeeOther)

	a.send(toolCall("delete_issue", arguments), "Mcp-Session-Id: stale").Want(http.StatusNotFound)
	other.ask("delete_issue", arguments)
	a.ask("delete_label", arguments)
	a.ask("delete_issue", `{"repo":"b","force":true}`)
	if got := s.got(); got != nil {
		t.Fatalf("the server got %q", got)
	}
	var calls sync.WaitGroup
	for i := range 10 {
		calls.Go(func() {
			a.send(fmt.Sprintf(`{"jsonrpc":"2.0","id":%d,"method":"tools/call","params":{"_meta":{"n":%[1]d},"name":"delete_issue",`+
				`"arguments":{ "force": true, "repo": "\u003cb>a<\/b>\u202e" }}}`, i)).Want(http.StatusOK)
		})
	}
	calls.Wait()
	s.answer(browser, link, "allow") // as from an old tab
	wantPage(t, browser.Get(link), http.StatusOK, "Approved, and used")
	if next := a.ask("delete_issue", arguments); next == link {
		t.Error("a spent approval's link came back")
	}
	if got := s.got(); len(got) != 1 {
		t.Errorf("the server got %d calls", len(got))
	}
	lines, _ := s.record("tool_approval")
	if lines = slices.DeleteFunc(lines, func(line string) bool { return strings.HasSuffix(line, "asked") }); len(lines) != 2 {
		t.Errorf("the record has %q", lines)
	}
}

func TestOnlyItsUserCanApproveACall(t *testing.T) {
	t.Parallel()
	s := newToolSite(t, toolRules+"trusted_origin: [https://app.example.com]")
	a, browser, bob := s.agentOf(alice), s.signIn(alice), s.signIn(outsider)
	link := a.ask("delete_issue", `{"repo":"private"}`)

	wantPage(t, bob.Get(link, testserver.PageLoad), http.StatusNotFound, "Nothing to approve")
	s.answer(bob, link, "allow").Want(http.StatusNotFound)
	for _, credential := range []string{"Authorization: Bearer " + a.token, "Cookie: session=" + a.token[len("cca_"):]} {
		if to := s.answer(s.guest, link, "allow", credential).Header.Get("Location"); !strings.Contains(to, "/auth/login?rd=") {
			t.Errorf("a client's token was sent to %q", to)
		}
	}
	s.answer(browser, link, "allow", "Origin: https://app.example.com", "Sec-Fetch-Site: cross-site").Want(http.StatusForbidden)
	browser.Get(link + "&decision=allow")
	if a.ask("delete_issue", `{"repo":"private"}`) != link || s.got() != nil {
		t.Error("the call was approved")
	}

	s.answer(browser, link, "deny")
	s.answer(browser, link, "allow")
	if text := a.callTool("delete_issue", `{"repo":"private"}`); !strings.Contains(text, "declined") || s.got() != nil {
		t.Errorf("a declined call got %q", text)
	}
}

func TestApprovalsAreBoundedAndEndWithTheirGrant(t *testing.T) {
	t.Parallel()
	s := newToolSite(t, toolRules)
	a, browser := s.agentOf(alice), s.signIn(alice)
	ofSize := func(size int) string { return `{"a":"` + strings.Repeat("x", size-len(`{"a":""}`)) + `"}` }
	if text := a.callTool("delete_issue", ofSize(64<<10+1)); !strings.Contains(text, "64 KiB") {
		t.Errorf("long arguments got %q", text)
	}
	var link string
	for i := range 20 {
		link = a.ask("delete_issue", ofSize(64<<10-i))
	}
	writes := s.store.Calls(faultstore.Put)
	if text := a.callTool("delete_issue", "{}"); !strings.Contains(text, "20 others") || s.store.Calls(faultstore.Put) != writes {
		t.Errorf("one too many got %q", text)
	}
	s.answer(browser, link, "deny")
	link = a.ask("delete_issue", "{}")

	a.client.post("revoke", "token", a.token).Want(http.StatusOK)
	wantPage(t, browser.Get(link, testserver.PageLoad), http.StatusNotFound, "Nothing to approve")
	if strings.Contains(browser.Get(s.URL+"/auth/account").Body, "delete_issue") {
		t.Error("the account page still lists the calls")
	}
}

func TestAnErasureLeavesNoArguments(t *testing.T) {
	t.Parallel()
	s := newToolSite(t, toolRules)
	const size = 10_000
	hasArguments := func() bool {
		for r, err := range s.store.Scan(t.Context()) {
			must(t, err)
			if len(r.Data) > size {
				return true
			}
		}
		return false
	}
	s.agentOf(alice).ask("delete_issue", `{"a":"`+strings.Repeat("x", size)+`"}`)
	before := hasArguments()
	s.admin(http.MethodDelete, "/v1/users/oidc:alice", "").Want(http.StatusOK)
	if after := hasArguments(); !before || after {
		t.Errorf("the store had them before: %v, and after: %v", before, after)
	}
}

func TestAnApprovedCallIsNotSentAgainAfterA401(t *testing.T) {
	t.Parallel()
	s := newToolSite(t, "\n    token: acme"+toolRules)
	a := s.agentOf(alice)
	const arguments = `{"a":"stale token"}`
	s.answer(s.signIn(alice), a.ask("delete_issue", arguments), "allow")
	for tool, want := range map[string]int{"delete_issue": 1, "delete_draft": 2} {
		a.send(toolCall(tool, arguments)).Want(http.StatusBadGateway)
		if got := len(s.got()); got != want {
			t.Errorf("%s was sent %d times", tool, got)
		}
	}
}

func TestAToolsMaxAgeAsksForAFreshAuthentication(t *testing.T) {
	t.Parallel()
	s := newToolSite(t, toolRules)
	a := s.agentOf(alice)
	if text := a.callTool("rotate_keys", "{}"); text != "the result" {
		t.Errorf("a client that has just been allowed got %q", text)
	}
	s.answer(s.signIn(alice), a.ask("delete_issue", "{}"), "allow")
	browser := s.signIn(alice)
	must(t, s.reload(s.settings+"\n    tools: {'*': {max_age: 1s}}\nallow: ['*']"))

	var link string
	testserver.Await(t, "the authentication is too old", func() bool {
		link = approvalLink.FindString(a.callTool("other", "{}"))
		return link != "" && browser.Get(link).Status == http.StatusSeeOther
	})
	s.got()
	a.ask("delete_issue", "{}") // its approval met the older rule only
	to := s.answer(browser, link, "allow").Header.Get("Location")
	if !strings.HasSuffix(to, "&max_age=1") {
		t.Errorf("an old sign-in was sent to %q", to)
	}
	if a.ask("other", "{}"); s.got() != nil {
		t.Error("an old sign-in has approved a call")
	}
	testserver.Await(t, "the page says why it asks again", func() bool {
		return strings.Contains(browser.Visit(to).Body, "Your answer did not count")
	})
}

func TestAToolThatIsDeniedMeanwhileIsNotOfferedForApproval(t *testing.T) {
	t.Parallel()
	s := newToolSite(t, toolRules)
	a, browser := s.agentOf(alice), s.signIn(alice)
	link := a.ask("delete_issue", "{}")
	browser.Get(link).Want(http.StatusOK)
	must(t, s.reload(s.settings+"\n    tools: {'delete_*': {deny: true}}\nallow: ['*']"))
	if page := browser.Get(link, testserver.PageLoad).Want(http.StatusForbidden).Body; !strings.Contains(page, "has stopped allowing the tool delete_issue") {
		t.Errorf("the page says %q", page)
	}
	s.answer(browser, link, "allow").Want(http.StatusForbidden) // from the page that was open
	if strings.Contains(browser.Get(s.URL+"/auth/account").Want(http.StatusOK).Body, "delete_issue") {
		t.Error("the account page still lists the call")
	}

	must(t, s.reload(s.settings+"\n    tools: {'delete_*': {confirm: true}}\nallow: ['*']"))
	if a.ask("delete_issue", "{}"); s.got() != nil {
		t.Error("an answer that was given while the tool was denied has let a call through")
	}
}

func TestAClientThatOpensTheLinkWaitsForTheAnswer(t *testing.T) {
	t.Parallel()
	s := newToolSite(t, toolRules)
	a, browser := s.agentOf(alice), s.signIn(alice)
	const first = `{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"delete_issue",` +
		`"_meta":{"io.modelcontextprotocol/clientCapabilities":{"elicitation":{"url":{}}}}}}`
	repeat := func(action string) string {
		return strings.Replace(first, `"_meta"`, `"inputResponses":{"coatcheck_approval":{"action":"`+action+`"}},"_meta"`, 1)
	}
	asked := a.send(first).Body
	if !strings.Contains(asked, `"resultType":"input_required"`) {
		t.Fatalf("got %s", asked)
	}
	if text := resultText(a.send(repeat("decline"))); !approvalLink.MatchString(text) {
		t.Errorf("a client that would not open the link got %q", text)
	}
	reads, text := s.store.Calls(faultstore.Get), make(chan string)
	go func() { text <- resultText(a.send(repeat("accept"))) }()
	testserver.Await(t, "the repeat waits", func() bool { return s.store.Calls(faultstore.Get) > reads+2 })
	s.answer(browser, approvalLink.FindString(asked), "allow")
	if got := <-text; got != "the result" || !slices.Equal(s.got(), []string{first}) {
		t.Errorf("the repeat got %q, or the server got our own input", got)
	}
}
