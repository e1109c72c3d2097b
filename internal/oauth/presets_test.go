package oauth

import (
	"fmt"
	"io"
	"net/http"
	"net/url"
	"reflect"
	"strings"
	"testing"

	"github.com/coatcheck/coatcheck/internal/oauth/oauthjson"
)

func TestPresets(t *testing.T) {
	const oidc = "scope=openid email profile"
	for _, c := range []struct{ preset, url, auth, token, style, params string }{
		{"ServiceNow", "x.example/", "x.example/oauth_auth.do", "x.example/oauth_token.do", "body", ""},
		{"Google", "", "accounts.google.com/o/oauth2/v2/auth", "oauth2.googleapis.com/token", "basic", "access_type=offline&prompt=consent&" + oidc},
		{"entra", "T", "login.microsoftonline.com/T/oauth2/v2.0/authorize", "login.microsoftonline.com/T/oauth2/v2.0/token", "body", oidc + " offline_access"},
		{"GitHub", "", "github.com/login/oauth/authorize", "github.com/login/oauth/access_token", "body", "scope=read:user user:email"},
		{"slack", "", "slack.com/oauth/v2/authorize", "slack.com/api/oauth.v2.access", "basic", ""},
		{"atlassian", "", "auth.atlassian.com/authorize", "auth.atlassian.com/oauth/token", "body", "audience=api.atlassian.com&prompt=consent&scope=read:me offline_access"},
		{"salesforce", "https://x.example", "x.example/services/oauth2/authorize", "x.example/services/oauth2/token", "body", "scope=id api offline_access"},
		{"keycloak", "https://x.example/realms/R", "x.example/realms/R/protocol/openid-connect/auth", "x.example/realms/R/protocol/openid-connect/token", "basic", oidc},
		{"okta", "https://x.example", "x.example/oauth2/v1/authorize", "x.example/oauth2/v1/token", "basic", oidc + " offline_access"},
		{"okta", "https://x.example/oauth2/S", "x.example/oauth2/S/v1/authorize", "x.example/oauth2/S/v1/token", "basic", oidc + " offline_access"},
		{"auth0", "https://x.example", "x.example/authorize", "x.example/oauth/token", "basic", oidc + " offline_access"},
	} {
		t.Run(c.preset, func(t *testing.T) {
			server := &stub{body: `{"access_token":"a"}`}
			p := stubbed(t, Config{Preset: c.preset, URL: c.url}, server)
			if auth, params := authParams(t, p, Authorization{}); auth != "https://"+c.auth || params != c.params {
				t.Errorf("authorizes at %s with %q", auth, params)
			}
			if _, err := p.Refresh(t.Context(), "r"); err != nil {
				t.Fatal(err)
			}
			sent := server.requests[0]
			if _, _, basic := sent.BasicAuth(); sent.URL.String() != "https://"+c.token || basic != (c.style == "basic") {
				t.Errorf("refreshes at %s, with basic = %t", sent.URL, basic)
			}
			if want := c.preset == "Google" || c.preset == "ServiceNow"; p.RevokeEndsAll() != want || !p.CanSignIn() {
				t.Errorf("RevokeEndsAll = %t, CanSignIn = %t", p.RevokeEndsAll(), p.CanSignIn())
			}
		})
	}
}

// authParams splits an authorization URL, less the parameters that all have.
func authParams(t *testing.T, p *Provider, a Authorization) (endpoint, params string) {
	t.Helper()
	full, err := p.AuthURL(t.Context(), a)
	if err != nil {
		t.Fatal(err)
	}
	endpoint, params, _ = strings.Cut(full, "?")
	query, _ := url.ParseQuery(params)
	for name := range query {
		if isFlowParam(name) {
			query.Del(name)
		}
	}
	params, _ = url.QueryUnescape(query.Encode())
	return endpoint, params
}

