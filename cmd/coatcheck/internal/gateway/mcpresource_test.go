package gateway_test

import (
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/coatcheck/coatcheck/internal/testing/faultstore"
	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/provider/providertest"
)

func TestAnMCPServerGetsTheUserAndNeverTheClientsToken(t *testing.T) {
	s := newSite(t, twoServers)
	c := s.newClient("/mcp")
	tokens := c.authorize()
	reads, writes := s.store.Calls(faultstore.Get), s.store.Calls(faultstore.Put)
	reply := s.call("/mcp", tokens.Access, "X-Forwarded-Client-Id: mallory", "X_forwarded_client_id: mallory", "Cookie: a=mallory", "Origin: "+s.URL)
	got := seen(t, reply)
	wantHeaders(t, got.Header, "X-Forwarded-User: oidc:alice", "X-Forwarded-Email: alice@example.com", "X-Forwarded-Client-Id: "+c.ID)
	wantNoHeaders(t, got.Header, "Authorization", "Origin")
	wantNoHeaders(t, reply.Header, "Set-Cookie")
	if got.URI != "/rpc" || "http://"+got.Host != s.app.URL || strings.Contains(reply.Body, "mallory") {
		t.Errorf("the server got %s", reply.Body)
	}
	if r, w := s.store.Calls(faultstore.Get)-reads, s.store.Calls(faultstore.Put)-writes; r != 1 || w != 0 {
		t.Errorf("a call took %d reads and %d writes", r, w)
	}
	c.browser.Get(s.URL + "/auth/user").Want(http.StatusUnauthorized) // authorizing a client signs no browser in
}

func TestEachCredentialCountsInOnePlace(t *testing.T) {
	s := newSite(t, twoServers)
	c, user := s.newClient("/mcp"), s.signIn(alice)
	code := c.code()
	tokens := tokensIn(c.redeem(code))
	_, ticket, _ := strings.Cut(tokens.Access, "_")
	_, cookie, _ := strings.Cut(user.Cookies(s.URL), "=")
	cookie, _, _ = strings.Cut(cookie, ";")

	for _, wrong := range []string{tokens.Refresh, code, cookie, "cca_" + cookie, "cca_" + tokens.Refresh[4:], tokens.Access + "x", "x"} {
		wantOAuthError(t, s.call("/mcp", wrong), http.StatusUnauthorized, "invalid_token")
	}
	for _, wrong := range []string{tokens.Access, code, "ccr_" + ticket, "ccr_" + cookie} {
		wantOAuthError(t, c.refresh(wrong), http.StatusBadRequest, "invalid_grant")
	}
	for _, path := range []string{"/tickets/mcp", "/page", "/auth/user"} {
		s.call(path, tokens.Access).Want(map[bool]int{true: http.StatusMethodNotAllowed, false: http.StatusUnauthorized}[path == "/auth/user"])
	}
	s.guest.Get(s.URL+"/page", "Cookie: session="+ticket).Want(http.StatusUnauthorized)
	s.guest.Get(s.adminURL+"/v1/session", "Authorization: Bearer "+adminToken, "Session-Token: "+ticket).Want(http.StatusNotFound)
	s.guest.Get(s.URL + "/mcp?access_token=" + tokens.Access).Want(http.StatusUnauthorized)
	user.Get(s.URL+"/mcp", testserver.PageLoad).Want(http.StatusUnauthorized)
	for _, path := range []string{"/MCP", "//mcp", "/x/../mcp", "/%6dcp", "/mcp/../page", "/mcp;x"} {
		user.Get(s.URL + path).Want(http.StatusBadRequest)
		s.call(path, tokens.Access).Want(http.StatusBadRequest)
	}
	s.call("/mcp", tokens.Access).Want(http.StatusOK)
}

