package gateway_test

import (
	"cmp"
	"encoding/base64"
	"maps"
	"net/http"
	"strings"
	"testing"

	"golang.org/x/oauth2"
)

func TestTheUserChoosesTheServerIfTheClientHasNot(t *testing.T) {
	s := newSite(t, twoPlainServers)
	for _, resource := range []string{"", s.URL, s.URL + "/"} {
		c := s.newClient("/mcp")
		c.params["resource"] = resource
		consent := c.press(c.ask(), s.URL+"/other")
		code := c.answerIn(c.follow(c.decide(consent, "allow"))).Get("code")
		tokens := tokensIn(c.redeem(code, "resource", resource))
		tokens = tokensIn(c.refresh(tokens.Refresh, "resource", resource))
		s.call("/other", tokens.Access).Want(http.StatusOK)
		s.call("/mcp", tokens.Access).Want(http.StatusUnauthorized)
		wantOAuthError(t, c.refresh(tokens.Refresh, "resource", "https://elsewhere.example"), http.StatusBadRequest, "invalid_target")
	}
}

func TestAnEditorsOriginCanBeTrusted(t *testing.T) {
	s := newSite(t, oneServer+"trusted_origin: ['vscode-file://vscode-app', 'chrome-extension://abcdef/']")
	tokens := s.newClient("/mcp").authorize()
	for origin, status := range map[string]int{
		"vscode-file://vscode-app": http.StatusOK, "chrome-extension://abcdef": http.StatusOK,
		"vscode-file://other": http.StatusForbidden, "https://vscode-app": http.StatusForbidden, "null": http.StatusForbidden,
	} {
		s.call("/mcp", tokens.Access, "Origin: "+origin).Want(status)
	}
}

func TestMoreHabitsOfRealClients(t *testing.T) {
	s := newSite(t, oneServer)
	type object = map[string]any
	type params = map[string]string
	for name, habit := range map[string]struct {
		registers, uses string
		metadata        object
		params          params
		// atToken is added to the forms for the token endpoint.
		atToken string
		basic   bool
	}{
		"only the origin":                  {params: params{"resource": s.URL}, atToken: "&resource=" + s.URL},
		"the origin and a slash":           {params: params{"resource": s.URL + "/"}, atToken: "&resource=" + s.URL + "/"},
		"the origin and the address":       {atToken: "&resource=" + s.URL + "&resource=" + s.URL + "/mcp"},
		"127.0.0.1, and then localhost":    {registers: "http://127.0.0.1:1/cb", uses: "http://localhost:2/cb"},
		"localhost, and then 127.0.0.1":    {registers: "http://localhost/cb", uses: "http://127.0.0.1:2/cb"},
		"localhost, and then IPv6":         {registers: "http://localhost/cb", uses: "http://[::1]:2/cb"},
		"a port with no path":              {registers: "http://127.0.0.1:33418", uses: "http://127.0.0.1:33418/"},
		"a site that gains a slash":        {registers: "https://agent.example", uses: "https://agent.example/"},
		"a padded challenge":               {params: params{"code_challenge": oauth2.S256ChallengeFromVerifier(verifier) + "="}},
		"a list for a scope":               {metadata: object{"scope": []string{"a", "b"}}},
		"an address for a scope":           {metadata: object{"scope": s.URL + "/.well-known/oauth-protected-resource/mcp"}},
		"a scope that it did not register": {metadata: object{"scope": "a"}, params: params{"scope": "a offline_access", "prompt": "consent"}},
		"nulls":                            {metadata: object{"scope": nil, "client_name": nil, "token_endpoint_auth_method": nil}},
		"grants that we lack":              {metadata: object{"grant_types": []string{"authorization_code", "urn:ietf:params:oauth:grant-type:device_code"}}},
		"its id twice":                     {atToken: "&client_id=ID"},
		"an empty secret":                  {atToken: "&client_secret="},
		"Basic with no secret":             {basic: true},
		"Basic, though it said a form":     {metadata: object{"token_endpoint_auth_method": "client_secret_post"}, basic: true},
	} {
		t.Log(name)
		metadata := object{"redirect_uris": []string{cmp.Or(habit.registers, loopbackRedirect)}}
		maps.Copy(metadata, habit.metadata)
		c := s.clientOf(s.register(metadata))
		maps.Copy(c.params, habit.params)
		c.params["redirect_uri"] = cmp.Or(habit.uses, loopbackRedirect)
		var headers []string
		if habit.basic {
			headers = []string{"Authorization: Basic " + base64.StdEncoding.EncodeToString([]byte(c.ID+":"+c.Secret))}
		}
		exchange := func(pairs ...string) mcpTokens {
			body := form(append(pairs, "client_id", c.ID)...).Encode() + strings.Replace(habit.atToken, "=ID", "="+c.ID, 1)
			return tokensIn(s.guest.Post(s.URL+"/auth/mcp/token", body, headers...))
		}
		tokens := exchange("grant_type", "authorization_code", "code", c.code(), "code_verifier", verifier, "redirect_uri", c.params["redirect_uri"])
		s.call("/mcp", exchange("grant_type", "refresh_token", "refresh_token", tokens.Refresh).Access).Want(http.StatusOK)
	}
}
