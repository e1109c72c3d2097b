package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/cdproto/input"
	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/chromedp"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/provider/providertest"
)

// A peopleSite is a gateway with all that has pages, a provider with a login form, and an MCP client's callback.
type peopleSite struct {
	*deployment
	callback string
	// remembered is whom the provider lets through without its form, unless it is told to ask.
	remembered atomic.Pointer[string]
	// slow is set until its request has come.
	slow atomic.Pointer[delay]
	// open counts the requests that have no answer yet.
	open atomic.Int64
	// waiting is the client that listens at callback, if one does. What it has heard is a user's id or an error.
	waiting atomic.Pointer[plainClient]
	heard   atomic.Value
	// server is the path of the MCP server that it has asked for, and serversKey the pasted key that this has got.
	server, serversKey atomic.Value
}

const (
	sameClient = `issuer: "${IDP}", client_id: "${COATCHECK_CLIENT_ID}", client_secret: "${COATCHECK_CLIENT_SECRET}"`
	// secondProvider and other settings of a peopleSite continue its list of providers.
	secondProvider = "  partners: {" + sameClient + ", sign_in: true}\n"
	// longPasses has only one route, which the form then chooses.
	longPasses     = "passes: {routes: [" + plainServer + "], max_lifetime: 90d}\n"
	peopleSettings = `
routes:
  - {path: /open/, public: true}
  - {path: /admin/, allow: ["user:oidc:root"]}
  - {path: /plain/headers, upstream: "${APP}/headers", mcp: true}
  - {path: /careful, upstream: "${APP}/headers", mcp: true, tools: {"*": {confirm: true}}}
  - {path: /tickets/headers, upstream: "${APP}/headers", mcp: true, token: tickets}
  - {path: /acme/headers, upstream: "${APP}/headers", mcp: true, token: acme, headers: {X-Api-Key: "{token.acme}"}}
  - {path: /both/headers, upstream: "${APP}/headers", mcp: true, token: [tickets, acme], headers: {X-Api-Key: "{token.acme}"}}
  - {path: /api/acme/, upstream: "${IDP}/", token: acme}
allow: ["@example.com"]
providers:
  acme: {kind: key, title: Acme, instructions: "In Acme, open Settings, then API keys, and make a key that can read tickets."}
  tickets: {` + sameClient + `, scopes: [openid, email]}
`
	providerForm = `<!doctype html><link rel="icon" href="data:,"><h1>Provider</h1>
		<form method="post"><input name="username"><button>Log in</button><button name="deny" value="1">Deny</button></form>`
)

func newPeopleSite(t *testing.T, settings string) *peopleSite {
	s := &peopleSite{deployment: newDeployment(t, time.Hour)}
	s.remember("")
	s.idp.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		s.serveProvider(s.slowed(w, r), r, next)
	})
	s.URL = s.listen(&httputil.ReverseProxy{
		Rewrite:      func(r *httputil.ProxyRequest) { r.Out.URL.Scheme, r.Out.URL.Host = "http", s.firstAddr },
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, _ error) { w.WriteHeader(http.StatusBadGateway) },
	})
	s.callback = s.listen(http.HandlerFunc(s.serveCallback)) + "/callback"
	s.set("ALLOW", "")
	s.configure(peopleSettings + settings)
	s.start(1)
	return s
}

// listen serves h, slowly where the test says so, and returns its URL.
func (s *peopleSite) listen(h http.Handler) string {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.open.Add(1)
		defer s.open.Add(-1)
		h.ServeHTTP(s.slowed(w, r), r)
	}))
	s.Cleanup(server.Close)
	return server.URL
}

func (s *peopleSite) slowed(w http.ResponseWriter, r *http.Request) http.ResponseWriter {
	if d := s.slow.Load(); d != nil && d.picks(r) && s.slow.CompareAndSwap(d, nil) {
		return slowWriter{w, d.over}
	}
	return w
}

// A delay holds back the answer to the first request that it picks, until over is closed.
type delay struct {
	picks func(*http.Request) bool
	over  <-chan struct{}
}

