package entrances

import (
	"cmp"
	"fmt"
	"net/http"
	"regexp"
	"strconv"
	"time"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

// passEntrances have each source of a pass, and each door that takes one.
var passEntrances = []entrance{
	{"browser's pass at a token route", passFrom(withCookie, "/api/"), proxy, passExemptions},
	{"browser's pass by MCP check", passFrom(withCookie, "/mcp/"), check, mcpExemptions},
	{"client's pass by MCP proxy", passFrom(withMCPToken, "/mcp/"), proxy, mcpExemptions},
	{"app's pass at a token route", passFrom(withAppSession, "/api/"), proxy, appPassExemptions},
	{"long pass at a token route", withLongPass, proxy, longPassExemptions},
}

var (
	passExemptions     = exemptions{bearerAudience: notAJWT, publicRoute: notPublic}
	longPassExemptions = exemptions{bearerAudience: notAJWT, publicRoute: notPublic, idleTimeout: "it has a session of its own, which lasts as long as it does"}
	appPassExemptions  = exemptions{
		providerLogout: notSignedIn, providerTokens: notSignedIn, knownProvider: notSignedIn, bearerAudience: notAJWT,
		siteRules: "the app decides who its own users are", publicRoute: notPublic,
	}
)

// passScenarios are the rows that only a pass has.
var passScenarios = []scenario{
	{name: "a pass's expiry", want: unknown, settings: settings{passLife: shortIdle}, takes: shortIdle, happen: func(*visitor) {}},
	{name: "a pass's revocation", want: unknown, happen: func(v *visitor) { v.revokePass(v.passID) }},
	{name: "another pass's revocation", want: admitted, happen: func(v *visitor) { v.revokePass(v.makePass().ID) }},
}

// keyPrefix, followed by a user's id, is their key at the service. A token route's upstream knows them by nothing else.
const keyPrefix = "key-of-"

type madePass struct{ ID, Pass string }

func (s *site) passSeconds() int { return int(cmp.Or(s.started.passLife, time.Hour) / time.Second) }

// passesPath is that of the owner's one session.
func (v *visitor) passesPath() string {
	return "/v1/users/" + v.owner + "/sessions/" + v.sessionIDs(v.owner)[0] + "/passes"
}

func (v *visitor) makePass() madePass {
	body := fmt.Sprintf(`{"routes": [%q], "expires_in": %d}`, v.path, v.passSeconds())
	return testserver.Decode[madePass](v.admin(http.MethodPost, v.passesPath(), body).Want(http.StatusCreated))
}

func (v *visitor) revokePass(id string) {
	v.admin(http.MethodDelete, v.passesPath()+"/"+id, "").Want(http.StatusNoContent)
}

func (v *visitor) connectService() {
	v.admin(http.MethodPut, "/v1/users/"+v.owner+"/tokens/service", `{"access_token": "`+keyPrefix+v.owner+`"}`).Want(http.StatusNoContent)
}

func (v *visitor) hold(p madePass) {
	v.credential, v.passID = []string{"Authorization: Bearer " + p.Pass}, p.ID
}

// passFrom has a visitor swap their credential for a pass from its session.
func passFrom(arrive func(*site) *visitor, path string) func(*site) *visitor {
	return func(s *site) *visitor {
		v := arrive(s)
		v.path = path
		if path == "/api/" {
			v.connectService()
		}
		v.hold(v.makePass())
		return v
	}
}

var passOnPage = regexp.MustCompile(`ccp_1\.[A-Za-z0-9_.-]{145}`)

// withLongPass has alice make a pass, and then sign out of her browser.
func withLongPass(s *site) *visitor {
	v := &visitor{site: s, path: "/api/", user: aliceID, owner: aliceID}
	browser := testserver.NewClient(s)
	browser.Visit(s.url + "/auth/login?rd=/auth/user").Want(http.StatusOK)
	v.connectService()
	form := "name=CI&routes=/api/&expires_in=" + strconv.Itoa(s.passSeconds())
	page := browser.Visit(location(s, browser.Post(s.url+"/auth/passes", form)).String()).Want(http.StatusOK)
	browser.Post(s.url+"/auth/logout", "").Want(http.StatusNoContent)

	list := testserver.Decode[struct{ Passes []madePass }](v.admin(http.MethodGet, v.passesPath(), "").Want(http.StatusOK))
	v.hold(madePass{list.Passes[0].ID, passOnPage.FindString(page.Body)})
	v.signOut = func() { v.revokePass(v.passID) }
	return v
}

// keepCallingByPass has an agent call until it is refused, which must not keep its session from going idle.
func keepCallingByPass(v *visitor) {
	if v.passID == "" {
		return
	}
	// A pass's first use is written to its session. This one's comes late enough to show if that counted as activity.
	agent := *v
	agent.hold(v.makePass())
	done := make(chan struct{})
	v.Cleanup(func() { <-done })
	go func() {
		defer close(done)
		time.Sleep(shortIdle / 2)
		for v.Context().Err() == nil && agent.knock() != unknown {
			time.Sleep(shortIdle / 6)
		}
	}()
}
