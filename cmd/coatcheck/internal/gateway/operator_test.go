package gateway_test

import (
	"encoding/json"
	"net/http"
	"strings"
	"testing"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/api"
	"github.com/coatcheck/coatcheck/internal/testing/faultstore"
	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/keyring"
	"github.com/coatcheck/coatcheck/provider/providertest"
)

func TestAPersonIsFoundByAddressAndErased(t *testing.T) {
	s := newSite(t, "upstream: ${APP}")
	ada, bob := s.signIn(alice), s.signIn(providertest.User{Subject: "bob", Email: "Bob@Example.com"})
	ada.Visit(s.URL + "/auth/connect/oidc")
	s.admin("PUT", "/v1/users/oidc:bob/tokens/oidc", `{"access_token":"a","expires_at":1}`).Want(http.StatusNoContent)

	first := testserver.Decode[api.Users](s.admin("GET", "/v1/users?limit=1", ""))
	last := testserver.Decode[api.Users](s.admin("GET", "/v1/users?limit=1&after="+first.Next, ""))
	if u := first.Users[0]; u.Emails[0] != alice.Email || u.Sessions != 1 || u.Connections != 1 || last.Users[0].ID != "oidc:bob" || last.Next != "" {
		t.Errorf("got %+v, and then %+v", u, last)
	}
	page := testserver.Decode[api.Connections](s.admin("GET", "/v1/connections?limit=1", ""))
	rest := testserver.Decode[api.Connections](s.admin("GET", "/v1/connections?after="+page.Next, ""))
	dead := testserver.Decode[api.Connections](s.admin("GET", "/v1/connections?state=needs_consent", ""))
	if len(rest.Connections) != 1 || rest.Connections[0] == page.Connections[0] || len(dead.Connections) != 1 || dead.Connections[0].User != "oidc:bob" {
		t.Errorf("got %+v and %+v, of which %+v are dead", page, rest, dead)
	}

	for _, query := range []string{"", "?email=", "?all=false", "?all=true&email=bob@example.com", "?all=true&user=x", "?all=true&email=%zz"} {
		s.admin("DELETE", "/v1/sessions"+query, "").Want(http.StatusBadRequest)
	}
	s.admin("DELETE", "/v1/sessions?email=eve@example.com", "").Want(http.StatusNotFound)
	s.admin("DELETE", "/v1/sessions?email=bob@EXAMPLE.com", "").Want(http.StatusOK)
	bob.Get(s.URL).Want(http.StatusUnauthorized)
	ada.Get(s.URL).Want(http.StatusOK)

	revoked := s.idp.Revocations()
	if got := s.admin("DELETE", "/v1/users/oidc:alice", "").Body; !strings.Contains(got, `"sessions":1,"connections":1`) {
		t.Errorf("erasing gave %s", got)
	}
	ada.Get(s.URL).Want(http.StatusUnauthorized)
	s.admin("GET", "/v1/users/oidc:alice/tokens/oidc", "").Want(http.StatusNotFound)
	testserver.Await(t, "both grants to be revoked", func() bool { return s.idp.Revocations() >= revoked+2 })
	if !strings.Contains(s.logged(), `"msg":"user_erased","user":"oidc:alice","actor"`) {
		t.Errorf("the audit log lacks it:\n%s", s.logged())
	}
}

func TestAMistypedIDLeavesLittleOrNothing(t *testing.T) {
	s := newSite(t, "upstream: ${APP}")
	s.admin("DELETE", "/v1/users/ada@example.com/sessions", "").Want(http.StatusBadRequest)
	if n := s.store.Calls(faultstore.Put); n != 0 {
		t.Errorf("an id of no provider caused %d writes", n)
	}
	s.admin("DELETE", "/v1/users/oidc:alcie/sessions", "").Want(http.StatusNoContent)
	for r, err := range s.store.Scan(t.Context()) {
		if must(t, err); r.Key.Name != "session:revoked" {
			t.Errorf("it left %s", r.Key.Name)
		}
	}
}