type slowWriter struct {
	http.ResponseWriter
	over <-chan struct{}
}

func (w slowWriter) WriteHeader(status int) {
	<-w.over
	w.ResponseWriter.WriteHeader(status)
}

// serveCallback is a client that takes the first answer to come.
func (s *peopleSite) serveCallback(w http.ResponseWriter, r *http.Request) {
	if c := s.waiting.Swap(nil); c != nil {
		s.heard.Store(s.outcome(*c, r.URL.Query()))
	}
	w.WriteHeader(http.StatusOK)
	fmt.Fprint(w, `<!doctype html><link rel="icon" href="data:,"><h1>Back at the client</h1>`)
}

// outcome returns the id of the user as whom an answer lets the client act, or else the error.
func (s *peopleSite) outcome(c plainClient, answer url.Values) string {
	if answer.Has("error") {
		return answer.Get("error")
	}
	var token connection
	reply := s.guest.Post(s.URL+"/auth/mcp/token", url.Values{
		"grant_type": {"authorization_code"}, "client_id": {c.id}, "code": {answer.Get("code")}, "code_verifier": {c.verifier},
	}.Encode())
	if json.Unmarshal([]byte(reply.Body), &token) != nil || token.AccessToken == "" {
		return reply.Body
	}
	var got http.Header
	reply = s.guest.Get(fmt.Sprint(s.URL, s.server.Load()), "Authorization: Bearer "+token.AccessToken)
	if json.Unmarshal([]byte(reply.Body), &got) != nil {
		return reply.Body
	}
	s.serversKey.Store(got.Get("X-Api-Key"))
	return got.Get("X-Forwarded-User")
}

func (s *peopleSite) remember(user string) { s.remembered.Store(&user) }

// asksForLogin reports whether a request tells the provider to show its form, whomever it remembers.
func asksForLogin(r *http.Request) bool {
	query := r.URL.Query()
	return query.Has("max_age") || query.Get("prompt") == "login" || query.Get("prompt") == "select_account"
}

func (s *peopleSite) serveProvider(w http.ResponseWriter, r *http.Request, next http.Handler) {
	if r.URL.Path == "/authorize" && r.Method == http.MethodGet {
		query, user := r.URL.Query(), *s.remembered.Load()
		if user == "" || asksForLogin(r) {
			w.WriteHeader(http.StatusOK)
			fmt.Fprint(w, providerForm)
			return
		}
		query.Set("login_hint", user)
		r.URL.RawQuery = query.Encode()
	}
	if query := r.URL.Query(); r.URL.Path == "/logout" { // RP-Initiated Logout, section 2: the state is handed back
		http.Redirect(w, r, query.Get("post_logout_redirect_uri")+"?state="+url.QueryEscape(query.Get("state")), http.StatusFound)
		return
	}
	next.ServeHTTP(w, r)
}

// device signs the user in somewhere else than the browser.
func (s *peopleSite) device(user, agent string) *testserver.Client {
	s.Helper()
	s.remember(user)
	c := testserver.NewClient(s)
	c.Visit(s.URL+"/auth/login?provider=oidc", "User-Agent: "+agent).Want(http.StatusOK)
	return c
}

// addClient connects an MCP client to a server, as the user whom the provider remembers.
// It returns the client's Authorization header line.
func (s *peopleSite) addClient(name, path string) string {
	s.Helper()
	c := s.registerClient(name, s.callback)
	return c.redeem(s.approveWithoutBrowser(c.authorization(s.URL+path), c.redirect))
}

// waitingCall has a new client make a call that needs approval, and returns the link that it gets.
func (s *peopleSite) waitingCall(client, arguments string) string {
	s.Helper()
	call := `{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"delete_repo","arguments":` + arguments + `}}`
	reply := s.guest.Do(http.MethodPost, s.URL+"/careful", call, s.addClient(client, "/careful"), "Content-Type: application/json")
	return regexp.MustCompile(`/auth/mcp/approve\?id=[\w.-]+`).FindString(reply.Want(http.StatusOK).Body)
}