func TestOtherRoutesOpenNoWayToAnMCPServer(t *testing.T) {
	s := newSite(t, `
routes:
  - {path: /mcp, upstream: "${APP}/rpc", mcp: true}
  - {path: /v2/, upstream: "${APP}/"}
  - {pattern: '^/.*\.png$', public: true}
  - {path: /mcp, methods: [PUT], public: true}
  - {path: /mcp, methods: [DELETE], allow: [group:admins]}
`)
	user, tokens := s.signIn(alice), s.newClient("/mcp").authorize()
	user.Get(s.URL + "/v2/rpc").Want(http.StatusBadRequest)
	user.Get(s.URL + "/mcp/a.png").Want(http.StatusUnauthorized)
	user.Do(http.MethodPut, s.URL+"/mcp", "").Want(http.StatusUnauthorized)
	user.Do(http.MethodDelete, s.URL+"/mcp", "").Want(http.StatusUnauthorized)
	s.guest.Do(http.MethodDelete, s.URL+"/mcp", "", "Authorization: Bearer "+tokens.Access).Want(http.StatusForbidden)
	s.call("/mcp/a.png", tokens.Access).Want(http.StatusOK)
}

func TestRulesApplyToEveryMCPCall(t *testing.T) {
	route := func(allow string) string {
		return "routes: [{path: /mcp, upstream: '${APP}', mcp: true, allow: ['" + allow + "']}]\n"
	}
	s := newSite(t, route("user:oidc:alice"))
	c := s.newClient("/mcp")
	tokens := c.authorize()
	for _, settings := range []string{route("user:oidc:bob") + "allow: ['*']", route("*") + "allow: [user:oidc:bob]"} {
		must(t, s.reload(settings))
		wantOAuthError(t, s.call("/mcp", tokens.Access), http.StatusForbidden, "forbidden")
		wantPage(t, c.follow(c.decide(c.ask(), "allow")), http.StatusForbidden, "is not allowed")
	}
	must(t, s.reload(route("*")+"allow: ['*']"))
	s.call("/mcp", tokens.Access).Want(http.StatusOK)

	must(t, s.reload(route("user:oidc:bob")+"allow: ['*']"))
	wantOAuthError(t, c.refresh(tokens.Refresh), http.StatusBadRequest, "invalid_grant")
}

func TestMetadataLeadsFromTheChallengeToTheEndpoints(t *testing.T) {
	s := newSite(t, twoServers)
	type resourceMetadata struct {
		Resource string
		Servers  []string `json:"authorization_servers"`
	}
	for _, path := range []string{"/mcp", "/mcp/", "/mcp/sse", "/tickets/mcp"} {
		address := s.URL + "/.well-known/oauth-protected-resource" + path
		wantHeaders(t, s.guest.Post(s.URL+path, "").Want(http.StatusUnauthorized).Header, `WWW-Authenticate: Bearer resource_metadata="`+address+`"`)
		if got := testserver.Decode[resourceMetadata](s.guest.Get(address)); got.Resource != s.URL+path || got.Servers[0] != s.URL {
			t.Errorf("%s: got %+v", path, got)
		}
	}
	for _, path := range []string{"/page", "/mcpx"} {
		s.guest.Get(s.URL + "/.well-known/oauth-protected-resource" + path).Want(http.StatusNotFound)
	}
	if got := testserver.Decode[resourceMetadata](s.guest.Get(s.URL + "/.well-known/oauth-protected-resource")); got.Resource != s.URL {
		t.Errorf("with no path, the resource is %q", got.Resource)
	}
	for _, suffix := range []string{"", "/mcp"} {
		got := testserver.Decode[map[string]any](s.guest.Get(s.URL + "/.well-known/oauth-authorization-server" + suffix))
		if got["issuer"] != s.URL || got["token_endpoint"] != s.URL+"/auth/mcp/token" || got["client_id_metadata_document_supported"] != true {
			t.Errorf("got %v", got)
		}
	}

	must(t, s.reload(oneServer+"allow: ['*']"))
	if got := testserver.Decode[resourceMetadata](s.guest.Get(s.URL + "/.well-known/oauth-protected-resource")); got.Resource != s.URL+"/mcp" {
		t.Errorf("the only resource is %q", got.Resource)
	}
	must(t, s.reload("upstream: ${APP}\nallow: ['*']"))
	s.guest.Get(s.URL + "/.well-known/oauth-authorization-server").Want(http.StatusUnauthorized)
	s.register(nil).Want(http.StatusUnauthorized)
}

