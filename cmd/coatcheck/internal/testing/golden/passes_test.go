package golden

import (
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/store"
)

// In this sample alice has the accounts "home" (the usual one) and "work" at git,
// and two keys at acme, of which the one labelled "old" was refused.
type passSample struct {
	Records []store.Record
	// Client is an MCP client's access token. It was given "work", as was each of the passes.
	Client string
	// ClientsPass is for the tools buy and list_*, and alice has approved one purchase.
	// BrowsersPass is for GET at /git/ for an hour, and LongPass for /git/ for a week.
	ClientsPass, BrowsersPass, LongPass string
	// Trips are those of her browser's that have reached a provider.
	Trips    map[string]trip
	ClientID string
}

type trip struct {
	State   string
	Cookies map[string]string
}

const (
	providerSettings = `
public_url: https://app.test
allow: ["*"]
mcp: {idle_timeout: 1h, token_lifetime: 1h, reuse_window: 1m}
providers:
  idp: {sign_in: true, client_id: a, auth_url: "${APP}", token_url: "${APP}/token", profile_url: "${APP}/profile"}
  git: {client_id: a, auth_url: "${APP}", token_url: "${APP}/token", profile_url: "${APP}/profile"}
  acme: {kind: key}
`
	passSettings = providerSettings + `
passes: {routes: [/git/], max_lifetime: 30d}
routes:
  - {path: /git/, upstream: "${APP}", token: git}
  - {path: /mcp, upstream: "${APP}", mcp: true, token: [acme, git], headers: {X-Api-Key: "{token.acme}"}, tools: {buy: {confirm: true}}}
`
	asWork = "idp:alice token-of-work good-key"
)

func withPassSample(t *testing.T, test func(*testing.T, server, passSample)) {
	made := sample[passSample](t, "passes.json")
	synctest.Test(t, func(t *testing.T) { test(t, start(t, passSettings, made.Records), made) })
}

func bearer(token string) string { return "Authorization: Bearer " + token }

func (s server) callTool(token, name string) string {
	call := `{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"` + name + `","arguments":{"item":"hat"}}}`
	return s.Do(http.MethodPost, s.url+"/mcp", call, host, bearer(token), "Content-Type: application/json").Body
}

func (s server) connect(target, account string) {
	body := fmt.Sprintf(`{"access_token": %q, "account_id": %q}`, tokenPrefix+account, account)
	s.Do(http.MethodPut, s.adminURL+"/v1/users/idp:alice/tokens/"+target, body, bearer(adminToken)).Want(http.StatusNoContent)
}

// connections returns each of a user's as provider/label/account/state.
func (s server) connections(user string) string {
	var list []string
	for _, c := range testserver.Decode[struct{ Connections []map[string]any }](s.admin("/v1/users/" + user + "/tokens")).Connections {
		text := func(field string) string { value, _ := c[field].(string); return value }
		list = append(list, text("provider")+"/"+text("account")+"/"+text("account_id")+"/"+text("state"))
	}
	return strings.Join(list, " ")
}

func TestPassesKeepTheirBounds(t *testing.T) {
	withPassSample(t, func(t *testing.T, s server, made passSample) {
		for _, pass := range []string{made.BrowsersPass, made.LongPass} {
			want(t, "the token", s.Get(s.url+"/git/", host, bearer(pass)).Want(http.StatusOK).Body, "token-of-work")
			s.Get(s.url+"/mcp", host, bearer(pass)).Want(http.StatusForbidden)
		}
		s.Post(s.url+"/git/", "", host, bearer(made.BrowsersPass)).Want(http.StatusForbidden)
		s.Post(s.url+"/git/", "", host, bearer(made.LongPass)).Want(http.StatusOK)

		want(t, "a tool of the pass's", s.callTool(made.ClientsPass, "list_hats"), asWork)
		want(t, "another tool is called", s.callTool(made.ClientsPass, "sell") == asWork, false)
		want(t, "the approved call", s.callTool(made.ClientsPass, "buy"), asWork)
		want(t, "a second needs approval", strings.Contains(s.callTool(made.ClientsPass, "buy"), "/approve?id="), true)

		lives := map[string]int64{}
		for _, one := range testserver.Decode[struct{ Sessions []struct{ ID string } }](s.admin("/v1/users/idp:alice/sessions")).Sessions {
			for _, p := range testserver.Decode[struct{ Passes []listedPass }](s.admin("/v1/users/idp:alice/sessions/" + one.ID + "/passes")).Passes {
				lives[p.Name] = p.ExpiresAt - p.CreatedAt
			}
		}
		want(t, "their lives", fmt.Sprint(lives), "map[CI:604800 report:3600 shopper:3600]")
	})
}

type listedPass struct {
	Name      string
	CreatedAt int64 `json:"created_at"`
	ExpiresAt int64 `json:"expires_at"`
}

func TestClientsAndPassesStayWithTheirAccount(t *testing.T) {
	withPassSample(t, func(_ *testing.T, s server, made passSample) {
		s.connect("git?account=work", "other")
		for _, pass := range []string{made.BrowsersPass, made.LongPass} {
			s.Get(s.url+"/git/", host, bearer(pass)).Want(http.StatusConflict)
		}
		s.Get(s.url+"/mcp", host, bearer(made.ClientsPass)).Want(http.StatusConflict)
		s.Get(s.url+"/mcp", host, bearer(made.Client)).Want(http.StatusUnauthorized)
	})
}

