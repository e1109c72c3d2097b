package privateapi

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coatcheck/coatcheck/internal/testing/faultstore"
	"github.com/coatcheck/coatcheck/vault"
)

// putExpired stores a grant for user at acme whose access token needs refreshing.
func (s *site) putExpired(user string) {
	s.Helper()
	token := s.idp.Issue(user)
	s.keepSecret(token.Access.Reveal(), token.Refresh.Reveal())
	s.do("PUT "+userPath(user)+"/tokens/acme", fmt.Sprintf(`{"access_token":%q,"refresh_token":%q,"expires_at":1}`, token.Access.Reveal(), token.Refresh.Reveal())).want(204)
}

// working returns user's token, which the provider must accept.
func (s *site) working(user string) tokenReply {
	s.Helper()
	r := s.do("GET "+userPath(user)+"/tokens/acme", "").want(200)
	token := decode[tokenReply](r)
	if subject, ok := s.idp.Active(token.AccessToken); !ok || subject != user || !strings.Contains(r.Header().Get("Cache-Control"), "no-store") {
		s.Fatalf("%q got a token of %q; active %v; headers %v", user, subject, ok, r.Header())
	}
	return token
}

func (s *site) connections(token, user string) []connectionReply {
	s.Helper()
	return decode[map[string][]connectionReply](s.doAs("Bearer "+token, "GET "+userPath(user)+"/tokens", "").want(200))["connections"]
}

func (s *site) wantState(want vault.State) {
	s.Helper()
	if list := s.connections(rootToken, "ada"); len(list) != 1 || list[0].State != want {
		s.Errorf("got %+v, want %s", list, want)
	}
}

func TestOneRefreshForAHundredRequests(t *testing.T) {
	onSite(t, func(s *site) {
		hundred := func(request, body string, refreshes int) string {
			tokens := make([]string, 100)
			var wg sync.WaitGroup
			for i := range tokens {
				wg.Go(func() { tokens[i] = decode[tokenReply](s.doAs("Bearer "+acmeToken, request, body)).AccessToken })
			}
			wg.Wait()
			if tokens = slices.Compact(tokens); len(tokens) != 1 || s.idp.Refreshes() != refreshes {
				s.Fatalf("%d tokens, after %d refreshes", len(tokens), s.idp.Refreshes())
			}
			return tokens[0]
		}
		s.putExpired("ada")
		first := hundred("GET "+adaAcme, "", 1)
		second := hundred("POST "+adaAcme+"/refresh", `{"rejected":"`+first+`"}`, 2)
		if second == first || second != s.working("ada").AccessToken {
			s.Error("the refused token was not replaced")
		}
		s.wantAudit(200, `"token_read"`, `"user":"ada"`, `"provider":"acme"`, `"actor":"bot"`, `"address":"192.0.2.1"`)
		s.wantAudit(2, `"refresh_attempted"`, `"user":"ada"`)
	})
}

func TestDeadGrantAndOutage(t *testing.T) {
	onSite(t, func(s *site) {
		s.do("GET "+adaAcme, "").wantProblem(404, "not_connected", "")
		s.putExpired("ada")
		s.idp.RevokeUser("ada")
		s.do("GET "+adaAcme, "").wantProblem(409, "needs_consent", "")
		s.do("POST "+adaAcme+"/refresh", `{"rejected":"a"}`).wantProblem(409, "needs_consent", "")
		s.do("PATCH "+adaAcme, `{"username":"ada"}`).want(204)
		s.wantState(vault.NeedsConsent)

		s.putExpired("ada")
		s.idp.Intercept(func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
			w.Header().Set("Retry-After", "120")
			http.Error(w, `{"error":"`+r.FormValue("refresh_token")+`"}`, http.StatusTooManyRequests)
		})
		r := s.do("GET "+adaAcme, "")
		if r.wantProblem(503, "unavailable", ""); r.Header().Get("Retry-After") != "120" {
			s.Errorf("Retry-After: %s", r.Header().Get("Retry-After"))
		}
		s.wantState(vault.Failing)
		s.idp.Intercept(s.noteTokens)
		time.Sleep(2 * time.Minute)
		s.working("ada")
		s.wantState(vault.Connected)
	})
}

func TestPutAndPatch(t *testing.T) {
	onSite(t, func(s *site) { // the clock stands at 946684800
		for _, step := range [][3]string{
			{"PUT", "\ufeff" + `{"access_token":"a"}`, `"a","token_type":"Bearer","expires_at":null`},
			{
				"PUT", `{"access_token":"b","token_type":"bearer","expires_in":600,"scope":"x y","extra":{"k":"v","l":"w"},"account_id":"7","username":"u","display_name":"N"}`,
				`"b","token_type":"Bearer","expires_at":946685400,"scopes":["x","y"],"extra":{"k":"v","l":"w"},"account_id":"7","username":"u","display_name":"N"`,
			},
			{
				"PATCH", `{"extra":{"k":null},"username":"","display_name":null,"scopes":["z"],"refresh_token":"hunter2"}`,
				`"b","token_type":"Bearer","expires_at":946685400,"scopes":["z"],"extra":{"l":"w"},"account_id":"7","display_name":"N"`,
			},
			{
				"PATCH", `{"access_token":"c","expires_at":946685400.5,"scopes":[],"extra":{"l":null}}`,
				`"c","token_type":"Bearer","expires_at":946685400,"account_id":"7","display_name":"N"`,
			},
			{"PUT", `{"access_token":"d","refresh_token":"hunter2"}`, `"d","token_type":"Bearer","expires_at":946688400`},
		} {
			s.do(step[0]+" "+adaAcme, step[1]).want(204)
			if got := strings.TrimSpace(s.do("GET "+adaAcme, "").Body.String()); got != `{"access_token":`+step[2]+"}" {
				s.Errorf("after %s, got %s", step[1], got)
			}
		}
		s.do("DELETE "+adaAcme, "").want(204)
		s.do("DELETE "+adaAcme, "").wantProblem(404, "not_connected", "")
		s.do("PATCH "+adaAcme, `{"access_token":"a"}`).wantProblem(404, "not_connected", "")
		s.wantAudit(5, `"msg":"connected"`, `"actor":"root"`)
		s.wantAudit(1, `"msg":"disconnected"`, `"actor":"root"`)
	})
}

