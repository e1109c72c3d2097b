package entrances

import (
	"encoding/base64"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/alexedwards/scs/v2"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

// bearerLag is a little more than how long the server remembers a user's revocations.
const bearerLag = 3100 * time.Millisecond

func (s *site) sessionIDs(user string) (ids []string) {
	list := s.admin(http.MethodGet, "/v1/users/"+user+"/sessions", "").Want(http.StatusOK)
	for _, one := range testserver.Decode[struct{ Sessions []struct{ ID string } }](list).Sessions {
		ids = append(ids, one.ID)
	}
	return ids
}

func TestAUserWithOnlyABearerTokenCanBeRevoked(t *testing.T) {
	t.Parallel()
	for _, path := range []string{"/v1/users/idp:alice/sessions", "/v1/users/idp:alice", "/v1/sessions?all=true"} {
		t.Run(path, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, settings{})
			knock := func(jwt string) testserver.Reply { return s.client.Get(s.url+"/app/", "Authorization: Bearer "+jwt) }
			old, undated := s.jwt(alice), s.idp.LogoutToken(alice.Subject, "", func(claims map[string]any) {
				delete(claims, "events")
				delete(claims, "iat")
				claims["aud"], claims["groups"] = "api", alice.Groups
			})
			knock(old).Want(http.StatusOK)
			knock(undated).Want(http.StatusOK)
			s.admin(http.MethodDelete, path, "")
			time.Sleep(bearerLag)
			knock(old).Want(http.StatusUnauthorized)
			knock(undated).Want(http.StatusUnauthorized)
			knock(s.jwt(alice)).Want(http.StatusOK)
		})
	}
}

func TestEndingADeviceEndsAnUnfinishedAuthorization(t *testing.T) {
	t.Parallel()
	for _, stopAt := range []string{"/auth/mcp/finish", mcpRedirect} {
		t.Run(stopAt, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, settings{})
			s.signIn(alice)
			a := s.beginAuthorization(stopAt)
			for _, id := range s.sessionIDs(aliceID) {
				s.admin(http.MethodDelete, "/v1/users/idp:alice/sessions/"+id, "").Want(http.StatusNoContent)
			}
			if stopAt == mcpRedirect {
				a.redeem().Want(http.StatusBadRequest)
			} else {
				a.browser.Get(a.next.String(), testserver.PageLoad).Want(http.StatusUnauthorized)
			}
			s.authorizeMCPClient()
		})
	}
}

func TestCompatModesBareSubjectNamesItsUser(t *testing.T) {
	t.Parallel()
	for name, path := range map[string]func(*site) string{
		"all":     func(*site) string { return "/v1/users/alice/sessions" },
		"one":     func(s *site) string { return "/v1/users/alice/sessions/" + s.sessionIDs(aliceID)[0] },
		"erasure": func(*site) string { return "/v1/users/alice" },
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, settings{compat: true})
			browser := testserver.NewClient(s)
			if user := testserver.Decode[string](browser.Visit(s.url + "/app/").Want(http.StatusOK)); user != "alice" {
				t.Fatalf("the app knows her as %q", user)
			}
			// The app keeps a connection under the id that it knows.
			s.admin(http.MethodPut, "/v1/users/alice/tokens/idp", `{"access_token": "a"}`).Want(http.StatusNoContent)
			if len(s.sessionIDs("alice")) != 1 {
				t.Error("her session is not listed")
			}
			s.admin(http.MethodDelete, path(s), "")
			browser.Get(s.url + "/app/").Want(http.StatusUnauthorized)
			if kept := s.admin(http.MethodGet, "/v1/users/alice/tokens/idp", "").Status == http.StatusOK; kept == (name == "erasure") {
				t.Errorf("her connection was kept: %v", kept)
			}
		})
	}
}

func TestANameThatCannotBeAnIDIsAnError(t *testing.T) {
	t.Parallel()
	for compat, names := range map[bool][]string{false: {"alice@example.com", "alice", "ipd:alice", "idp:"}, true: {"alice@example.com"}} {
		s := newSite(t, settings{compat: compat})
		for _, name := range names {
			for _, rest := range []string{"", "/sessions", "/sessions/" + strings.Repeat("A", 22)} {
				if reply := s.admin(http.MethodDelete, "/v1/users/"+name+rest, "").Want(http.StatusBadRequest); !strings.Contains(reply.Body, "idp:SUBJECT") {
					t.Errorf("it does not say what an id is: %s", reply.Body)
				}
			}
		}
	}
}

func TestAnAppsOwnUserNeedsNoSessionToBeRevoked(t *testing.T) {
	t.Parallel()
	s := newSite(t, settings{})
	s.newAppSession("carol")
	s.reload(settings{})
	s.admin(http.MethodDelete, "/v1/users/dan/sessions", "").Want(http.StatusNoContent)
	s.admin(http.MethodDelete, "/v1/users/erin", "").Want(http.StatusOK)
}

func TestTheGatewayAdoptsOnlyWithASubjectPrefix(t *testing.T) {
	t.Parallel()
	redis := testserver.Redis(t)
	s := newSite(t, settings{})
	entry := object{"format": "scs", "from": redis.URL, "cookie": "old", "user_field": "user", "groups_field": "group"}
	with := settings{adopt: []object{entry}}
	if err := s.server.Reload(t.Context(), s.load(with)); err == nil || !strings.Contains(err.Error(), "subject_prefix: old-") {
		t.Errorf("with none, got %v", err)
	}
	for prefix, want := range map[string]string{"": "idp:42", "old-": "idp:old-42"} {
		token := base64.RawURLEncoding.EncodeToString([]byte(strings.Repeat(want, 6)[:32]))
		old, err := scs.GobCodec{}.Encode(time.Now().Add(time.Hour), map[string]any{"user": 42, "group": "staff"})
		must(t, err)
		must(t, testserver.RedisClient(t, redis.Addr).Set(t.Context(), "scs:session:"+token, old, time.Hour).Err())
		entry["subject_prefix"] = prefix
		s.reload(with)
		if got := testserver.Decode[string](s.client.Get(s.url+"/app/", "Cookie: old="+token).Want(http.StatusOK)); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestAnAppsOwnIDsDoNotMakeAnAddressOne(t *testing.T) {
	t.Parallel()
	s := newSite(t, settings{})
	s.newAppSession("42")
	s.admin(http.MethodDelete, "/v1/users/43/sessions", "").Want(http.StatusNoContent)
	s.admin(http.MethodDelete, "/v1/users/alice@example.com/sessions", "").Want(http.StatusBadRequest)
	s.newAppSession("carol@example.com")
	s.admin(http.MethodDelete, "/v1/users/dave@example.com/sessions", "").Want(http.StatusNoContent)
}
