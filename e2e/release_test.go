package e2e

import (
	"bytes"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/provider/providertest"
)

// releaseBinary returns the path of coatcheck, built from the commit in
// .ci/release. It is built once, and kept in the user's cache directory.
func releaseBinary(t *testing.T) string {
	t.Helper()
	git := testserver.Require(t, "git")
	text, err := os.ReadFile("../.ci/release")
	must(t, err)
	commit := strings.TrimSpace(string(text))
	if exec.CommandContext(t.Context(), git, "-C", "..", "cat-file", "-e", commit+"^{commit}").Run() != nil {
		reason := "the release's commit, " + commit + ", is not in this checkout's history"
		if os.Getenv("REQUIRE_SERVERS") == "1" {
			t.Fatal(reason + ", and REQUIRE_SERVERS=1")
		}
		t.Skip(reason)
	}

	cache, err := os.UserCacheDir()
	if err != nil {
		cache = buildDir
	}
	dir := filepath.Join(cache, "coatcheck-e2e", fmt.Sprintf("%s-%s-%s", commit, runtime.GOOS, runtime.GOARCH))
	path := filepath.Join(dir, "coatcheck")
	if _, err := os.Stat(path); err == nil {
		return path
	}

	must(t, os.MkdirAll(dir, 0o700))
	tree, err := os.MkdirTemp(dir, "source-") //nolint:usetesting // what is built here is renamed into dir, so it must be on that file system
	must(t, err)
	defer os.RemoveAll(tree)
	archive, err := exec.CommandContext(t.Context(), git, "-C", "..", "archive", commit).Output()
	must(t, err)
	unpack := exec.CommandContext(t.Context(), testserver.Require(t, "tar"), "-xf", "-", "-C", tree)
	unpack.Stdin = bytes.NewReader(archive)
	must(t, unpack.Run())
	// The rename keeps another run from finding half a file.
	built := filepath.Join(tree, "coatcheck")
	must(t, buildBinary(tree, built))
	must(t, os.Rename(built, path))
	return path
}

// A mixedDeployment has a replica of the release and one of main, as during an
// upgrade or a rollback. Each scenario runs with either as a.
type mixedDeployment struct {
	*deployment
	a, b *replica
}

func TestReleaseAndMainShareAStore(t *testing.T) {
	t.Parallel()
	release := releaseBinary(t)
	for storeName, startStore := range stores {
		t.Run(storeName, func(t *testing.T) {
			t.Parallel()
			d := newDeployment(t, time.Hour)
			// The release makes the tables, as it has where main is an upgrade.
			d.set("STORE", startStore(d))
			d.commandWith(release, "store", "init")
			old, current := d.addReplica(release, d.firstAddr), d.addReplica(binary(t), testserver.FreeAddr(t))

			for direction, pair := range map[string][2]*replica{"release to main": {old, current}, "main to release": {current, old}} {
				for name, scenario := range map[string]func(mixedDeployment, string){
					"sign-in":                mixedDeployment.testSignIn,
					"refresh":                mixedDeployment.testRefresh,
					"logout":                 mixedDeployment.testLogout,
					"sign-in after a logout": mixedDeployment.testSignInAfterLogout,
					"revoke all":             mixedDeployment.testRevokeAll,
					"back-channel logout":    mixedDeployment.testBackChannelLogout,
					"connection":             mixedDeployment.testConnection,
					"consent link":           mixedDeployment.testConsentLink,
				} {
					// They run one at a time, since they count the provider's refreshes.
					t.Run(direction+"/"+name, func(t *testing.T) {
						scoped := *d
						scoped.T, scoped.guest = t, testserver.NewClient(t).WithoutCookies()
						subject := strings.ReplaceAll(direction+" "+name, " ", "-")
						scenario(mixedDeployment{&scoped, pair[0], pair[1]}, subject)
						scoped.wantNoReuse()
					})
				}
			}
		})
	}
}

// at returns an address under the public URL, as a load balancer would send it to r.
func (m mixedDeployment) at(r *replica, address string) string {
	return strings.Replace(address, m.URL, r.URL, 1)
}