func TestAClientInABrowserCanReadOurAnswers(t *testing.T) {
	s := newSite(t, oneServer+"trusted_origin: [http://localhost:6274]")
	const foreign, trusted = "Origin: https://elsewhere.example", "Origin: http://localhost:6274"
	for _, path := range []string{
		"/mcp", "/auth/mcp/register", "/auth/mcp/token", "/auth/mcp/revoke",
		"/.well-known/oauth-authorization-server", "/.well-known/oauth-protected-resource", "/.well-known/oauth-protected-resource/mcp",
	} {
		preflight := s.guest.Do(http.MethodOptions, s.URL+path, "", foreign, "Access-Control-Request-Method: POST", "Access-Control-Request-Headers: authorization,mcp-protocol-version")
		wantHeaders(t, preflight.Want(http.StatusNoContent).Header, "Access-Control-Allow-Origin: *", "Access-Control-Allow-Headers: authorization,mcp-protocol-version")
		method := map[bool]string{true: http.MethodGet, false: http.MethodPost}[strings.HasPrefix(path, "/.")]
		if h := s.guest.Do(method, s.URL+path, "", foreign).Header; h.Get("Access-Control-Allow-Origin") != "*" || !strings.Contains(h.Get("Access-Control-Expose-Headers"), "WWW-Authenticate") {
			t.Errorf("%s: got %v", path, h)
		}
	}
	tokens := s.newClient("/mcp").authorize()
	s.call("/mcp", tokens.Access, foreign).Want(http.StatusForbidden)
	s.call("/mcp", tokens.Access, "Origin: null").Want(http.StatusForbidden)
	answer := s.call("/mcp?answer=Access-Control-Allow-Origin", tokens.Access, trusted).Want(http.StatusOK)
	wantHeaders(t, answer.Header, "Access-Control-Allow-Origin: *")
	wantNoHeaders(t, answer.Header, "Access-Control-Allow-Credentials")
}

func (s *site) subjectOf(authorization string) string {
	subject, _ := s.idp.Active(strings.TrimPrefix(authorization, "Bearer "))
	return subject
}

func TestAnMCPServerGetsItsUsersTokenAtAService(t *testing.T) {
	s := newSite(t, twoServers)
	c := s.newClient("/tickets/mcp")
	c.browser = s.signIn(providertest.User{Subject: "bob"}) // the connection must not become his
	s.idp.SetUser(alice)
	wantPage(t, c.ask(), http.StatusOK, "tickets.read")
	tokens := c.authorize()
	if got := s.subjectOf(seen(t, s.call("/tickets/mcp", tokens.Access)).Header.Get("Authorization")); got != "alice" {
		t.Errorf("the server got the token of %q", got)
	}
	if got := c.browser.Get(s.URL + "/auth/user").Want(http.StatusOK).Body; !strings.Contains(got, "oidc:bob") {
		t.Errorf("the browser is now %s", got)
	}
	s.admin(http.MethodDelete, "/v1/users/oidc:bob/tokens/acme", "").Want(http.StatusNotFound)

	s.admin(http.MethodDelete, "/v1/users/oidc:alice/tokens/acme", "").Want(http.StatusNoContent)
	c.wantEnded("/tickets/mcp", tokens)
	tokens = c.authorize()
	s.call("/tickets/mcp", tokens.Access).Want(http.StatusOK)

	// It is the same if a refresh comes before any call.
	s.admin(http.MethodDelete, "/v1/users/oidc:alice/tokens/acme", "").Want(http.StatusNoContent)
	wantOAuthError(t, c.refresh(tokens.Refresh), http.StatusBadRequest, "invalid_grant")
	c.wantEnded("/tickets/mcp", tokens)
}

