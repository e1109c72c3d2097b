package privateapi

import (
	"fmt"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
)

type passReply struct {
	ID, Pass, Name         string
	Routes, Methods, Tools []string
	CreatedAt              int64  `json:"created_at"`
	ExpiresAt              int64  `json:"expires_at"`
	LastUsed               *int64 `json:"last_used"`
}

const forAPI = `{"routes": ["/api/"]}`

func passesOf(s appSession) string { return userPath(s.User) + "/sessions/" + s.ID + "/passes" }

func (a app) ask(request, body string) reply {
	a.Helper()
	return a.doAs("Bearer "+a.token, request, body)
}

func (a app) makePass(s appSession, body string) passReply {
	a.Helper()
	made := decode[passReply](a.ask("POST "+passesOf(s), body).want(201))
	a.keepSecret(made.Pass)
	return made
}

func (a app) wantPasses(s appSession, want ...passReply) {
	a.Helper()
	got := decode[map[string][]passReply](a.ask("GET "+passesOf(s), "").want(200))["passes"]
	for _, p := range want {
		p.Pass = ""
		if !slices.ContainsFunc(got, func(listed passReply) bool { return reflect.DeepEqual(listed, p) }) {
			a.Errorf("got %+v, want %+v among them", got, p)
		}
	}
	if len(got) != len(want) {
		a.Errorf("got %+v, want %d", got, len(want))
	}
}

func TestMakeListAndRevokePasses(t *testing.T) {
	onApp(t, func(a app) {
		s, now := a.create("", `{"user": "../é 1"}`), time.Now().Unix()
		usual := a.makePass(s, `{"routes": ["/api/"], "name": null, "methods": null, "tools": null, "accounts": null, "expires_in": null}`)
		narrow := a.makePass(s, `{"name": " <b>Report</b> ", "routes": ["/api", "/mcp", "/api/"], "methods": ["get", "POST"], "tools": ["list_*"], "expires_in": 60}`)
		if !strings.HasPrefix(usual.Pass, "ccp_1.") || usual.Pass == narrow.Pass {
			t.Error("the passes are not two of ours")
		}
		a.wantPasses(s,
			passReply{ID: usual.ID, Name: "root", Routes: []string{"/api/"}, CreatedAt: now, ExpiresAt: now + 3600},
			passReply{
				ID: narrow.ID, Name: "<b>Report</b>", Routes: []string{"/api/", "/mcp"}, Methods: []string{"GET", "POST"}, Tools: []string{"list_*"},
				CreatedAt: now, ExpiresAt: now + 60,
			})
		time.Sleep(time.Minute)
		a.wantPasses(s, usual)

		sibling := a.create("", `{"user": "../é 1"}`)
		a.ask("DELETE "+passesOf(sibling)+"/"+usual.ID, "").wantProblem(404, "no_such_pass", "pass")
		a.ask("DELETE "+passesOf(s)+"/"+usual.ID, "").want(204)
		for _, id := range []string{usual.ID, narrow.ID, usual.Pass, "x"} {
			a.ask("DELETE "+passesOf(s)+"/"+id, "").wantProblem(404, "no_such_pass", "pass")
		}
		a.wantPasses(s)
		a.wantSession(s.Token, s.User, "{}")
	})
}

func TestABadPassNamesItsFieldAndMakesNothing(t *testing.T) {
	onApp(t, func(a app) {
		s := a.create("", `{"user": "ada"}`)
		refuse := func(field, body string) {
			t.Helper()
			a.ask("POST "+passesOf(s), body).wantProblem(400, "invalid_request", field)
		}
		for _, body := range []string{"", "[]", "null", forAPI + forAPI} {
			refuse("body", body)
		}
		refuse("routes", "{}")
		for _, routes := range []string{
			`null`, `[]`, `[""]`, `[null]`, `"/api/"`, `[1]`, `["*"]`, `["/"]`, `["/API/"]`, `["/api/issues"]`, `["/api/", "/hunter2/"]`,
			`["/staff/"]`, `[` + strings.Repeat(`"/api/", `, 32) + `"/api/"]`,
		} {
			refuse("routes", `{"routes": `+routes+`}`)
		}
		for field, values := range map[string][]string{
			"name":       {`""`, `" "`, `"a\nb"`, `"a\u202eb"`, `7`, `"` + strings.Repeat("é", 101) + `"`},
			"methods":    {`[]`, `[""]`, `[null]`, `"GET"`, `["hunter2"]`, `["GET,POST"]`, `["*"]`, `["CONNECT"]`, `["TRACE"]`},
			"tools":      {`[]`, `[""]`, `"list_*"`, `["a,b"]`, `["list_.*"]`, `["^a$"]`, `["` + strings.Repeat("a", 129) + `"]`},
			"expires_in": {`0`, `-1`, `86401`, `1.5`, `"1h"`, `9223372036854775807`, `1e30`},
			"accounts":   {`"work"`, `["work"]`, `{"acme": "hunter2"}`, `{"hunter2": "work"}`, `{"acme": 1}`},
			"method":     {`["GET"]`},
			"account":    {`"work"`},
		} {
			for _, value := range values {
				refuse(field, fmt.Sprintf(`{"routes": ["/api/", "/mcp"], %q: %s}`, field, value))
			}
		}
		refuse("tools", `{"routes": ["/api/"], "tools": ["list_*"]}`)
		a.ask("POST "+passesOf(s), strings.Repeat(" ", maxBodySize)+forAPI).wantProblem(413, "too_large", "body")
		a.wantPasses(s)
		a.makePass(s, `{"routes": ["/api/"], "expires_in": 86400, "name": "`+strings.Repeat("é", 100)+`"}`)
	})
}

