package privateapi

import (
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/api"
)

// signIn makes a session, and returns a function that says who its cookie signs in.
func (s *site) signIn(user string) (who func() string) {
	r, w := httptest.NewRequestWithContext(s.Context(), http.MethodGet, "/", nil), httptest.NewRecorder()
	r.Header.Set("User-Agent", "Firefox")
	s.Sessions.Handler(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { s.must(s.Sessions.SignIn(r.Context(), user)) })).ServeHTTP(w, r)
	cookie := w.Result().Cookies()[0]
	r.AddCookie(cookie)
	s.keepSecret(cookie.Value)
	return func() (user string) {
		s.Sessions.Handler(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { user = s.Sessions.User(r.Context()) })).ServeHTTP(httptest.NewRecorder(), r)
		return user
	}
}

func (s *site) wantSessions(user string, want int) []api.Session {
	s.Helper()
	list := decode[api.Sessions](s.do("GET "+userPath(user)+"/sessions", "").want(200)).Sessions
	if len(list) != want {
		s.Fatalf("%q has %+v, want %d", user, list, want)
	}
	return list
}

func TestListAndRevokeSessions(t *testing.T) {
	onSite(t, func(s *site) {
		older, bob := s.signIn("ada"), s.signIn("bob")
		time.Sleep(time.Second)
		newer, now := s.signIn("ada"), time.Now().Unix()
		s.putExpired("ada")

		first := s.wantSessions("ada", 2)[0]
		one := "/sessions/" + first.ID
		if want := (api.Session{ID: first.ID, CreatedAt: now, LastSeen: now, ExpiresAt: now + 7200, Address: "192.0.2.1", UserAgent: "Firefox"}); first != want || decode[api.Session](s.do("GET /v1/users/ada"+one, "")) != want {
			s.Errorf("got %+v, want %+v", first, want)
		}
		for _, request := range []string{"GET /v1/users/bob" + one, "DELETE /v1/users/bob" + one, "DELETE /v1/users/ada/sessions/x"} {
			s.do(request, "").wantProblem(404, "no_such_session", "id")
		}

		s.doAs("Bearer "+sessionsToken, "DELETE /v1/users/ada"+one, "").want(204)
		if newer() != "" || older() != "ada" {
			s.Error("the wrong session ended")
		}
		s.wantAudit(1, `"session_revoked"`, `"actor":"helpdesk"`, first.ID)
		s.do("DELETE /v1/users/ada/sessions", "").want(204)
		if s.wantSessions("ada", 0); older() != "" || bob() != "bob" {
			s.Error("the wrong sessions ended")
		}
		s.working("ada")
	})
}