func TestAServersOwn401NeverReachesItsClient(t *testing.T) {
	var refusals atomic.Int32
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if refusals.Add(-1) >= 0 {
			w.WriteHeader(http.StatusUnauthorized)
		}
		_, _ = io.Copy(w, r.Body)
	}))
	defer server.Close()
	s := newSite(t, strings.ReplaceAll(twoServers, `"${APP}/`, `"`+server.URL+"/"))
	plain, c := s.newClient("/mcp").authorize(), s.newClient("/tickets/mcp")
	tokens := c.authorize()

	refusals.Store(1)
	s.call("/mcp", plain.Access).Want(http.StatusBadGateway)
	refusals.Store(1)
	if got := s.call("/tickets/mcp", tokens.Access).Want(http.StatusOK).Body; got != `{"jsonrpc":"2.0"}` || s.idp.Refreshes() != 1 {
		t.Errorf("after %d refreshes the server got %q", s.idp.Refreshes(), got)
	}
	s.idp.RevokeUser("alice")
	refusals.Store(1)
	c.wantEnded("/tickets/mcp", tokens)
}

func TestMCPInForwardAuth(t *testing.T) {
	s := newSite(t, `
trusted_proxy: [127.0.0.1]
providers:
  acme: {issuer: "${IDP}", client_id: providertest, client_secret: providertest-secret}
routes: [{path: /mcp, mcp: true}, {path: /tickets/mcp, mcp: true, token: acme}]
`)
	check := func(c *testserver.Client, path string, headers ...string) testserver.Reply {
		return c.Get(s.URL+"/auth/check?keep_authorization=1&redirect=1", append(headers, "X-Forwarded-Uri: "+path, "X-Forwarded-Method: POST")...)
	}
	c, user := s.newClient("/mcp"), s.signIn(alice)
	bearer, forTickets := "Authorization: Bearer "+c.authorize().Access, "Authorization: Bearer "+s.newClient("/tickets/mcp").authorize().Access

	wantHeaders(t, check(user, "/mcp", testserver.PageLoad).Want(http.StatusUnauthorized).Header,
		`WWW-Authenticate: Bearer resource_metadata="`+s.URL+`/.well-known/oauth-protected-resource/mcp"`)
	wantHeaders(t, check(s.guest, "/mcp", bearer).Want(http.StatusOK).Header,
		"X-Auth-Request-User: oidc:alice", "X-Auth-Request-Client-Id: "+c.ID, "Authorization: ")
	wantHeaders(t, check(user, "/page").Want(http.StatusOK).Header, "X-Auth-Request-Client-Id: ")
	if got := s.subjectOf(check(s.guest, "/tickets/mcp", forTickets).Want(http.StatusOK).Header.Get("Authorization")); got != "alice" {
		t.Errorf("the check gave the token of %q", got)
	}
	check(s.guest, "/page", bearer).Want(http.StatusUnauthorized)
	check(s.guest, "/tickets/mcp", bearer).Want(http.StatusUnauthorized)
	check(s.guest, "/mcp", bearer, "X-Original-Uri: /tickets/mcp").Want(http.StatusForbidden)
	check(user, "/page", "X-Original-Uri: /mcp").Want(http.StatusForbidden)
	user.Get(s.URL + "/auth/check").Want(http.StatusForbidden)
	// A client can reach a check with a path appended, and must not see the service's token.
	s.guest.Get(s.URL+"/auth/check/tickets/mcp", forTickets).Want(http.StatusForbidden)
	s.guest.Get(s.URL+"/auth/check/mcp", bearer).Want(http.StatusOK)
}