// wantOutOfReach checks all three routes for a session that the app is not to find.
func (a app) wantOutOfReach(s appSession, passID string) {
	a.Helper()
	a.ask("POST "+passesOf(s), forAPI).wantProblem(404, "no_such_session", "id")
	a.ask("GET "+passesOf(s), "").wantProblem(404, "no_such_session", "id")
	a.ask("DELETE "+passesOf(s)+"/"+passID, "").wantProblem(404, "no_such_session", "id")
}

func TestPassesNeedTheUsersLiveSession(t *testing.T) {
	onApp(t, func(a app) {
		ada, idle, guest := a.create("", `{"user": "ada"}`), a.create("", `{"user": "ada", "idle_seconds": 60}`), a.create("", `{"data": {"n": 1}}`)
		made := a.makePass(ada, forAPI)
		a.wantOutOfReach(appSession{User: "bob", ID: ada.ID}, made.ID)
		a.wantOutOfReach(appSession{User: "ada", ID: guest.ID}, made.ID)
		a.wantOutOfReach(appSession{User: "ada", ID: "x"}, made.ID)

		time.Sleep(50 * time.Second)
		late := a.makePass(idle, forAPI)
		time.Sleep(20 * time.Second)
		a.wantOutOfReach(idle, late.ID) // making one was no activity

		a.with(ada.Token, "DELETE /v1/session", "").want(204)
		a.wantOutOfReach(ada, made.ID)
	})
}

func TestASessionHasAHundredPasses(t *testing.T) {
	onApp(t, func(a app) {
		s := a.create("", `{"user": "ada"}`)
		for range 100 {
			a.makePass(s, `{"routes": ["/api/"], "expires_in": 60}`)
		}
		a.ask("POST "+passesOf(s), forAPI).wantProblem(400, "too_many", "id")
		time.Sleep(time.Minute)
		a.wantPasses(s, a.makePass(s, forAPI))
	})
}

// TestLimitedTokens tries every other operation with this token.
func TestAnAdminTokenKeepsToTheRoutesOfItsPasses(t *testing.T) {
	onApp(t, func(root app) {
		scheduler, helpdesk := app{root.site, passesToken}, app{root.site, sessionsToken}
		s := root.create("", `{"user": "ada"}`)
		own := scheduler.makePass(s, forAPI)
		all := []passReply{own}
		for _, body := range []string{`{"routes": ["/mcp"]}`, `{"routes": ["/api/", "/mcp/"]}`} {
			scheduler.ask("POST "+passesOf(s), body).wantProblem(403, "forbidden", "routes")
			beyond := root.makePass(s, body)
			scheduler.ask("DELETE "+passesOf(s)+"/"+beyond.ID, "").wantProblem(404, "no_such_pass", "pass")
			all = append(all, beyond)
		}
		scheduler.wantPasses(s, own)
		helpdesk.wantPasses(s, all...)
		scheduler.ask("DELETE "+passesOf(s)+"/"+own.ID, "").want(204)
		helpdesk.ask("DELETE "+passesOf(s)+"/"+all[1].ID, "").want(204)
		root.wantPasses(s, all[2])

		root.doAs("Bearer "+all[2].Pass, "POST "+passesOf(s), forAPI).wantProblem(401, "unauthorized", "")
		root.with(all[2].Pass, "GET /v1/session", "").wantProblem(404, "no_session", "Session-Token")
	})
}

func TestAnAppCannotReachThePassesOfAnothersSession(t *testing.T) {
	onSite(t, func(s *site) {
		shop, blog := app{s, "shop-token"}, app{s, "blog-token"}
		s.Tokens = []config.AdminToken{
			{Name: "shop", Token: "shop-token", AppSessions: true, Passes: []string{"/api/"}},
			{Name: "blog", Token: "blog-token", AppSessions: true, Passes: []string{"*"}},
		}
		s.replicas = [2]http.Handler{s.Handler(), s.Handler()}
		ada := shop.save(appSession{}, `"user": "ada"`)
		made := shop.makePass(ada, forAPI)
		blog.wantOutOfReach(ada, made.ID)
		shop.wantPasses(ada, made)
	})
}

func TestTokensThatAnAppLeftDoNotMakeItsSessionOurs(t *testing.T) {
	onApp(t, func(a app) {
		s, _ := a.signInWithTokens()
		a.ask("POST "+passesOf(s), `{"routes": ["/api/", "/staff/"]}`).wantProblem(400, "invalid_request", "routes")
		made := a.makePass(s, forAPI)
		time.Sleep(10 * time.Minute)
		a.tokenOf(s, "acme", "").want(200) // a refresh rewrites the session
		a.wantPasses(a.save(s, `"renew": true, "set": {"n": 1}`), made)
	})
}