// authorize takes a browser from an address that leads to the provider, to the callback at finish.
func (m mixedDeployment) authorize(browser *testserver.Client, address string, finish *replica, subject string) testserver.Reply {
	m.Helper()
	toProvider := m.location(browser.Get(address, testserver.PageLoad))
	callback := m.location(browser.Get(toProvider + "&login_hint=" + url.QueryEscape(subject)))
	return browser.Get(m.at(finish, callback), testserver.PageLoad)
}

func (m mixedDeployment) location(reply testserver.Reply) string {
	m.Helper()
	if reply.Status/100 != 3 {
		m.Fatalf("%s: got %d, want a redirect: %.500s", reply.URL, reply.Status, reply.Body)
	}
	return reply.Header.Get("Location")
}

// newSession returns a browser whose sign-in began on one replica and finished on another, or the same.
func (m mixedDeployment) newSession(begin, finish *replica, subject string) *testserver.Client {
	m.Helper()
	browser := testserver.NewClient(m)
	m.location(m.authorize(browser, begin.URL+"/auth/login", finish, subject))
	return browser
}

func (m mixedDeployment) wantSignedIn(browser *testserver.Client, subject string, replicas ...*replica) {
	m.Helper()
	for _, r := range replicas {
		headers := testserver.Decode[http.Header](browser.Get(r.URL + "/headers").Want(http.StatusOK))
		if user := headers.Get("X-Forwarded-User"); user != "oidc:"+subject {
			m.Fatalf("the app got the user %q", user)
		}
		m.wantTokenOf(subject, m.app.token())
	}
}

func (m mixedDeployment) wantTokenOf(subject, token string) {
	m.Helper()
	if owner, active := m.idp.Active(token); !active || owner != subject {
		m.Fatalf("the token is of %q, and active is %t", owner, active)
	}
}

// wantEnded replays cookies at both replicas.
func (m mixedDeployment) wantEnded(cookies ...string) {
	m.Helper()
	for _, cookie := range cookies {
		m.guest.Get(m.a.URL, cookie).Want(http.StatusUnauthorized)
		m.guest.Get(m.b.URL, cookie).Want(http.StatusUnauthorized)
	}
}

func (m mixedDeployment) wantRefreshes(want int) {
	m.Helper()
	if got := m.idp.Refreshes(); got != want {
		m.Fatalf("the provider has seen %d refreshes, want %d", got, want)
	}
}

func (m mixedDeployment) testSignIn(subject string) {
	browser := testserver.NewClient(m)
	back := m.location(m.authorize(browser, m.a.URL+"/auth/login?rd=/report", m.b, subject))
	if !strings.HasSuffix(back, "/report") {
		m.Errorf("the sign-in led to %s", back)
	}
	m.wantSignedIn(browser, subject, m.a, m.b)
}

func (m mixedDeployment) testRefresh(subject string) {
	// Every token is said to last a second, until the last one.
	m.idp.firstTokenLifetime.Store(1)
	m.idp.laterTokenLifetime.Store(1)
	defer m.idp.firstTokenLifetime.Store(0)
	defer m.idp.laterTokenLifetime.Store(0)
	browser := m.newSession(m.a, m.a, subject)

	// Each refreshes with the token that the other stored.
	for _, r := range []*replica{m.b, m.a} {
		time.Sleep(time.Second)
		before := m.idp.Refreshes()
		m.wantSignedIn(browser, subject, r)
		m.wantRefreshes(before + 1)
	}

	// Both find it expired at once, and only one asks the provider.
	time.Sleep(time.Second)
	m.idp.laterTokenLifetime.Store(0)
	before := m.idp.Refreshes()
	var replies tally
	together(20, func(i int) { replies.add(browser.Get(m.replica(i).URL).Status) })
	m.wantOnly(&replies, http.StatusOK, http.StatusServiceUnavailable) // a busy machine's store can miss its deadline
	m.wantSignedIn(browser, subject, m.a, m.b)
	m.wantRefreshes(before + 1)
}

func (m mixedDeployment) testLogout(subject string) {
	browser, other := m.newSession(m.a, m.a, subject), m.newSession(m.a, m.a, subject)
	m.wantSignedIn(browser, subject, m.a)
	cookie := browser.Cookies(m.URL)
	browser.Post(m.b.URL+"/auth/logout", "").Want(http.StatusNoContent)
	m.wantEnded(cookie)
	m.wantSignedIn(other, subject, m.a, m.b)
}