// A person uses a browser's tab with the mouse, and goes by what the pages say.
type person struct {
	*browser
	site *peopleSite
}

// newChromium has its back/forward cache on, as people's browsers do. TestBackShowsNoPageOfOurs checks that.
func newChromium(t *testing.T) *browser {
	return newBrowser(t, chromedp.Flag("disable-back-forward-cache", false), chromedp.WindowSize(800, 600),
		// These start processes that no test needs, for each window or page.
		chromedp.Flag("disable-features", "Translate,SpareRendererForSitePerProcess,InitialWebUI,WebUIReloadButton,WebUIOmniboxPopup,WebUIOmniboxAimPopup,PreloadTopChromeWebUI"),
		chromedp.Flag("process-per-site", true), chromedp.Flag("force-prefers-reduced-motion", true))
}

// newPerson opens a window of Chromium that shares no cookies with its others.
func (s *peopleSite) newPerson(chromium *browser) person {
	return s.openTab(s.T, chromium, chromedp.WithNewBrowserContext())
}

func (s *peopleSite) openTab(t *testing.T, parent *browser, options ...chromedp.ContextOption) person {
	ctx, cancel := chromedp.NewContext(parent.ctx, options...)
	t.Cleanup(cancel)
	p := person{&browser{t, ctx}, s}
	p.do()
	return p
}

// A view is what a person has before them.
type view struct {
	// Born tells one load of a page from another.
	Born             float64
	URL, Title, Text string
	Ready            bool
	// Ways counts the links and buttons.
	Ways  int
	Posts []button
}

// A button posts a form to a path.
type button struct{ Path, Label string }

func (v view) String() string { return fmt.Sprintf("%.200s, which says %.400q", v.URL, v.Text) }

const viewScript = `({
	Born: performance.timeOrigin, URL: location.href, Title: document.querySelector("h1")?.textContent ?? "", Text: document.body.innerText,
	Ready: document.readyState === "complete" && !document.documentElement.hidden && document.title !== "One moment",
	Ways: document.querySelectorAll("a[href], button").length,
	Posts: [...document.querySelectorAll("button, input[type=submit]")].filter((b) => b.form?.method === "post").map((b) =>
		({Path: new URL(b.getAttribute("formaction") ?? b.form.getAttribute("action") ?? "", location).pathname, Label: b.innerText || b.value})),
})`

// lookAfter waits for another page than the one given. Each page of ours must have a way on, and only forms that [forms] lists.
func (p person) lookAfter(old view) (v view) {
	p.t.Helper()
	testserver.Await(p.t, "a page after "+old.String(), func() bool {
		var err error
		v, err = chromedp.Run(p.ctx, chromedp.Evaluate[view](viewScript)) // it fails between two pages
		return err == nil && v.Ready && v.Born != old.Born
	})
	if !strings.HasPrefix(v.URL, p.site.URL) {
		return v
	}
	// Of a consent link that is lost or used, we do not know the app.
	leadsToApp := strings.Contains(v.Text, "the app for a new one")
	if v.Title != "" && v.Ways == 0 && !leadsToApp {
		p.t.Errorf("there is no way on from %s", v)
	}
	for _, b := range v.Posts {
		if !slices.ContainsFunc(forms(), func(f form) bool { return f.has(b) }) {
			p.t.Errorf("no line of forms() has the button %+v of %s", b, v.URL)
		}
	}
	return v
}

func (p person) look() view {
	p.t.Helper()
	return p.lookAfter(view{})
}

// leaveBy runs a script that does what one of the browser's own controls would.
func (p person) leaveBy(script string) view {
	p.t.Helper()
	old := p.look()
	run(p.browser, chromedp.Evaluate[bool]("setTimeout(() => "+script+"), true"))
	return p.lookAfter(old)
}

func (p person) reload() view { p.t.Helper(); return p.leaveBy("location.reload()") }
func (p person) back() view   { p.t.Helper(); return p.leaveBy("history.back()") }

