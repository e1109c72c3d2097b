package e2e

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

// A form is one button that posts, and what pressing it is meant to do.
type form struct {
	name string
	// open takes the user, who is signed in, to the page.
	open func(*trial)
	// path is the start of the address that it posts to.
	path   string
	button target
	// ends names all that the user loses by it.
	ends []string
	// result returns what is wrong with the page that it leads to, or "".
	result func(*trial, view) string
	// settings are more lines for the site's file.
	settings string
}

// forms lists every form that the binary serves. A test that meets any other fails.
func forms() []form {
	here, everywhere := []string{"browser"}, []string{"browser", "Phone"}
	return []form{
		{"sign out", at("/auth/logout"), "/auth/logout", target{label: "Sign out"}, here, says("signed out"), ""},
		{"sign out on all devices", at("/auth/logout"), "/auth/logout", target{label: "Sign out on all devices"}, everywhere, says("signed out on all devices"), ""},
		{"account, sign out", at("/auth/account"), "/auth/logout", target{label: "Sign out"}, here, says("signed out"), ""},
		{"account, all devices", at("/auth/account"), "/auth/logout", target{label: "Sign out on all devices"}, everywhere, says("signed out on all devices"), ""},
		{"end a device", atLongList, "/auth/account", target{"Sign out", "Laptop-G"}, []string{"Laptop-G"}, reports("Laptop-G"), ""},
		{"end a client", atClients, "/auth/account", target{"Sign out", "Editor-C"}, []string{"Editor-C"}, reports("Editor-C"), ""},
		{"disconnect", at(accountFromInbox), "/auth/disconnect/", target{"Disconnect", "tickets"}, []string{"tickets"}, reports("tickets"), ""},
		{"allow", atConsent, consentPath, target{label: "Allow"}, nil, connects, ""},
		{"cancel", atConsent, consentPath, target{label: "Cancel"}, nil, declines, ""},
		{"use another account", atConsent, consentPath, target{label: "Use another account"}, nil, asksToConfirm, ""},
		{"confirm the account", atConfirmation, consentPath, target{label: "Continue"}, nil, connects, ""},
		{"send it again", atUnheard("Allow"), consentPath, target{label: "Send it again"}, nil, connects, ""},
		{"tell it again", atUnheard("Cancel"), consentPath, target{label: "Tell it again"}, nil, declines, ""},
		{"allow a call", atApproval, approvalPath, target{label: "Allow once"}, nil, says("You approved Editor's call"), ""},
		{"decline a call", atApproval, approvalPath, target{label: "Decline"}, nil, says("You declined Editor's call"), ""},
		{"continue with", atSignInFirst, "/auth/logout", target{label: "Continue with"}, everywhere, says("signed out on all devices"), secondProvider},
		{"choose an account", atChoiceOfAccount, consentPath, target{label: "Continue"}, nil, connectsWithKey, ""},
		{"paste a key", atOwnKey, keyPath, target{label: "Connect"}, nil, keeps(typedText), ""},
		{"paste a key for a client", atClientsKey, keyPath, target{label: "Connect"}, nil, connectsWithKey, ""},
		{"paste a key from a link", atLinksKey, keyPath, target{label: "Connect"}, nil, handsKeyToApp, ""},
		{"try the old key", atRefusedKey, keyPath, target{label: "Try the old key again"}, nil, keeps(oldKey), ""},
		{"make a pass", at(passPath), passPath, target{label: "Make the pass"}, nil, makesOnePass, longPasses},
		{"revoke a pass", atPasses, "/auth/account", target{"Revoke", "Job-D"}, []string{"Job-D"}, reports("Revoked"), ""},
		{"start again", atDenied, "/auth/logout", target{label: "Start again"}, everywhere, says("signed out on all devices"), ""},
	}
}

func (f form) has(b button) bool {
	isLabel := b.Label == f.button.label || strings.HasPrefix(b.Label, f.button.label+" ")
	return isLabel && strings.HasPrefix(b.Path, f.path)
}