func TestScopesAndParams(t *testing.T) {
	for want, c := range map[string]Config{
		"user_scope=a,b":                            {Preset: "slack", Scopes: []string{"a", "b"}},
		"scope=a b openid offline_access":           {Preset: "keycloak", URL: "x.example/realms/R", Scopes: []string{"a b"}},
		"access_type=offline&hd=x&scope=openid":     {Preset: "google", Scopes: []string{"openid"}, AuthParams: map[string]string{"prompt": "", "hd": "x"}},
		"policy=the endpoint's own query&scope=api": {AuthURL: "https://x.example/a?policy=the+endpoint's+own+query", TokenURL: "https://x.example/t", Scopes: []string{"api"}},
	} {
		if _, got := authParams(t, stubbed(t, c, &stub{}), Authorization{Connect: true}); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestRevoke(t *testing.T) {
	const post = " token=r&token_type_hint=refresh_token"
	basic := basicAuth("app", "s3cret")
	for _, c := range []struct{ preset, url, want string }{
		{"google", "", "POST https://oauth2.googleapis.com/revoke " + basic + post},
		{"keycloak", "x.example/realms/R", "POST https://x.example/realms/R/protocol/openid-connect/revoke " + basic + post},
		{"okta", "x.example", "POST https://x.example/oauth2/v1/revoke " + basic + post},
		{"auth0", "x.example", "POST https://x.example/oauth/revoke " + basic + post},
		{"salesforce", "x.example", "POST https://x.example/services/oauth2/revoke  client_id=app&client_secret=s3cret&token=r&token_type_hint=refresh_token"},
		{"servicenow", "x.example", "GET https://x.example/oauth_revoke_token.do?token=r  "},
		{"github", "", "DELETE https://api.github.com/applications/app/token " + basic + ` {"access_token":"a"}`},
		{"slack", "", "POST https://slack.com/api/auth.revoke Bearer r "},
		{"atlassian", "", ""},
	} {
		server := &stub{}
		err := stubbed(t, Config{Preset: c.preset, URL: c.url}, server).Revoke(t.Context(), Token{Access: "a", Refresh: "r"})
		var got strings.Builder
		for i, r := range server.requests {
			fmt.Fprintf(&got, "%s %s %s %s", r.Method, r.URL, r.Header.Get("Authorization"), server.bodies[i])
		}
		if err != nil || got.String() != c.want {
			t.Errorf("%s: %v, sent %q", c.preset, err, &got)
		}
	}
}

func TestRevocationReplies(t *testing.T) {
	for _, c := range []struct {
		style  revokeStyle
		status int
		body   string
		done   bool
	}{
		{revokeByForm, 400, `{"error":"invalid_token"}`, true},
		{revokeByForm, 401, `{"error":"invalid_client"}`, false},
		{revokeByForm, 404, ``, false},
		{revokeByForm, 503, ``, false},
		{revokeByDelete, 404, ``, true},
		{revokeByBearer, 200, `{"ok":false,"error":"token_revoked"}`, true},
		{revokeByBearer, 200, `{"ok":false,"error":"ratelimited"}`, false},
	} {
		if failure := readRevocation(reply{status: c.status, body: []byte(c.body)}, c.style); (failure == nil) != c.done {
			t.Errorf("%d %s: got %v", c.status, c.body, failure)
		}
	}
}

func TestNetworkErrorHidesTheURL(t *testing.T) {
	p := stubbed(t, Config{Preset: "servicenow", URL: "x.example"}, transportFunc(func(r *http.Request) (*http.Response, error) {
		return nil, fmt.Errorf("malformed HTTP response %q", r.URL)
	}))
	failure := asError(t, p.Revoke(t.Context(), Token{Refresh: "ECHO"}))
	if text := fmt.Sprint(failure, failure.Unwrap()); failure.Reason != reasonNetwork || strings.Contains(text, "ECHO") {
		t.Errorf("got %s", text)
	}
}

func TestProfiles(t *testing.T) {
	const octocat = `{"id":9007199254740993,"login":"octo","name":"Octo","email":"public@x.example"}`
	for _, c := range []struct {
		config  Config
		replies map[string]string
		want    Identity
	}{
		{
			Config{Preset: "github"},
			map[string]string{"api.github.com/user": octocat},
			Identity{Subject: "9007199254740993", Username: "octo", Name: "Octo", Email: "public@x.example"},
		},
		{
			Config{Preset: "github"},
			map[string]string{"api.github.com/user": octocat, "api.github.com/user/emails": `[{"email":"o@x.example","primary":true,"verified":true},{"email":"n@x.example"}]`},
			Identity{Subject: "9007199254740993", Username: "octo", Name: "Octo", Email: "o@x.example", EmailVerified: true},
		},
		{
			Config{Preset: "servicenow", URL: "x.example"},
			map[string]string{"x.example/api/now/ui/user/current_user": `{"result":{"user_sys_id":"1","user_name":"u","user_display_name":"N"}}`},
			Identity{Subject: "1", Username: "u", Name: "N"},
		},
		{
			Config{Preset: "slack"},
			map[string]string{"slack.com/api/auth.test": `{"ok":true,"user":"u","user_id":"U1"}`},
			Identity{Subject: "U1", Username: "u"},
		},
		{
			Config{Preset: "atlassian"},
			map[string]string{"api.atlassian.com/me": `{"account_id":"1","nickname":"u","email":"e@x.example","email_verified":"true"}`},
			Identity{Subject: "1", Username: "u", Email: "e@x.example", EmailVerified: true},
		},
		{
			Config{Preset: "salesforce", URL: "x.example"},
			map[string]string{"x.example/services/oauth2/userinfo": `{"sub":"1","preferred_username":"u"}`},
			Identity{Subject: "1", Username: "u"},
		},
		// Another server's token must not go to GitHub.
		{Config{Preset: "github", TokenURL: "https://git.example/token"}, map[string]string{"api.github.com/user": octocat}, Identity{}},
	} {
		p := stubbed(t, c.config, transportFunc(func(r *http.Request) (*http.Response, error) {
			body, ok := c.replies[r.URL.Host+r.URL.Path]
			if !ok || r.Header.Get("Authorization") != "Bearer a" {
				return &http.Response{StatusCode: http.StatusNotFound, Body: http.NoBody}, nil
			}
			return &http.Response{StatusCode: http.StatusOK, Body: io.NopCloser(strings.NewReader(body))}, nil
		}))
		if got, err := p.Identify(t.Context(), Token{Access: "a"}, ""); err != nil || !reflect.DeepEqual(got, c.want) {
			t.Errorf("%s: got %+v, %v", c.config.Preset, got, err)
		}
	}
}

func TestGroupsClaim(t *testing.T) {
	claims := oauthjson.Parse([]byte(`{"one":"a","none":[],"realm":{"roles":["a",2]},"https://x.example/roles":["b"],"access":{"my.app":{"roles":["c"]}}}`))
	for path, want := range map[string][]string{
		"one": {"a"}, "none": {}, "absent": nil, "one.more": nil,
		"realm.roles": {"a", "2"}, "https://x.example/roles": {"b"}, "access.my.app.roles": {"c"},
	} {
		if got := claims.List(path); !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %#v, want %#v", path, got, want)
		}
	}
}

func TestNew(t *testing.T) {
	const token = "https://id.example/token"
	for _, c := range []struct {
		config Config
		want   string // in the error
	}{
		{Config{Name: "a.B-c_1", ClientID: "app", TokenURL: token}, ""},
		{Config{Name: "a", ClientID: "app", Issuer: "http://127.0.0.1:1"}, ""},
		{Config{Name: "a", ClientID: "app", Issuer: "http://[::1]:1"}, ""},
		{Config{Name: "a", ClientID: "app", Issuer: "http://id.localhost"}, ""},
		{Config{Name: "a", ClientID: "app", Issuer: "http://notlocalhost"}, "https://"},
		{Config{Name: "a", ClientID: "app", Issuer: "id.example"}, "issuer must"},
		{Config{Name: "a", ClientID: "app", TokenURL: "https://u:ECHO@id.example"}, "token URL must"},
		{Config{Name: "", ClientID: "app", TokenURL: token}, "name"},
		{Config{Name: "a:b", ClientID: "app", TokenURL: token}, "name"},
		{Config{Name: "..", ClientID: "app", TokenURL: token}, "name"},
		{Config{Name: "a", TokenURL: token}, "client id"},
		{Config{Name: "a", ClientID: "app"}, "give an issuer"},
		{Config{Name: "a", ClientID: "app", Preset: "gogle"}, "google"},
		{Config{Name: "a", ClientID: "app", Preset: "okta"}, "needs a URL"},
		{Config{Name: "a", ClientID: "app", Preset: "github", URL: "https://git.example"}, "differs by customer"},
		{Config{Name: "a", ClientID: "app", TokenURL: token, AuthStyle: "header"}, "basic or body"},
		{Config{Name: "a", ClientID: "app", TokenURL: token, AuthParams: map[string]string{"state": "x"}}, `"state"`},
	} {
		_, err := New(c.config, Extras{})
		if text := fmt.Sprint(err); (err == nil) != (c.want == "") || !strings.Contains(text, c.want) || strings.Contains(text, "ECHO") {
			t.Errorf("%+v: got %v, want %q", c.config, err, c.want)
		}
	}
}