// enter goes to an address, or to a path of the site.
func (p person) enter(address string) view {
	p.t.Helper()
	if strings.HasPrefix(address, "/") {
		address = p.site.URL + address
	}
	p.do(chromedp.Navigate(address))
	return p.look()
}

// A target is a link or a button, by the start of its label, and by some text in its row if it is in a list.
type target struct{ label, row string }

func (t target) script() string {
	return fmt.Sprintf(`[...document.querySelectorAll("a[href], button")].filter((e) =>
		e.innerText.startsWith(%q) && (%[2]q ? e.closest("li")?.innerText.includes(%[2]q) : !e.closest("li"))
	).sort((a, b) => (b.innerText === %[1]q) - (a.innerText === %[1]q))[0]`, t.label, t.row)
}

func (p person) sees(t target) bool {
	p.t.Helper()
	return run(p.browser, chromedp.Evaluate[bool]("!!"+t.script()))
}

type spot struct{ X, Y float64 }

// Before they press a form's main button, a person types this in each field that it requires, and picks the account with this label.
const typedText, pickedLabel = "typed-by-hand", "personal"

// aim fills in the target's form, and scrolls to it. A test aims faster than anyone can, so the page is made to forget the last click.
func (p person) aim(t target) spot {
	p.t.Helper()
	at := run(p.browser, chromedp.Evaluate[spot](`{
		sessionStorage.clear();
		const e = `+t.script()+`;
		if (e?.form && e.matches(".primary")) {
			for (const field of e.form.querySelectorAll("[required]")) field.value ||= "`+typedText+`";
			for (const option of e.form.querySelectorAll("option")) if (option.text.includes("`+pickedLabel+`")) option.selected = true;
		}
		e?.scrollIntoView({block: "center"});
		const box = e?.getBoundingClientRect();
		box ? {X: box.x + box.width / 2, Y: box.y + box.height / 2} : {} }`))
	if at == (spot{}) {
		p.t.Fatalf("there is no %+v at %s", t, p.look())
	}
	return at
}

// click says when the button went down, so that a busy machine does not stretch a double click.
func (p person) click(at spot, count int, when time.Time) {
	p.t.Helper()
	p.do(chromedp.MouseClickXY(at.X, at.Y, chromedp.ClickCount(count), func(e *input.DispatchMouseEventParams) {
		e.Timestamp = input.TimeSinceEpoch(float64(when.UnixMilli()) / 1000)
	}))
}

func (p person) pressOn(t target) view {
	p.t.Helper()
	old := p.look()
	p.click(p.aim(t), 1, time.Now())
	return p.lookAfter(old)
}

func (p person) press(label string) view {
	p.t.Helper()
	return p.pressOn(target{label: label})
}

// logIn fills in the provider's form, as often as it is shown.
func (p person) logIn(user string) view {
	p.t.Helper()
	v := p.look()
	for tries := 0; v.Title == "Provider" && tries < 3; tries++ {
		p.site.remember(user)
		run(p.browser, chromedp.Evaluate[string](fmt.Sprintf("document.forms[0].username.value = %q", user)))
		v = p.press("Log in")
	}
	return v
}

// become gives the browser a session of the user's, which is quicker than to sign in.
func (p person) become(user string) {
	p.t.Helper()
	cookies, err := http.ParseCookie(strings.TrimPrefix(p.site.device(user, "Mozilla").Cookies(p.site.URL), "Cookie: "))
	must(p.t, err)
	for _, c := range cookies {
		_, err := chromedp.Call(p.ctx, network.SetCookie, network.SetCookieParams{Name: c.Name, Value: c.Value, URL: p.site.URL + "/"})
		must(p.t, err)
	}
}

// waitHalfAnHour drops the cookies that would expire in that time.
func (p person) waitHalfAnHour() {
	p.t.Helper()
	then := float64(time.Now().Add(30 * time.Minute).Unix())
	for _, c := range p.cookies(p.site.URL + "/auth/") {
		if !c.Session && c.Expires < then {
			p.deleteCookie(p.site.URL+c.Path, c.Name)
		}
	}
}

