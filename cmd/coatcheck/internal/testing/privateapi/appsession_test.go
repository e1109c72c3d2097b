package privateapi

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/api"
	"github.com/coatcheck/coatcheck/internal/testing/faultstore"
)

type appSession struct {
	Token, ID, User string
	Data            json.RawMessage
	ExpiresAt       int64 `json:"expires_at"`
	CookieMaxAge    int64 `json:"cookie_max_age"`
}

// with sends a request like "GET /v1/session" with a session's token.
func (s *site) with(token, request, body string, headers ...string) reply {
	s.Helper()
	return s.doAs("Bearer "+rootToken, request, body, append(headers, "Session-Token: "+token)...)
}

func (s *site) create(token, body string) appSession {
	s.Helper()
	return decode[appSession](s.with(token, "POST /v1/session", body).want(201))
}

func (s *site) wantData(token, want string) {
	s.Helper()
	if got := decode[appSession](s.with(token, "GET /v1/session", "").want(200)); string(got.Data) != want || got.Token != "" {
		s.Errorf("got %s, want %s and no token", got.Data, want)
	}
}

func TestASignInCarriesOnlyOnesOwnData(t *testing.T) {
	onSite(t, func(s *site) {
		guest := s.create("", `{"data": {"cart": ["hat"], "draft": 1}}`)
		ada := s.create(guest.Token, `{"user": "ada", "data": {"role": "x"}, "unset": ["draft"]}`)
		s.wantData(ada.Token, `{"cart":["hat"],"role":"x"}`)
		for _, request := range []string{"GET /v1/session", "PATCH /v1/session", "POST /v1/session/renew", "POST /v1/session"} {
			s.with(guest.Token, request, "{}").wantProblem(409, "token_replaced", "Session-Token")
		}

		again := s.create(ada.Token, `{"user": "ada", "data": {"mfa": true}}`)
		s.wantData(again.Token, `{"cart":["hat"],"mfa":true,"role":"x"}`)
		bob := s.create(again.Token, `{"user": "bob"}`)
		s.wantData(bob.Token, `{}`)
		s.wantData(s.create(bob.Token, `{"data": {"a": 1}}`).Token, `{"a":1}`)
		time.Sleep(3 * time.Minute)
		for _, old := range []appSession{guest, ada, again, bob} {
			s.with(old.Token, "GET /v1/session", "").wantProblem(404, "no_session", "Session-Token")
		}
	})
}

func TestValuesComeBackAsTheyWereSent(t *testing.T) {
	onSite(t, func(s *site) {
		const values = `{"":{"b":1,"a":[]},"big":123456789012345678901234567890,"exact":1.10,"nothing":null,"text":"é\"[{"}`
		token := s.create("", `{"user": "ada"}`).Token
		s.with(token, "PATCH /v1/session", `{"set": `+values+`}`).want(200)
		s.with(token, "PATCH /v1/session", `{"unset": ["absent"]}`).want(200)
		s.wantData(token, values)
	})
}

func TestPromise2OverlappingPatchesAllCount(t *testing.T) {
	onSite(t, func(s *site) {
		token := s.create("", `{"user": "ada", "data": {"n": 0}}`).Token
		var callers sync.WaitGroup
		for i := range 30 {
			callers.Go(func() { s.with(token, "PATCH /v1/session", fmt.Sprintf(`{"set": {"k%d": 1}}`, i)).want(200) })
			callers.Go(func() {
				for status := 412; status == 412; {
					read := s.with(token, "GET /v1/session", "")
					n := decode[struct{ Data map[string]int }](read).Data["n"]
					status = s.with(token, "PATCH /v1/session", fmt.Sprintf(`{"set": {"n": %d}}`, n+1), "If-Match: "+read.Header().Get("ETag")).Code
				}
			})
		}
		callers.Wait()
		if data := decode[struct{ Data map[string]int }](s.with(token, "GET /v1/session", "")).Data; len(data) != 31 || data["n"] != 30 {
			s.Errorf("got %v", data)
		}
	})
}

func TestActivityExtendsASessionAndChangesNoETag(t *testing.T) {
	onSite(t, func(s *site) {
		const body = `{"user": "ada", "idle_seconds": 600, "max_seconds": 3600, "address": "::ffff:203.0.113.9", "user_agent": "Firefox"}`
		active, polled := s.create("", body), s.create("", body)
		tag := s.with(active.Token, "GET /v1/session", "").Header().Get("ETag")
		for _, want := range []int{200, 404} {
			time.Sleep(6 * time.Minute)
			s.with(polled.Token, "GET /v1/session?passive=true", "").want(want)
			s.with(active.Token, "GET /v1/session", "").want(200)
		}
		s.with(active.Token, "PATCH /v1/session", "{}", "If-Match: "+tag).want(200)
		listed := decode[api.Sessions](s.do("GET /v1/users/ada/sessions", "")).Sessions
		if len(listed) != 1 || listed[0].Address != "203.0.113.9" || listed[0].UserAgent != "Firefox" || active.CookieMaxAge != 3600 {
			s.Errorf("got %+v and %+v", listed, active)
		}
		if got := s.create("", `{"until_browser_closes": true}`); got.CookieMaxAge != 0 {
			s.Errorf("got %+v", got)
		}
	})
}