// habits are what people do to forms.
var habits = []struct {
	name string
	try  func(*trial)
}{
	{"double click", (*trial).doubleClickOntoNextPage},
	{"double click, slow answer", func(t *trial) { t.clickWhileWaiting(isPost, 0) }},
	{"second click, slow answer", func(t *trial) { t.clickWhileWaiting(isPost, nudge) }},
	{"second click, slow next page", func(t *trial) { t.clickWhileWaiting(isLastPage, nudge) }},
	{"stale tab", (*trial).pressAsAnother},
	{"reload", (*trial).reloadAround},
	{"back", (*trial).goBackAndRepeat},
	{"half an hour", func(t *trial) { t.waitHalfAnHour(); t.persist() }},
	{"overnight", (*trial).comeBackTomorrow},
}

func TestEveryFormSurvivesPeople(t *testing.T) {
	t.Parallel()
	for _, f := range forms() {
		t.Run(f.name, func(t *testing.T) {
			t.Parallel()
			site, chromium := newPeopleSite(t, f.settings), newChromium(t)
			for i, habit := range habits {
				t.Run(habit.name, func(t *testing.T) {
					tr := &trial{person: person{&browser{t, chromium.ctx}, site}, form: f, user: fmt.Sprint("eve", i), other: fmt.Sprint("bob", i)}
					tr.begin()
					habit.try(tr)
				})
			}
		})
	}
}

// A trial is one habit with one form.
type trial struct {
	person
	form        form
	user, other string
	// had is what both users had before the button was pressed.
	had []string
	// lostSession is set once the browser has forgotten a session that the store still has.
	lostSession bool
}

func (t *trial) begin() {
	t.site.slow.Store(nil)
	t.dropCookies()
	for _, user := range []string{t.other, t.user} {
		t.site.device(user, "Phone").Visit(t.site.URL + "/auth/connect/tickets").Want(http.StatusOK)
	}
	t.become(t.user)
	t.form.open(t)
	if !t.signsIn() {
		t.site.remember("") // so that a needless trip to the provider shows
	}
	t.had = t.belongings()
}

// belongings names both users' sessions, passes and connections, as in "eve1 Phone".
func (t *trial) belongings() (names []string) {
	type list struct {
		Sessions []struct {
			Agent      string `json:"user_agent"`
			ID, Client string
		}
		Passes      []struct{ Name string }
		Connections []struct{ Provider string }
	}
	for _, user := range []string{t.user, t.other} {
		get := func(what string) list {
			return testserver.Decode[list](t.site.guest.Get(t.site.userURL(user)+what, asAdmin).Want(http.StatusOK))
		}
		for _, s := range get("/sessions").Sessions {
			for _, pass := range get("/sessions/" + s.ID + "/passes").Passes {
				names = append(names, user+" "+pass.Name)
			}
			switch {
			case s.Client != "":
				names = append(names, user+" "+s.Client)
			case strings.HasPrefix(s.Agent, "Mozilla"):
				names = append(names, user+" browser")
			default:
				names = append(names, user+" "+s.Agent)
			}
		}
		for _, c := range get("/tokens").Connections {
			names = append(names, user+" "+c.Provider)
		}
	}
	return names
}

// wantLost wants the user to have lost just these, and the other user nothing.
func (t *trial) wantLost(names ...string) {
	t.t.Helper()
	has := t.belongings()
	for _, thing := range t.had {
		if t.lostSession && thing == t.user+" browser" {
			continue
		}
		name, isUsers := strings.CutPrefix(thing, t.user+" ")
		if got, want := !slices.Contains(has, thing), isUsers && slices.Contains(names, name); got != want {
			t.t.Errorf("%s has ended: %t, want %t. The browser is at %s", thing, got, want, t.look())
		}
	}
}

// wantDone wants the form to have done its work and no more, and the page to say so.
func (t *trial) wantDone() {
	t.t.Helper()
	v := t.look()
	if t.signsIn() {
		v = t.logIn(t.user)
	}
	if fault := t.form.result(t, v); fault != "" {
		t.t.Errorf("%s: %s", fault, v)
	}
	t.wantLost(t.form.ends...)
}

// signsIn reports whether the provider's form is a due step after this one.
func (t *trial) signsIn() bool {
	return t.lostSession || t.form.path == consentPath || t.form.path == passPath
}

const (
	accountFromInbox = "/auth/account?rd=/inbox"
	consentPath      = "/auth/mcp/consent"
	approvalPath     = "/auth/mcp/approve"
)

func at(path string) func(*trial) { return func(t *trial) { t.enter(path) } }