// dropCookies is a wait that outlasts the session too.
func (p person) dropCookies() {
	p.t.Helper()
	for _, c := range p.cookies(p.site.URL + "/auth/") {
		p.deleteCookie(p.site.URL+c.Path, c.Name)
	}
}

func (p person) wantTitle(want string) {
	p.t.Helper()
	if v := p.look(); v.Title != want {
		p.t.Fatalf("want the page %q, got %s", want, v)
	}
}

// authorize opens the consent page for a new client.
func (p person) authorize(name, redirect, path string) plainClient {
	p.t.Helper()
	c := p.site.registerClient(name, redirect)
	p.site.heard.Store("")
	p.site.server.Store(path)
	p.site.waiting.Store(&c)
	p.enter(c.authorization(p.site.URL + path))
	return c
}

// outcomePath returns where the browser learns what became of the consent page that it is on.
func (p person) outcomePath() string {
	p.t.Helper()
	return "/auth/mcp/finish?id=" + run(p.browser, chromedp.Evaluate[string](`document.querySelector("[name=id]").value`))
}

func (p person) wantConnected(user string) {
	p.t.Helper()
	if got := p.site.heard.Load(); got != "oidc:"+user {
		p.t.Errorf("the client has heard %q, and the browser is at %s", got, p.look())
	}
}

const (
	plainServer   = "/plain/headers"
	ticketsServer = "/tickets/headers"
)

func TestPeopleGetWhereTheyWereGoing(t *testing.T) {
	t.Parallel()
	const page, fragment = "/inbox?from=a%26b", "#message-7"
	tryAgain := func(p person) { p.t.Helper(); p.leaveBy(`document.querySelector("main .primary").click()`) }
	s := newPeopleSite(t, "")
	chromium := newChromium(t)
	for _, c := range []struct {
		name, fragment string
		// detour starts and ends on the provider's form.
		detour func(person)
	}{
		{"straight", fragment, func(person) {}},
		{"try again", fragment, func(p person) { p.press("Deny"); p.wantTitle("That did not work"); tryAgain(p) }},
		{"half an hour at the provider", fragment, person.waitHalfAnHour},
		{"a reload of That did not work", fragment, func(p person) {
			p.press("Deny")
			if p.reload().Title != "Provider" {
				tryAgain(p)
			}
		}},
		{"a reload of No access", fragment, func(p person) {
			p.logIn("stranger")
			p.wantTitle("No access")
			if p.reload().Title != "Provider" {
				p.press("Sign in again with another account")
			}
		}},
		{"Sign out on No access", fragment, func(p person) { p.logIn("stranger"); p.press("Sign out"); p.press("Sign in") }},
	} {
		t.Run(c.name, func(t *testing.T) {
			s.idp.SetUser(providertest.User{Subject: "stranger", Email: "stranger@example.net", EmailVerified: true})
			s.remember("")
			p := s.openTab(t, chromium, chromedp.WithNewBrowserContext())
			p.enter(page + c.fragment)
			c.detour(p)
			p.wantTitle("Provider")
			if v := p.logIn("eve"); v.URL != s.URL+page+c.fragment || v.Text != "oidc:eve" {
				t.Errorf("want %s, got %s", page+c.fragment, v)
			}
		})
	}
}