func (m mixedDeployment) testSignInAfterLogout(subject string) {
	for _, form := range []string{"", "everywhere=1"} {
		browser := m.newSession(m.a, m.a, subject)
		cookie := browser.Cookies(m.URL)
		browser.Post(m.a.URL+"/auth/logout", form).Want(http.StatusNoContent)
		m.location(m.authorize(browser, m.b.URL+"/auth/login", m.b, subject))
		m.wantSignedIn(browser, subject, m.a, m.b)
		m.wantEnded(cookie)
	}
}

func (m mixedDeployment) testRevokeAll(subject string) {
	first, second := m.newSession(m.a, m.a, subject), m.newSession(m.b, m.b, subject)
	bystander := m.newSession(m.a, m.a, "not-"+subject)
	sessions := m.b.adminURL + "/v1/users/oidc:" + subject + "/sessions"
	list := testserver.Decode[struct{ Sessions []struct{ ID string } }](m.guest.Get(sessions, asAdmin).Want(http.StatusOK))
	if len(list.Sessions) != 2 {
		m.Errorf("%d sessions are listed, want 2", len(list.Sessions))
	}
	m.guest.Do(http.MethodDelete, sessions, "", asAdmin).Want(http.StatusNoContent)
	m.wantEnded(first.Cookies(m.URL), second.Cookies(m.URL))
	m.wantSignedIn(bystander, "not-"+subject, m.a, m.b)
	m.wantSignedIn(m.newSession(m.a, m.a, subject), subject, m.a, m.b)
}

func (m mixedDeployment) testBackChannelLogout(subject string) {
	browser, bystander := m.newSession(m.a, m.a, subject), m.newSession(m.a, m.a, "not-"+subject)
	m.wantSignedIn(browser, subject, m.a)
	m.guest.Post(m.b.URL+"/auth/backchannel-logout", "logout_token="+m.idp.LogoutToken(subject, "", nil)).Want(http.StatusOK)
	m.wantEnded(browser.Cookies(m.URL))
	m.wantSignedIn(bystander, "not-"+subject, m.a, m.b)
}

// token returns the access token of a private API's reply.
func (m mixedDeployment) token(subject string, reply testserver.Reply) string {
	m.Helper()
	token := testserver.Decode[connection](reply.Want(http.StatusOK)).AccessToken
	m.wantTokenOf(subject, token)
	return token
}

func (m mixedDeployment) testConnection(subject string) {
	grant := m.idp.grant(subject, time.Now().Add(-time.Hour))
	grant.Extra = map[string]string{"region": "north"}
	m.guest.Do(http.MethodPut, m.a.tokenURL(subject), grant.String(), asAdmin).Want(http.StatusNoContent)

	before := m.idp.Refreshes()
	token := m.token(subject, m.guest.Get(m.b.tokenURL(subject), asAdmin))
	m.wantRefreshes(before + 1)
	// The second report is of a token that the other replica has already replaced.
	for _, r := range []*replica{m.a, m.b} {
		reply := m.guest.Do(http.MethodPost, r.tokenURL(subject)+"/refresh", `{"rejected":"`+token+`"}`, asAdmin)
		if m.token(subject, reply) == token || testserver.Decode[connection](reply).Extra["region"] != "north" {
			m.Error("the reply has the rejected token, or has lost its extra field")
		}
		m.wantRefreshes(before + 2)
	}

	m.guest.Do(http.MethodDelete, m.b.tokenURL(subject), "", asAdmin).Want(http.StatusNoContent)
	m.guest.Get(m.a.tokenURL(subject), asAdmin).Want(http.StatusNotFound)
}

func (m mixedDeployment) testConsentLink(subject string) {
	for _, open := range []*replica{m.a, m.b} {
		for _, finish := range []*replica{m.a, m.b} {
			m.connectByLink(subject, open, finish)
		}
	}
}

