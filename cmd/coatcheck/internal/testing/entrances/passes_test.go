package entrances

import (
	"cmp"
	"fmt"
	"net/http"
	"regexp"
	"slices"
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
	{name: "a pass's revocation", want: unknown, happen: func(v *visitor) { v.revokePass(v.pass) }},
	{name: "another pass's revocation", want: admitted, happen: func(v *visitor) {
		if v.pass.isLong {
			v.revokePass(v.makeLongPass())
		} else {
			v.revokePass(v.makePass())
		}
	}},
}

// keyPrefix, followed by a user's id, is their key at the service. A token route's upstream knows them by nothing else.
const keyPrefix = "key-of-"

type madePass struct {
	ID, Pass string
	session  string
	isLong   bool
}

func (s *site) passSeconds() int { return int(cmp.Or(s.started.passLife, time.Hour) / time.Second) }

func (v *visitor) passesPath(session string) string {
	return "/v1/users/" + v.owner + "/sessions/" + session + "/passes"
}

// makePass makes one from the owner's one session.
func (v *visitor) makePass() madePass {
	session, body := v.sessionIDs(v.owner)[0], fmt.Sprintf(`{"routes": [%q], "expires_in": %d}`, v.path, v.passSeconds())
	p := testserver.Decode[madePass](v.admin(http.MethodPost, v.passesPath(session), body).Want(http.StatusCreated))
	p.session = session
	return p
}

func (v *visitor) revokePass(p madePass) {
	v.admin(http.MethodDelete, v.passesPath(p.session)+"/"+p.ID, "").Want(http.StatusNoContent)
}

func (v *visitor) connectService() {
	v.admin(http.MethodPut, "/v1/users/"+v.owner+"/tokens/service", `{"access_token": "`+keyPrefix+v.owner+`"}`).Want(http.StatusNoContent)
}

func (v *visitor) hold(p madePass) {
	v.credential, v.pass = []string{"Authorization: Bearer " + p.Pass}, p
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

// makeLongPass has alice make a pass, and then sign out of her browser.
func (v *visitor) makeLongPass() madePass {
	browser := testserver.NewClient(v.site)
	browser.Visit(v.url + "/auth/login?rd=/auth/user").Want(http.StatusOK)
	form := "name=CI&routes=/api/&expires_in=" + strconv.Itoa(v.passSeconds())
	page := browser.Visit(location(v.site, browser.Post(v.url+"/auth/passes", form)).String()).Want(http.StatusOK)
	browser.Post(v.url+"/auth/logout", "").Want(http.StatusNoContent)

	session := slices.DeleteFunc(v.sessionIDs(v.owner), func(id string) bool { return id == v.pass.session })[0]
	list := testserver.Decode[struct{ Passes []madePass }](v.admin(http.MethodGet, v.passesPath(session), "").Want(http.StatusOK))
	return madePass{ID: list.Passes[0].ID, Pass: passOnPage.FindString(page.Body), session: session, isLong: true}
}

func withLongPass(s *site) *visitor {
	v := &visitor{site: s, path: "/api/", user: aliceID, owner: aliceID}
	v.connectService()
	v.hold(v.makeLongPass())
	v.signOut = func() { v.revokePass(v.pass) }
	return v
}

// keepCallingByPass has an agent call until it is refused, which must not keep its session from going idle.
func keepCallingByPass(v *visitor) {
	if v.pass.ID == "" || v.pass.isLong {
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