func TestAReloadCountsFromTheNextRequest(t *testing.T) {
	t.Parallel()
	one, two := keyring.Generate().Reveal(), keyring.Generate().Reveal()
	s := newSite(t, "upstream: ${APP}\nkeys: "+one)
	ada, bob := s.signIn(alice), s.signIn(providertest.User{Subject: "bob"})
	adas, bobs := s.openStreams(ada, "/"), s.openStreams(bob, "/")

	must(t, s.reload("upstream: ${APP}\nallow: ['group:ops']\ncookie_name: other\nkeys: "+two+","+one))
	bob.Get(s.URL).Want(http.StatusForbidden)
	awaitClosing(t, bobs)
	if !strings.Contains(s.logged(), `need a restart, and are as they were","settings":["cookie_name"]`) {
		t.Errorf("the log does not name the setting:\n%s", s.logged())
	}

	for settings, want := range map[string]string{
		"allow: [nonsense]\nkeys: " + two:            "not a rule",
		"allow: ['*']\nkeys: " + one:                 "has sealed every record until now",
		"allow: ['*']\nprefix: /a(b)c\nkeys: " + two: "refix",
	} {
		if err := s.reload(settings); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", settings, err, want)
		}
	}
	ada.Get(s.URL).Want(http.StatusOK)
	bob.Get(s.URL).Want(http.StatusForbidden)

	// Her streams began before the new key was known, and her tombstone is sealed with it.
	if len(adas) != 0 {
		t.Error("a reload closed a stream that is still allowed")
	}
	s.admin("DELETE", "/v1/sessions?all=true", "").Want(http.StatusOK)
	awaitClosing(t, adas)
}

func TestAConnectionUnderALostKeyCanBeReplacedOrDeleted(t *testing.T) {
	one, two := keyring.Generate().Reveal(), keyring.Generate().Reveal()
	s := newSite(t, "keys: "+one)
	for _, user := range []string{"oidc:alice", "b", "c"} {
		s.admin("PUT", "/v1/users/"+user+"/tokens/oidc", `{"access_token":"a"}`).Want(http.StatusNoContent)
	}
	must(t, s.reload("allow: ['*']\nkeys: "+two+","+one))
	must(t, s.reload("allow: ['*']\nkeys: "+two))
	testserver.Await(t, "a warning", func() bool { return strings.Contains(s.logged(), "3 of 3 sampled records need a key") })
	s.admin("GET", "/v1/users/b/tokens/oidc", "").Want(http.StatusServiceUnavailable)
	s.admin("PATCH", "/v1/users/b/tokens/oidc", `{"access_token":"b"}`).Want(http.StatusServiceUnavailable)

	ada := s.signIn(alice)
	ada.Visit(s.URL + "/auth/account").Want(http.StatusOK)
	ada.Visit(s.URL + "/auth/connect/oidc").Want(http.StatusOK)
	s.admin("GET", "/v1/users/oidc:alice/tokens/oidc", "").Want(http.StatusOK)
	s.admin("DELETE", "/v1/users/b/tokens/oidc", "").Want(http.StatusNoContent)
	s.admin("GET", "/v1/users/b/tokens/oidc", "").Want(http.StatusNotFound)
	if left := testserver.Decode[api.Connections](s.admin("GET", "/v1/connections?state=unreadable", "")); len(left.Connections) != 1 {
		t.Errorf("got %+v", left)
	}
}

func TestTheAccessLogSaysWhoOpenedWhat(t *testing.T) {
	s := newSite(t, behindProxy+"access_log: true\nupstream: ${APP}"+checkRoutes)
	bob := s.signIn(providertest.User{Subject: "bob"})
	bob.Get(s.URL + "/admin/%0a%22x?token=hunter2")
	bob.Get(s.URL+"/auth/check", "X-Forwarded-Uri: /assets/a?hunter2", "X-Forwarded-Method: HEAD")
	s.guest.Get(s.URL + "/auth/link/hunter2")
	s.openStreams(bob, "/")
	metrics := s.admin("GET", "/metrics", "").Body
	s.stop()

	type line struct {
		User, Route, Method, Path string
		Status                    int
	}
	lines := map[line]bool{}
	for text := range strings.Lines(s.logged()) {
		var l line
		must(t, json.Unmarshal([]byte(text), &l))
		lines[l] = true
	}
	for _, want := range []line{
		{"oidc:bob", "/auth/user", "GET", "/auth/user", 200},
		{"oidc:bob", "/admin/", "GET", "/admin/\n\"x", 400},
		{"oidc:bob", "/assets/", "HEAD", "/assets/a", 200},
		{"oidc:bob", "/", "GET", "/events", 200},
	} {
		if !lines[want] {
			t.Errorf("the log lacks %+v:\n%s", want, s.logged())
		}
	}
	if strings.Contains(s.logged(), "hunter2") || strings.Contains(s.logged(), "code=") {
		t.Errorf("the log has a secret:\n%s", s.logged())
	}
	if !strings.Contains(metrics, `coatcheck_request_duration_seconds_count{route="/admin/",status="4xx"} 1`) {
		t.Error("the refusal was not counted")
	}
}
