package e2e

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

// This file has the ways to the forms for keys, accounts and passes, and their results. [forms] lists them.

const (
	keyPath  = "/auth/connect/acme"
	passPath = "/auth/passes"
	// keyServer is an MCP server that gets the key in X-Api-Key.
	keyServer = "/acme/headers"
	oldKey    = "an-old-key"
)

func (s *peopleSite) userURL(user string) string {
	return s.replica(0).adminURL + "/v1/users/oidc:" + user
}

// putKey connects an account of the user's at Acme. Query is "" for the usual one.
func (s *peopleSite) putKey(user, query, key string) {
	s.Helper()
	reply := s.guest.Do(http.MethodPut, s.userURL(user)+"/tokens/acme"+query, connection{AccessToken: key}.String(), asAdmin)
	if reply.Status/100 != 2 {
		s.Fatalf("storing a key: %d %s", reply.Status, reply.Body)
	}
}

// refuseKey has the service refuse the user's usual key.
func (s *peopleSite) refuseKey(user string) {
	s.Helper()
	s.device(user, "Tablet").Get(s.URL + "/api/acme/userinfo").Want(http.StatusConflict)
}

// addPasses has an app make passes from a new session of the user's. Each is a request's body.
func (s *peopleSite) addPasses(user string, requests ...string) {
	s.Helper()
	session := testserver.Decode[http.Header](s.device(user, "Tablet").Get(s.URL + "/inbox/headers")).Get("X-Forwarded-Session")
	for _, body := range requests {
		s.guest.Do(http.MethodPost, s.userURL(user)+"/sessions/"+session+"/passes", body, asAdmin).Want(http.StatusCreated)
	}
}

func atOwnKey(t *trial) {
	t.enter(accountFromInbox)
	t.pressOn(target{"Connect", "Acme"})
}

func atRefusedKey(t *trial) {
	t.site.putKey(t.user, "", oldKey)
	t.site.refuseKey(t.user)
	t.enter(accountFromInbox)
	t.pressOn(target{"Replace key", "Acme"})
}

func atClientsKey(t *trial) {
	t.authorize("Editor", t.site.callback, keyServer)
	t.press("Allow")
	t.logIn(t.user)
}

// keyLink returns a consent link, which leads back to /open/connected.
func (s *peopleSite) keyLink(user string) string {
	body := fmt.Sprintf(`{"provider": "acme", "user": "oidc:%s", "return_to": "%s/open/connected"}`, user, s.URL)
	return testserver.Decode[struct{ URL string }](s.guest.Do(http.MethodPost, s.replica(0).adminURL+"/v1/connect", body, asAdmin)).URL
}

func atLinksKey(t *trial) { t.enter(t.site.keyLink(t.user)) }

func atChoiceOfAccount(t *trial) {
	t.site.putKey(t.user, "", oldKey)
	t.site.putKey(t.user, "?account="+pickedLabel, typedText)
	t.authorize("Editor", t.site.callback, keyServer)
	t.press("Use another account")
	t.logIn(t.user)
}

func atPasses(t *trial) {
	for letter := 'A'; letter <= 'H'; letter++ {
		t.site.addPasses(t.user, fmt.Sprintf(`{"name": "Job-%c", "routes": [%q]}`, letter, plainServer))
	}
	t.enter(accountFromInbox)
}

// hasKey wants the user's usual account at Acme to work, with this key.
func (t *trial) hasKey(key string) string {
	if reply := t.site.guest.Get(t.site.userURL(t.user)+"/tokens/acme", asAdmin); !strings.Contains(reply.Body, key) {
		return "the connection is " + reply.Body
	}
	return ""
}

func keeps(key string) func(*trial, view) string {
	return func(t *trial, v view) string { return t.hasKey(key) + reports("Acme")(t, v) }
}

func connectsWithKey(t *trial, v view) string {
	if fault := connects(t, v); fault != "" {
		return fault
	}
	if got := t.site.serversKey.Load(); got != typedText {
		return fmt.Sprintf("the server got the key %q", got)
	}
	return ""
}

// handsKeyToApp does the app's part too, which is to confirm the code.
func handsKeyToApp(t *trial, v view) string {
	at, err := url.Parse(v.URL)
	must(t.t, err)
	if at.Path != "/open/connected" {
		return "the browser is not back at the app"
	}
	body := fmt.Sprintf(`{"code": %q, "user": "oidc:%s"}`, at.Query().Get("code"), t.user)
	t.site.guest.Do(http.MethodPost, t.site.replica(0).adminURL+"/v1/connect/confirm", body, asAdmin) // it works only the first time
	return t.hasKey(typedText)
}

// makesOnePass wants the page to show a pass that works, or to say that it has been shown.
func makesOnePass(t *trial, v view) string {
	made := strings.Count(strings.Join(t.belongings(), "\n"), t.user+" "+typedText)
	switch {
	case made != 1:
		return fmt.Sprintf("%d passes were made", made)
	case v.Title != "Your pass":
		return says("shown only once")(t, v)
	}
	if reply := t.site.guest.Get(t.site.URL+plainServer, "Authorization: Bearer "+t.text("#code")); !strings.Contains(reply.Body, "oidc:"+t.user) {
		return "the pass got " + reply.Body
	}
	return ""
}

func TestALinkTakesAKeyFromOnlyOneBrowser(t *testing.T) {
	t.Parallel()
	s := newPeopleSite(t, "")
	link, first, second := s.keyLink("ada"), testserver.NewClient(t), testserver.NewClient(t)
	firstForm, secondForm := first.Visit(link).Want(http.StatusOK).URL, second.Visit(link).Want(http.StatusOK).URL
	for range 2 {
		first.Post(firstForm, "key=first", "Origin: "+s.URL).Want(http.StatusFound)
		second.Post(secondForm, "key=second", "Origin: "+s.URL).Want(http.StatusGone)
	}
	first.Visit(link).Want(http.StatusGone)
}