func TestLabelledConnectionsAndRefusedKeysOpen(t *testing.T) {
	withPassSample(t, func(t *testing.T, s server, made passSample) {
		want(t, "the client's call", s.callTool(made.Client, "list_hats"), asWork)
		want(t, "the connections", s.connections("idp:alice"), "acme///connected acme/old//needs_consent git//home/connected git/work/work/connected")

		browser := cookieHeader(made.Trips["label"].Cookies)
		s.Post(s.url+"/auth/connect/acme?account=old", "retry=1", host, browser).Want(http.StatusSeeOther)
		want(t, "the refused key is kept", strings.Contains(s.admin("/v1/users/idp:alice/tokens/acme?account=old").Body, `"refused-key"`), true)
	})
}

// send makes a browser's request, with a form if there is one, and follows redirects within the site.
func (s server) send(cookies map[string]string, path, form string) testserver.Reply {
	method := http.MethodGet
	if form != "" {
		method = http.MethodPost
	}
	reply := s.Do(method, s.url+path, form, host, cookieHeader(cookies), testserver.PageLoad, "Content-Type: application/x-www-form-urlencoded")
	for _, c := range (&http.Response{Header: reply.Header}).Cookies() {
		cookies[c.Name] = c.Value
		if c.MaxAge < 0 {
			delete(cookies, c.Name)
		}
	}
	if next := strings.TrimPrefix(reply.Header.Get("Location"), "https://app.test"); strings.HasPrefix(next, "/") {
		return s.send(cookies, next, "")
	}
	return reply
}

// comeBack ends a trip, on which the provider has found this account signed in.
func (s server) comeBack(from trip, account string) testserver.Reply {
	return s.send(from.Cookies, "/auth/callback?code="+account+"&state="+from.State, "")
}

// redeem returns the access token of the client to which a browser has been sent back.
func (s server) redeem(t *testing.T, clientID string, sent testserver.Reply) string {
	back, err := url.Parse(sent.Header.Get("Location"))
	must(t, err)
	form := "grant_type=authorization_code&code_verifier=verifier&client_id=" + clientID + "&code=" + back.Query().Get("code")
	return testserver.Decode[mcpTokens](s.Post(s.url+"/auth/mcp/token", form, host).Want(http.StatusOK)).Access
}

var passOnPage = regexp.MustCompile(`ccp_1\.[A-Za-z0-9_.-]{145}`)

func TestTripsUnderWayKeepWhatTheyWereFor(t *testing.T) {
	withPassSample(t, func(t *testing.T, s server, made passSample) {
		// She had asked for a pass that only reads, as "work".
		pass := passOnPage.FindString(s.comeBack(made.Trips["pass"], "alice").Want(http.StatusOK).Body)
		want(t, "the new pass's token", s.Get(s.url+"/git/", host, bearer(pass)).Want(http.StatusOK).Body, "token-of-work")
		s.Post(s.url+"/git/", "", host, bearer(pass)).Want(http.StatusForbidden)

		// She was connecting an account under the label "club".
		s.comeBack(made.Trips["label"], "club")
		want(t, "the label counts", strings.Contains(s.connections("idp:alice"), "git//home/connected git/club/club/connected"), true)

		// She had chosen to connect another account for a client, at the route's second service.
		client := s.redeem(t, made.ClientID, s.comeBack(made.Trips["another account"], "school"))
		want(t, "the new client's call", s.callTool(client, "list_hats"), "idp:alice token-of-school good-key")
		want(t, "the usual account is kept", strings.Contains(s.connections("idp:alice"), "git//home/connected"), true)
	})
}

func TestAConnectionOfTheFirstReleaseIsTheUsualAccount(t *testing.T) {
	records := sample[[]store.Record](t, "v1/records.json")
	synctest.Test(t, func(t *testing.T) {
		s := start(t, passSettings, records)
		want(t, "the connections", s.connections("ann"), "idp//42/connected")
		want(t, "it has its token", strings.Contains(s.admin("/v1/users/ann/tokens/idp").Body, `"golden-access"`), true)
		s.Get(s.adminURL+"/v1/users/ann/tokens/idp?account=work", bearer(adminToken)).Want(http.StatusNotFound)
	})
}

// Commit 7902a11 stored that connection, to the account "home". Its clients were given no account.
func TestAClientWithNoAccountKeepsTheFirstThatItUses(t *testing.T) {
	made, connection := sample[mcpSample](t, "mcp.json"), sample[[]store.Record](t, "7902a11/connection.json")
	synctest.Test(t, func(t *testing.T) {
		s := start(t, providerSettings+`routes: [{path: /mcp, upstream: "${APP}", mcp: true, token: git}]`, append(made.Records, connection...))
		call := func() testserver.Reply { return s.Get(s.url+"/mcp", host, bearer(made.Second.Access)) }
		want(t, "the connections", s.connections("idp:alice"), "git//home/connected")
		s.connect("git?account=work", "work")
		want(t, "the first call", call().Want(http.StatusOK).Body, "idp:alice token-of-home")
		s.connect("git", "home")
		call().Want(http.StatusOK)
		s.connect("git", "other")
		call().Want(http.StatusUnauthorized)
	})
}