// connectByLink makes a link on a, and confirms its code on b.
func (m mixedDeployment) connectByLink(subject string, open, finish *replica) {
	request := fmt.Sprintf(`{"provider":"oidc","user":%q,"return_to":%q}`, subject, m.app.URL+"/connected")
	link := testserver.Decode[struct{ URL string }](m.guest.Do(http.MethodPost, m.a.adminURL+"/v1/connect", request, asAdmin).Want(http.StatusOK)).URL
	back, err := url.Parse(m.location(m.authorize(testserver.NewClient(m), m.at(open, link), finish, subject)))
	must(m, err)
	confirmation := fmt.Sprintf(`{"code":%q,"user":%q}`, back.Query().Get("code"), subject)
	m.guest.Do(http.MethodPost, m.b.adminURL+"/v1/connect/confirm", confirmation, asAdmin).Want(http.StatusOK)
	m.token(subject, m.guest.Get(m.a.tokenURL(subject), asAdmin))
	m.guest.Do(http.MethodDelete, m.a.tokenURL(subject), "", asAdmin).Want(http.StatusNoContent)

	for _, r := range m.replicas {
		m.guest.Get(m.at(r, link), testserver.PageLoad).Want(http.StatusGone)
		m.guest.Do(http.MethodPost, r.adminURL+"/v1/connect/confirm", confirmation, asAdmin).Want(http.StatusBadRequest)
	}
}

// The release knows nothing of passes or of a client's accounts. It must keep them when it writes their session.
func TestReleaseKeepsPassesAndAccounts(t *testing.T) {
	t.Parallel()
	release, d := releaseBinary(t), newDeployment(t, time.Hour)
	d.useStore(stores["SQLite"](d))
	d.configure(withService + `routes: [{path: /mcp, upstream: "${APP}", mcp: true, token: tickets}]`)
	current, old := d.addReplica(binary(t), d.firstAddr), d.addReplica(release, testserver.FreeAddr(t))
	m, user := mixedDeployment{d, current, old}, current.adminURL+"/v1/users/oidc:alice"

	// Each session's own token lasts a second, so the release writes the session to refresh it.
	d.idp.SetUser(providertest.User{Subject: "alice"})
	connect := func(account string) {
		grant := fmt.Sprintf(`{"access_token": %q, "account_id": %[1]q}`, account)
		d.guest.Do(http.MethodPut, user+"/tokens/tickets", grant, asAdmin).Want(http.StatusNoContent)
	}
	connect("first-account")
	d.idp.firstTokenLifetime.Store(1)
	d.idp.laterTokenLifetime.Store(1)
	const redirect = "http://127.0.0.1:9/callback"
	client := d.registerClient("Agent", redirect)
	bearer, cookie := client.redeem(d.approveWithoutBrowser(client.authorization(d.URL+"/mcp"), redirect)), d.signIn("alice")

	var passes []string
	for _, s := range testserver.Decode[struct{ Sessions []struct{ ID string } }](d.guest.Get(user+"/sessions", asAdmin).Want(http.StatusOK)).Sessions {
		made := d.guest.Do(http.MethodPost, user+"/sessions/"+s.ID+"/passes", `{"routes": ["/mcp"]}`, asAdmin).Want(http.StatusCreated)
		passes = append(passes, "Authorization: Bearer "+testserver.Decode[struct{ Pass string }](made).Pass)
	}
	if len(passes) != 2 {
		t.Fatalf("she has %d sessions, want a browser's and a client's", len(passes))
	}
	wantPasses := func(at *replica, status int) {
		t.Helper()
		for _, pass := range passes {
			d.guest.Get(at.URL+"/mcp", pass).Want(status)
		}
	}

	time.Sleep(time.Second)
	d.idp.laterTokenLifetime.Store(0)
	before := d.idp.Refreshes()
	d.guest.Get(old.URL, cookie).Want(http.StatusOK)
	headers := testserver.Decode[http.Header](d.guest.Get(old.URL+"/mcp/headers", bearer).Want(http.StatusOK))
	if got := headers.Get("Authorization"); got != "Bearer first-account" {
		t.Errorf("the release gave the server %q", got)
	}
	m.wantRefreshes(before + 2)
	wantPasses(old, http.StatusUnauthorized)
	wantPasses(current, http.StatusOK)

	// The client has made no call at main, so only its authorization can have told main its account.
	connect("second-account")
	wantPasses(current, http.StatusConflict)
	d.guest.Get(current.URL+"/mcp", bearer).Want(http.StatusUnauthorized)

	d.guest.Post(old.URL+"/auth/logout", "", cookie).Want(http.StatusNoContent)
	wantPasses(current, http.StatusUnauthorized)
}