func TestPromise1AWriteAfterLogoutMakesNoSession(t *testing.T) {
	onSite(t, func(s *site) {
		first := s.create("", `{"user": "ada"}`)
		second := decode[appSession](s.with(first.Token, "POST /v1/session/renew", "").want(200))
		s.with(first.Token, "GET /v1/session", "").want(409)
		s.store.Set(faultstore.Down)
		s.with(second.Token, "GET /v1/session", "").want(503)
		s.with(second.Token, "DELETE /v1/session", "").want(503)
		s.store.Set(nil)
		s.with(second.Token, "DELETE /v1/session", "").want(204)

		writes := s.store.Calls(faultstore.Put)
		for _, token := range []string{first.Token, second.Token, "", "junk"} {
			s.with(token, "PATCH /v1/session", `{"set": {"a": 1}}`).want(404)
			s.with(token, "POST /v1/session/renew", "").want(404)
			s.with(token, "DELETE /v1/session", "").want(204)
		}
		s.do("PATCH /v1/users/ada/sessions/"+second.ID, `{"set": {"a": 1}}`).want(404)
		if n := s.store.Calls(faultstore.Put) - writes; n != 0 {
			s.Errorf("%d writes", n)
		}
	})
}

func TestABadSessionBodyNamesItsFieldAndChangesNothing(t *testing.T) {
	onSite(t, func(s *site) {
		token := s.create("", `{"user": "ada", "data": {"a": 1}}`).Token
		deep, large := strings.Repeat("[", 101)+strings.Repeat("]", 101), `"`+strings.Repeat("x", 257<<10)+`"`
		for _, c := range []struct {
			method, body, field string
			status              int
		}{
			{"PATCH", `[]`, "body", 400},
			{"PATCH", `{"set": []}`, "set", 400},
			{"PATCH", `{"unset": "a"}`, "unset", 400},
			{"PATCH", `{"data": {}}`, "data", 400},
			{"PATCH", `{"set": {"a": 2}, "unset": ["a"]}`, "unset", 400},
			{"PATCH", `{"set": {"a": ` + deep + `}}`, "set", 400},
			{"PATCH", `{"set": {"a": ` + large + `}}`, "set", 413},
			{"POST", `{"user": 7}`, "user", 400},
			{"POST", `{"user": "a\ud800"}`, "user", 400},
			{"POST", `{"user": "` + strings.Repeat("u", 513) + `"}`, "user", 400},
			{"POST", `{"user": "bob", "data": {"a": ` + large + `}}`, "data", 413},
			{"POST", `{"user": "ada", "data": {"a": ` + large + `}}`, "data", 413},
			{"POST", `{"idle_seconds": -1}`, "idle_seconds", 400},
			{"POST", `{"max_seconds": 1e30}`, "max_seconds", 400},
			{"POST", `{"address": "1.2.3.4:80"}`, "address", 400},
		} {
			if got := s.with(token, c.method+" /v1/session", c.body); got.Code != c.status || decode[problem](got).Field != c.field {
				s.Errorf("%s %.60s: got %d %s", c.method, c.body, got.Code, got.Body)
			}
		}
		s.with(token, "GET /v1/session?passive=maybe", "").wantProblem(400, "invalid_request", "passive")
		s.wantData(token, `{"a":1}`)
	})
}

func TestDataIsReachedByIDOnlyWithItsOwnPermission(t *testing.T) {
	onSite(t, func(s *site) {
		made := s.create("", `{"user": "ada"}`)
		path := "/v1/users/ada/sessions/" + made.ID
		tag := s.do("GET "+path, "").Header().Get("ETag")
		for _, want := range []int{200, 412} {
			s.doAs("Bearer "+rootToken, "PATCH "+path, `{"set": {"cart": 1}}`, "If-Match: "+tag).want(want)
		}
		s.wantData(made.Token, `{"cart":1}`)
		s.do("GET /v1/users/bob/sessions/"+made.ID, "").want(404)
		for token, want := range map[string]string{rootToken: `{"cart":1}`, sessionsToken: ""} {
			if got := decode[appSession](s.doAs("Bearer "+token, "GET "+path, "").want(200)); string(got.Data) != want {
				s.Errorf("%s got %s", token, got.Data)
			}
		}
	})
}

func TestAGoAppSharesTheAPIsSessions(t *testing.T) {
	onSite(t, func(s *site) {
		type cart struct {
			Count int `json:"count"`
		}
		sessions, err := coatcheck.New[cart](coatcheck.Config{Store: s.store, Keys: s.keys})
		s.must(err)
		token := s.create("", `{"user": "ada", "data": {"count": 1}}`).Token
		r := httptest.NewRequestWithContext(s.Context(), http.MethodGet, "/", nil)
		r.Header.Set("Cookie", "__Host-session="+token)
		sessions.Handler(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			s.must(sessions.Update(r.Context(), func(c *cart) error { c.Count += len(sessions.User(r.Context())); return nil }))
		})).ServeHTTP(httptest.NewRecorder(), r)
		s.wantData(token, `{"count":4}`)
	})
}