func atLongList(t *trial) {
	for letter := 'A'; letter <= 'P'; letter++ {
		t.site.device(t.user, "Laptop-"+string(letter))
	}
	t.enter(accountFromInbox)
	if !run(t.browser, chromedp.Evaluate[bool]("document.documentElement.scrollHeight > innerHeight")) {
		t.t.Fatal("the list is no taller than the window")
	}
}

func atClients(t *trial) {
	for letter := 'A'; letter <= 'E'; letter++ {
		t.site.addClient("Editor-"+string(letter), plainServer)
	}
	atLongList(t)
}

func atConsent(t *trial) { t.authorize("Editor", t.site.callback, plainServer) }

func atApproval(t *trial) { t.enter(t.site.waitingCall("Editor", "{}")) }

func atConfirmation(t *trial) {
	atConsent(t)
	t.press("Use another account")
	t.logIn(t.user)
}

// atUnheard answers while the client is not listening, and goes to the page that says so.
func atUnheard(answer string) func(*trial) {
	return func(t *trial) {
		atConsent(t)
		outcome := t.outcomePath()
		client := t.site.waiting.Swap(nil)
		t.press(answer)
		t.enter(outcome)
		t.site.waiting.Store(client)
	}
}

// atSignInFirst asks to sign out on all devices, from a page whose session has run out.
func atSignInFirst(t *trial) {
	t.enter("/auth/logout")
	t.dropCookies()
	t.lostSession = true
	t.press("Sign out on all devices")
}

func atDenied(t *trial) {
	t.site.remember("")
	atSignInFirst(t)
	t.press("Deny")
	t.site.remember(t.user)
}

func says(text string) func(*trial, view) string {
	return func(_ *trial, v view) string {
		if !strings.Contains(v.Text, text) {
			return "the page does not say " + text
		}
		return ""
	}
}

// reports wants the account page, with a notice of what has ended, and its way back to the app.
func reports(name string) func(*trial, view) string {
	return func(t *trial, _ view) string {
		if notice := t.text("[role=status]"); strings.HasPrefix(notice, "no such element") || !strings.Contains(notice, name) {
			return "no notice names " + name
		}
		if !run(t.browser, chromedp.Evaluate[bool](`[...document.links].some((a) => a.pathname === "/inbox")`)) {
			return "the way back to the app is lost"
		}
		return ""
	}
}

func connects(t *trial, v view) string { return t.tellsClient(v, "oidc:"+t.user, "is connected") }
func declines(t *trial, v view) string {
	return t.tellsClient(v, "access_denied", "was given no access")
}

// asksToConfirm also accepts a connection once the session has gone, since the page then names no account to change.
func asksToConfirm(t *trial, v view) string {
	if t.lostSession && connects(t, v) == "" {
		return ""
	}
	return says("Continue as")(t, v)
}

// tellsClient wants the client to have heard something, and the browser on its page or on one that says so.
func (t *trial) tellsClient(v view, want, text string) string {
	if got := t.site.heard.Load(); got != want {
		return fmt.Sprintf("the client has heard %q, want %s", got, want)
	}
	if strings.HasPrefix(v.URL, t.site.callback) {
		return ""
	}
	return says(text)(t, v)
}

const (
	betweenClicks = 150 * time.Millisecond
	// nudge is how many pixels the mouse moves between two clicks that are no double click.
	nudge = 10
)

// doubleClickOntoNextPage has the answer come between the two clicks, however busy the machine is.
func (t *trial) doubleClickOntoNextPage() {
	old, at := t.look(), t.aim(t.form.button)
	first := time.Now()
	t.click(at, 1, first)
	t.lookAfter(old)
	time.Sleep(time.Until(first.Add(betweenClicks)))
	t.click(at, 2, first.Add(betweenClicks))
	time.Sleep(betweenClicks) // for the click to do its harm
	t.awaitAnswers()
	t.wantDone()
}

func isPost(r *http.Request) bool { return r.Method == http.MethodPost }

// isLastPage matches a request for the page that a form leads to, after any redirects.
func isLastPage(r *http.Request) bool {
	if r.URL.Path == "/authorize" {
		return asksForLogin(r)
	}
	return !isPost(r) && slices.Contains([]string{"/callback", "/auth/logout", "/auth/account", approvalPath, "/open/connected"}, r.URL.Path)
}