func TestPatchAndDeleteDuringARefresh(t *testing.T) {
	for method, status := range map[string]int{"PATCH": 200, "DELETE": 404} {
		onSite(t, func(s *site) {
			s.putExpired("ada")
			s.idp.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
				if s.noteTokens(w, r, next); r.URL.Path == "/token" && s.idp.Refreshes() == 1 {
					s.do(method+" "+adaAcme, `{"display_name":"Ada"}`)
				}
			})
			s.do("GET "+adaAcme, "").want(status)
			synctest.Wait()
			time.Sleep(time.Hour)
			if s.do("GET "+adaAcme, "").want(status); status == 200 && s.working("ada").DisplayName != "Ada" {
				s.Error("the change was lost")
			}
		})
	}
}

func TestBadInputNamesTheFieldAndChangesNothing(t *testing.T) {
	onSite(t, func(s *site) {
		s.putExpired("ada")
		writes := s.store.Calls(faultstore.Put)
		for body, field := range map[string]string{
			``: "body", `null`: "body", `[]`: "body", `{"access_token":"hunter2"`: "body", `{} {}`: "body", `access_token=hunter2`: "body",
			"{\"username\":\"\xff\"}":                                           "body",
			`{"access_token":7}`:                                                "access_token",
			`{"access_token":"hunter2\r\nX: y"}`:                                "access_token",
			`{"refresh_token":"` + strings.Repeat("x", 65537) + `"}`:            "refresh_token",
			`{"refreshtoken":"hunter2"}`:                                        "refreshtoken",
			`{"access_token":"a","expires_at":1767225600000}`:                   "expires_at",
			`{"expires_at":"hunter2"}`:                                          "expires_at",
			`{"expires_at":-1}`:                                                 "expires_at",
			`{"expires_at":1e999}`:                                              "expires_at",
			`{"refresh_expires_at":1767225600000}`:                              "refresh_expires_at",
			`{"expires_in":1767225600}`:                                         "expires_in",
			`{"token_type":"mac"}`:                                              "token_type",
			`{"scopes":"hunter2"}`:                                              "scopes",
			`{"extra":[]}`:                                                      "extra",
			`{"access_token":"a","email":"` + strings.Repeat("x", 1<<18) + `"}`: "body",
		} {
			s.do("PUT "+adaAcme, body).wantProblem(400, "invalid_request", field)
			s.do("PATCH "+adaAcme, body).wantProblem(400, "invalid_request", field)
		}
		if p := decode[problem](s.do("PATCH "+adaAcme, `{"expires_at":1767225600000}`)); !strings.Contains(p.Message, "milliseconds") {
			s.Errorf("got %+v", p)
		}
		s.do("PUT "+adaAcme, `{}`).wantProblem(400, "invalid_request", "access_token")
		s.do("POST "+adaAcme+"/refresh", `{}`).wantProblem(400, "invalid_request", "rejected")

		long := strings.Repeat("u", 513)
		s.eachOperation("nobody", func(request, body string) {
			if strings.Contains(request+body, "nobody") {
				s.do(request, body).wantProblem(404, "unknown_provider", "provider")
			}
		})
		s.eachOperation("acme", func(request, body string) {
			if body != "" {
				s.do(request, body+strings.Repeat(" ", maxBodySize)).wantProblem(413, "too_large", "body")
			}
			if strings.Contains(request, "/v1/session") {
				return // TestABadSessionBodyNamesItsFieldAndChangesNothing has these
			}
			if !strings.Contains(request, "ada") {
				if body == "" {
					return // a list of all users names none
				}
				body = `{"user":"` + long + `",` + body[1:]
			}
			s.do(strings.Replace(request, "ada", long, 1), body).wantProblem(400, "invalid_request", "user")
		})
		if s.store.Calls(faultstore.Put) != writes || s.store.Calls(faultstore.Delete) != 0 {
			s.Error("something was written")
		}
		s.working("ada")
	})
}

func TestAwkwardUserIDsStayDistinct(t *testing.T) {
	onSite(t, func(s *site) {
		users := []string{"a", "a/b", "a%2Fb", "a/tokens/acme", "/a", "a/", "a//b", "/", ".", "..", "a:b", "*", "a b", "a+b", " a", "a?b#c", "é", "e\u0301", "用户"}
		for _, user := range users {
			s.putExpired(user)
			s.signIn(user)
		}
		s.putExpired("é/x")
		s.do("GET /v1/users/é%2Fx/tokens/acme", "").want(200) // as curl sends it
		for _, user := range users {
			s.working(user)
			s.wantSessions(user, 1)
			s.do("DELETE "+userPath(user)+"/tokens/acme", "").want(204)
			s.do("DELETE "+userPath(user)+"/sessions", "").want(204)
		}
	})
}
