package entrances

import (
	"cmp"
	"encoding/json"
	"net/http"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

// An entrance is a column of the table: a credential, and the door at which it is shown.
type entrance struct {
	name   string
	arrive func(*site) *visitor
	door   door
	exempt exemptions
}

var entrances = []entrance{
	{"cookie by proxy", withCookie, proxy, cookieExemptions},
	{"cookie by check", withCookie, check, cookieExemptions},
	{"bearer by proxy", withBearer, proxy, bearerExemptions},
	{"bearer by check", withBearer, check, bearerExemptions},
	{"MCP token by proxy", withMCPToken, proxy, mcpExemptions},
	{"MCP token by check", withMCPToken, check, mcpExemptions},
	{"app's session by API", withAppSession, sessionAPI, appSessionExemptions},
	{"provider's session by API", withCookieAsToken, sessionAPI, cookieAsTokenExemptions},
	{"app's session by middleware", withAppSession, middlewareAPI, appSessionExemptions},
	{"provider's session by middleware", withCookieAsToken, middlewareAPI, cookieAsTokenExemptions},
	{"guest by proxy", asGuest, proxy, guestExemptions},
	{"guest by check", asGuest, check, guestExemptions},
}

// Exemptions say why an entrance does without a dependency.
type exemptions map[dependency]string

const (
	notAJWT     = "its credential is no JWT"
	notPublic   = "its route was never public"
	noRoute     = "the session API is asked about no route"
	notSignedIn = "it did not sign in with a provider"
	nobody      = "a guest is nobody"
)

var (
	cookieExemptions = exemptions{bearerAudience: notAJWT, publicRoute: notPublic}
	bearerExemptions = exemptions{
		storedSession:  "a JWT has no session",
		idleTimeout:    "a JWT has no session",
		providerTokens: "a JWT holds its own claims until it expires, and its issuer's keys are cached",
		publicRoute:    notPublic,
	}
	mcpExemptions           = exemptions{bearerAudience: notAJWT, publicRoute: notPublic, routeMaxAge: "an MCP route cannot have a max_age"}
	cookieAsTokenExemptions = exemptions{bearerAudience: notAJWT, routeRules: noRoute, routeMaxAge: noRoute, publicRoute: noRoute}
	appSessionExemptions    = exemptions{
		providerLogout: notSignedIn, providerTokens: notSignedIn, knownProvider: notSignedIn, bearerAudience: notAJWT,
		siteRules: "the app decides who its own users are", routeRules: noRoute, routeMaxAge: noRoute, publicRoute: noRoute,
	}
	guestExemptions = exemptions{
		storedSession: nobody, idleTimeout: nobody, workingStore: nobody, revocations: nobody,
		providerLogout: nobody, providerTokens: nobody, knownProvider: nobody, bearerAudience: nobody,
		siteRules: "a public route asks for no rule", routeRules: "a public route has no rules", routeMaxAge: "a public route has no max_age",
	}
)

// A visitor holds one credential, and never takes a new one from an answer.
type visitor struct {
	*site
	door door
	// credential is the header lines that they send, and path the route that they ask for.
	credential []string
	path       string
	// user is who the entrance must say that they are.
	user string
	// owner is the user whom an operator acts on, and signOut ends that user's one session.
	// For a visitor with no session, it is the one in alice's browser.
	owner   string
	signOut func()
	// lag is how long the entrance may go by what it last read from the store.
	lag time.Duration
	// pass is set if the credential is one.
	pass madePass
}

func withCookie(s *site) *visitor {
	cookie := s.signIn(alice)
	return &visitor{
		site: s, credential: []string{cookie}, path: "/app/", user: aliceID, owner: aliceID,
		signOut: func() { s.client.Post(s.url+"/auth/logout", "", cookie).Want(http.StatusNoContent) },
	}
}

func withBearer(s *site) *visitor {
	v := withCookie(s)
	v.credential = []string{"Authorization: Bearer " + s.jwt(alice)}
	v.lag = bearerLag
	return v
}

func asGuest(s *site) *visitor {
	v := withCookie(s)
	v.credential, v.path, v.user = nil, "/public/", ""
	return v
}

func withMCPToken(s *site) *visitor {
	c := s.authorizeMCPClient()
	return &visitor{
		site: s, credential: []string{"Authorization: Bearer " + c.Access}, path: "/mcp/", user: aliceID, owner: aliceID,
		signOut: func() { c.post("revoke", "token="+c.Refresh).Want(http.StatusOK) },
	}
}

func withAppSession(s *site) *visitor { return withToken(s, "carol", s.newAppSession("carol")) }

func withCookieAsToken(s *site) *visitor {
	cookies, err := http.ParseCookie(strings.TrimPrefix(s.signIn(alice), "Cookie: "))
	must(s, err)
	return withToken(s, aliceID, "Session-Token: "+cookies[0].Value)
}

func withToken(s *site, user, header string) *visitor {
	return &visitor{
		site: s, credential: []string{header}, user: user, owner: user,
		signOut: func() { s.admin(http.MethodDelete, "/v1/session", "", header).Want(http.StatusNoContent) },
	}
}

// A door is where a credential is shown.
type door struct {
	knock func(*visitor) testserver.Reply
	// userIn reads who was admitted.
	userIn func(testserver.Reply) string
	// unknownStatus answers a credential that counts for nothing.
	unknownStatus int
	// refusesAsUnknown is for a door that does not tell a refused user from a guest.
	refusesAsUnknown bool
	forwardAuth      bool
	// carriesStreams is false where the app's traffic does not pass through the server.
	carriesStreams bool
}

var (
	proxy = door{
		knock:         func(v *visitor) testserver.Reply { return v.client.Get(v.url+v.path+"user", v.credential...) },
		userIn:        func(r testserver.Reply) string { return testserver.Decode[string](r) },
		unknownStatus: http.StatusUnauthorized, carriesStreams: true,
	}
	check = door{
		knock: func(v *visitor) testserver.Reply {
			return v.client.Get(v.url+"/auth/check", append([]string{"X-Forwarded-Method: GET", "X-Forwarded-Uri: " + v.path}, v.credential...)...)
		},
		userIn:        func(r testserver.Reply) string { return r.Header.Get("X-Auth-Request-User") },
		unknownStatus: http.StatusUnauthorized, forwardAuth: true,
	}
	sessionAPI = door{
		knock:         func(v *visitor) testserver.Reply { return v.admin(http.MethodGet, "/v1/session", "", v.credential...) },
		userIn:        func(r testserver.Reply) string { return testserver.Decode[struct{ User string }](r).User },
		unknownStatus: http.StatusNotFound, refusesAsUnknown: true,
	}
	middlewareAPI = door{knock: openVisit, userIn: sessionAPI.userIn, unknownStatus: http.StatusNotFound, refusesAsUnknown: true}
)

// openVisit calls open, and words its one line as a reply of its own.
func openVisit(v *visitor) testserver.Reply {
	token := strings.TrimPrefix(v.credential[0], "Session-Token: ")
	reply := v.admin(http.MethodPost, "/v1/session/open", `{"visits": [{"tokens": ["`+token+`"]}]}`).Want(http.StatusOK)
	line := testserver.Decode[struct {
		Session json.RawMessage
		Problem struct {
			AppStatus  int         `json:"app_status"`
			RetryAfter json.Number `json:"retry_after"`
		}
	}](reply)
	if line.Session == nil {
		reply.Status = cmp.Or(line.Problem.AppStatus, http.StatusNotFound)
		reply.Header.Set("Retry-After", line.Problem.RetryAfter.String())
	} else {
		reply.Body = string(line.Session)
	}
	return reply
}