func TestPeopleConnectClients(t *testing.T) {
	t.Parallel()
	s := newPeopleSite(t, "")
	chromium := newChromium(t)
	for name, try := range map[string]func(person){
		"on localhost": func(p person) {
			c := p.authorize("Editor", s.callback, plainServer)
			p.dropCookies()
			p.enter(strings.Replace(c.authorization(s.URL+plainServer), "127.0.0.1", "localhost", 1))
			p.press("Allow")
			p.logIn("eve")
			p.wantConnected("eve")
		},
		"half an hour at the provider": func(p person) {
			p.authorize("Editor", s.callback, plainServer)
			p.press("Allow")
			p.waitHalfAnHour()
			if p.logIn("eve"); p.sees(target{label: "Allow"}) {
				p.press("Allow")
				p.logIn("eve")
			}
			p.wantConnected("eve")
		},
		"reloads in another tab": func(p person) {
			c := p.authorize("Editor", s.callback, plainServer)
			other := s.openTab(p.t, p.browser)
			for range 10 {
				other.enter(c.authorization(s.URL + plainServer))
			}
			must(p.t, chromedp.Cancel(other.ctx))
			if p.press("Allow"); p.sees(target{label: "Allow"}) {
				p.press("Allow") // the browser may hold only so many of our cookies
			}
			p.logIn("eve")
			p.wantConnected("eve")
		},
		"an app's own scheme": func(p person) {
			c := p.authorize("Cursor", "cursor://anysphere.cursor-mcp/oauth/callback", plainServer)
			p.press("Allow")
			run(p.browser, chromedp.Evaluate[string](`document.forms[0].username.value = "eve"`))
			at := p.aim(target{label: "Log in"})
			ctx, cancel := context.WithTimeout(p.ctx, 30*time.Second)
			defer cancel()
			sent, err := chromedp.Run(ctx, chromedp.WaitEvent(network.RequestWillBeSent,
				func(e network.EventRequestWillBeSent) bool { return strings.HasPrefix(e.Request.URL, c.redirect) }, chromedp.MouseClickXY(at.X, at.Y)))
			must(p.t, err)
			s.guest.Get(s.URL+plainServer, c.redeem(sent.Request.URL)).Want(http.StatusOK)
			if shown := p.text("main"); strings.HasPrefix(shown, "no such element") || !strings.Contains(shown, "Cursor") {
				p.t.Errorf("nothing shows that it worked: %s", shown)
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			s.remember("")
			try(s.openTab(t, chromium, chromedp.WithNewBrowserContext()))
		})
	}
}

func TestBackShowsNoPageOfOurs(t *testing.T) {
	t.Parallel()
	s := newPeopleSite(t, "")
	chromium := newChromium(t)
	p, elsewhere := s.newPerson(chromium), s.newPerson(chromium)
	if first := p.enter("/open/first"); p.enter(s.callback).Born == first.Born || p.back().Born != first.Born {
		t.Fatal("the back/forward cache is off, or keeps no page that says no-store")
	}
	for i, c := range []struct {
		page string
		// meanwhile is a page that the browser asks for after the sign-out.
		meanwhile string
	}{{page: "/auth/account"}, {page: "/auth/logout"}, {page: "/admin/"}, {page: "/inbox", meanwhile: "/open/news"}, {page: "/inbox", meanwhile: "/auth/logout"}} {
		user := fmt.Sprint("eve", i)
		p.dropCookies()
		elsewhere.dropCookies()
		p.become(user)
		elsewhere.become(user)
		s.remember("")
		if v := p.enter(c.page); !strings.Contains(v.Text, user) {
			t.Errorf("%s is not named at %s", user, v)
		}
		p.enter(s.callback)
		elsewhere.enter("/auth/logout")
		elsewhere.press("Sign out on all devices")
		if c.meanwhile != "" {
			p.enter(c.meanwhile)
			p.back()
		}
		if v := p.back(); strings.Contains(v.Text, user) {
			t.Errorf("%+v: Back shows %s", c, v)
		}
	}
}

func TestTrustedPageSignsOut(t *testing.T) {
	t.Parallel()
	spa := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "<!doctype html><h1>SPA</h1>") }))
	t.Cleanup(spa.Close)
	chromium := newChromium(t)
	for _, atProvider := range []bool{false, true} {
		s := newPeopleSite(t, fmt.Sprintf("trusted_origin: [%q]\nlogout_at_provider: %t\n", spa.URL, atProvider))
		p, bye := s.newPerson(chromium), spa.URL+"/bye"
		p.become("eve")
		p.enter(spa.URL)
		p.send(http.MethodGet, s.URL+"/auth/user", "", http.StatusOK)
		var answer struct{ Location string }
		must(t, json.Unmarshal([]byte(p.send(http.MethodPost, s.URL+"/auth/logout?rd="+url.QueryEscape(bye), "", http.StatusOK).Body), &answer))
		p.send(http.MethodGet, s.URL+"/auth/user", "", http.StatusUnauthorized)
		if strings.HasPrefix(answer.Location, s.idp.URL) != atProvider || p.enter(answer.Location).URL != bye {
			t.Errorf("the script was sent to %.100q, which led to %s", answer.Location, p.look())
		}
	}
}