// clickWhileWaiting has a second click come, some pixels to the left, while the browser waits for the answer to a request.
func (t *trial) clickWhileWaiting(slow func(*http.Request) bool, moved float64) {
	old, at := t.look(), t.aim(t.form.button)
	held, release := context.WithTimeout(t.ctx, 30*time.Second)
	defer release()
	t.site.slow.Store(&delay{slow, held.Done()})
	first := time.Now()
	t.click(at, 1, first)
	testserver.Await(t.t, "the slow request", func() bool { return t.site.slow.Load() == nil })
	time.Sleep(time.Until(first.Add(betweenClicks)))
	t.click(spot{at.X - moved, at.Y}, 2, first.Add(betweenClicks))
	time.Sleep(betweenClicks)
	if held.Err() != nil {
		t.t.Fatal("the second click waited for the answer")
	}
	release()
	t.lookAfter(old)
	t.awaitAnswers()
	// Its new code was in the answer that the second click threw away.
	if moved > 0 && t.form.button.label == "Send it again" && t.sees(t.form.button) {
		t.pressOn(t.form.button)
	}
	t.wantDone()
}

func (t *trial) awaitAnswers() {
	testserver.Await(t.t, "all answers", func() bool { return t.site.open.Load() == 0 })
}

// pressAsAnother presses the button after another user has signed in, in another tab.
func (t *trial) pressAsAnother() {
	namedUser := strings.Contains(t.look().Text, t.user)
	tab := t.site.openTab(t.t, t.browser)
	tab.enter("/auth/login?provider=oidc&prompt=select_account")
	if v := tab.logIn(t.other); v.Text != "oidc:"+t.other {
		t.t.Fatalf("the other user's sign-in led to %s", v)
	}
	must(t.t, chromedp.Cancel(tab.ctx))
	t.had = t.belongings()
	t.pressOn(t.form.button)
	v := t.logIn(t.other)
	t.wantLost()
	for _, thing := range t.belongings() {
		isGain := strings.HasPrefix(thing, t.other+" ") && !slices.Contains(t.had, thing)
		if isGain && t.form.path != consentPath { // a client is checked below
			t.t.Errorf("the form was %s's, but now there is %s", t.user, thing)
		}
	}
	claimsSuccess := t.form.result(t, v) == ""
	if claimsSuccess && t.form.ends != nil {
		t.t.Errorf("nothing was ended, but the browser is at %s", v)
	}
	if namedUser && t.site.heard.Load() == "oidc:"+t.other {
		t.t.Errorf("the page named %s, but the client acts as %s", t.user, t.other)
	}
}

func (t *trial) reloadAround() {
	t.reload()
	if !t.sees(t.form.button) {
		t.persist()
		return
	}
	t.pressOn(t.form.button)
	t.logIn(t.user)
	t.reload()
	t.wantDone()
}

func (t *trial) goBackAndRepeat() {
	shown := t.look()
	t.pressOn(t.form.button)
	t.wantDone()
	v := t.back()
	if v.Born == shown.Born && strings.Contains(shown.Text, t.user) {
		t.t.Errorf("Back shows the old page: %s", v)
	}
	if t.sees(t.form.button) {
		t.pressOn(t.form.button)
	}
	t.wantLost(t.form.ends...)
}

func (t *trial) comeBackTomorrow() {
	t.dropCookies()
	t.lostSession = true
	if !strings.Contains(t.look().URL, keyPath+"?state=") {
		t.persist()
		return
	}
	// Only a cookie knew which client or app had sent the browser here, so the user must start again there.
	if v := t.pressOn(t.form.button); v.Title != "That did not work" || t.hasKey(typedText) == "" {
		t.t.Errorf("the key must be dropped, and the page say so: %s", v)
	}
}

// persist presses the button, and then does what the pages ask, which must get the thing done.
func (t *trial) persist() {
	for range 5 {
		switch v := t.logIn(t.user); {
		case t.form.result(t, v) == "":
			t.wantDone()
			return
		case t.sees(t.form.button):
			t.pressOn(t.form.button)
		case t.form.button.label == "Tell it again" && t.sees(target{label: "Cancel"}):
			t.press("Cancel")
		default:
			t.press(t.text("main .primary"))
		}
	}
	t.wantDone()
}