// portray checks that no text of the page is cut off or out of sight, and saves pictures of it if -screenshots is set.
func (p person) portray(name string) {
	p.t.Helper()
	p.look()
	for _, width := range []int64{320, 1000} {
		p.do(chromedp.EmulateViewport(width, 560))
		if cut := run(p.browser, chromedp.Evaluate[string](`[...document.querySelectorAll("main, main *")].find((e) =>
			e.getBoundingClientRect().right > innerWidth || e.clientWidth > 0 && e.scrollWidth > e.clientWidth + 1)?.outerHTML ?? ""`)); cut != "" {
			p.t.Errorf("at %d pixels, this does not fit on the page %s: %.200s", width, name, cut)
		}
		if *screenshots == "" {
			continue
		}
		for _, scheme := range []string{"dark", "light"} {
			_, err := chromedp.Call(p.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
				Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}},
			})
			must(p.t, err)
			file := filepath.Join(*screenshots, fmt.Sprintf("%s-%d-%s.png", name, width, scheme))
			must(p.t, os.WriteFile(file, run(p.browser, chromedp.FullScreenshot(100)), 0o644))
		}
	}
}

func TestEveryPageFitsAPhone(t *testing.T) {
	t.Parallel()
	const user, longName = "augusta.ada.king.countess.of.lovelace", "Visual Studio Code Insiders (Remote: analytical-engine-staging)"
	chromium := newChromium(t)
	s := newPeopleSite(t, "  calendar_of_the_whole_organisation: {"+sameClient+"}\n")
	s.idp.SetUser(providertest.User{Subject: "stranger", Email: user + "@elsewhere.example.net", EmailVerified: true})
	p := s.newPerson(chromium)
	show := func(name string, _ view) { t.Helper(); p.portray(name) }

	s.device(user, "Mozilla/5.0 (iPhone; CPU iPhone OS 18_0 like Mac OS X) AppleWebKit/605.1.15 Version/18.0 Mobile/15E148 Safari/604.1")
	s.addClient(longName, ticketsServer)
	s.addClient("Claude Code", plainServer)
	s.addClient(strings.Repeat("W", 70), plainServer)
	dead := s.replica(0).adminURL + "/v1/users/oidc:" + user + "/tokens/calendar_of_the_whole_organisation"
	s.guest.Do(http.MethodPut, dead, connection{AccessToken: "old", RefreshToken: "unknown", ExpiresAt: 1}.String(), asAdmin, "Content-Type: application/json")
	s.guest.Get(dead, asAdmin).Want(http.StatusConflict)
	waiting := s.waitingCall(longName, `{"owner":"ada","note":"<b>not bold</b>\u202e `+strings.Repeat("W", 60)+`","options":{"force":true,"keep":["wiki"]}}`)
	p.become(user)
	show("approval", p.enter(waiting))
	show("approval-unknown", p.enter(waiting+"x"))
	show("account", p.enter("/auth/account"))
	show("account-notice", p.pressOn(target{"Sign out", "Claude Code"}))
	p.enter(waiting)
	show("approval-given", p.press("Allow once"))
	show("route-no-access", p.enter("/admin/"))
	show("unclear", p.enter("/Admin/"))
	show("unknown-provider", p.enter("/auth/login?provider=nobody"))
	show("question", p.enter("/auth/logout"))
	s.remember("")
	p.enter("/auth/connect/calendar_of_the_whole_organisation")
	show("connect-failed", p.press("Deny"))
	p.authorize(longName, s.callback, ticketsServer)
	p.portray("consent")
	p.enter("/auth/account")
	p.become("bob")
	show("stale-tab", p.pressOn(target{"Disconnect", "tickets"}))
	p.enter("/auth/logout")
	show("signed-out", p.press("Sign out"))

	s.remember("")
	p.enter("/inbox")
	show("denied", p.press("Deny"))
	p.enter("/inbox")
	show("no-access", p.logIn("stranger"))
	p.dropCookies()
	s.remember("")
	p.authorize(longName, s.callback, ticketsServer)
	p.press("Allow")
	show("mcp-no-access", p.logIn("stranger"))
	s.remember("")
	p.authorize(longName, s.callback, ticketsServer)
	p.press("Allow")
	run(p.browser, chromedp.Evaluate[string](`document.forms[0].username.value = "carol"`))
	p.press("Log in")
	show("mcp-service-denied", p.press("Deny"))
	show("mcp-bad-request", p.enter("/auth/mcp/authorize?client_id=unknown"))
	p.become("carol")
	p.authorize(longName, s.callback, plainServer)
	p.press("Use another account")
	show("mcp-confirm", p.logIn("carol"))
	for _, answer := range []string{"Allow", "Cancel"} {
		p.authorize(longName, s.callback, plainServer)
		outcome := p.outcomePath()
		p.press(answer)
		show("mcp-after-"+answer, p.enter(outcome))
	}
	show("mcp-lost", p.enter("/auth/mcp/finish?id=unknown"))
	p.authorize(longName, s.callback, plainServer)
	p.waitHalfAnHour()
	p.become("dave")
	show("consent-notice", p.press("Allow"))
	s.app.Close()
	show("app-down", p.enter("/inbox"))
	p.authorize(longName, "cursor://anysphere.cursor-mcp/oauth/callback", plainServer)
	show("mcp-done", p.press("Allow"))

	p = newPeopleSite(t, secondProvider+"site_name: Analytical Engines Limited\n").newPerson(chromium)
	p.enter("/open/")
	p.submit("/inbox", "a=b")
	p.portray("not-signed-in")
	show("choice", p.enter("/inbox"))
	p.become(user)
	p.enter("/auth/logout")
	p.dropCookies()
	show("sign-in-first", p.press("Sign out on all devices"))
}

func TestPagesForKeysAndPassesFitAPhone(t *testing.T) {
	t.Parallel()
	const user, bothServer = "ada", "/both/headers"
	s := newPeopleSite(t, "passes: {routes: [/api/acme/, "+bothServer+"], max_lifetime: 90d}\n")
	p := s.newPerson(newChromium(t))
	show := func(name string, _ view) { t.Helper(); p.portray(name) }

	p.become(user)
	show("pass-form-unconnected", p.enter(passPath))
	show("pass-form-problem", p.press("Make the pass"))
	p.awaitText("#problem", "Choose at least one")
	p.enter("/auth/connect/tickets")
	show("key", p.enter(keyPath))
	p.press("Connect")
	s.putKey(user, "?account="+pickedLabel, oldKey)
	s.remember("augusta.ada.king.countess.of.lovelace")
	p.enter("/auth/connect/tickets?account=" + pickedLabel)
	s.addPasses(user, `{"name": "Weekly report", "routes": ["/api/acme/", "`+bothServer+`"], "methods": ["GET", "POST"], "tools": ["list_*"]}`)

	show("pass-form", p.enter(passPath))
	p.do(chromedp.Click(chromedp.CSS("[name=routes]")))
	p.press("Make the pass")
	show("pass", p.logIn(user))
	p.wantTitle("Your pass")
	show("pass-again", p.reload())

	p.authorize("Editor", s.callback, bothServer)
	p.portray("consent-two-services")
	p.press("Use another account")
	show("mcp-confirm-accounts", p.logIn(user))
	p.press("Continue")
	p.wantConnected(user)

	s.refuseKey(user)
	show("key-refused", p.enter(keyPath))
	p.enter("/auth/account")
	p.do(chromedp.Click(chromedp.CSS("summary")))
	p.portray("account-passes")
}
