package oauth_test

import (
	"crypto/ed25519"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/go-jose/go-jose/v4"

	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/oauth/oauthjson"
	"github.com/coatcheck/coatcheck/secret"
)

// roundTrip stands for a provider at any address, with no network.
type roundTrip func(*http.Request) (status int, body string)

func (f roundTrip) RoundTrip(r *http.Request) (*http.Response, error) {
	status, body := f(r)
	return &http.Response{StatusCode: status, Header: http.Header{}, Body: io.NopCloser(strings.NewReader(body))}, nil
}

// imitated returns a client of a provider that answers so.
func imitated(t *testing.T, c oauth.Config, answer roundTrip) *quirky {
	q := &quirky{T: t}
	c.Name, c.ClientID, c.HTTPClient = "test", "app", &http.Client{Transport: answer}
	var err error
	q.p, err = oauth.New(c, oauth.Extras{})
	q.must(err)
	return q
}

func metadataOf(issuer string) string {
	return fmt.Sprintf(`{"issuer":%q,"jwks_uri":"https://id.example/keys","token_endpoint":"https://id.example/token",
		"revocation_endpoint":"https://id.example/revoke","end_session_endpoint":"https://id.example/logout"}`, issuer)
}

func clientKey() secret.String {
	key, _ := jose.JSONWebKey{Key: ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))}.MarshalJSON()
	return secret.String(key)
}

func TestTheAudienceOfAnAssertion(t *testing.T) {
	const token, revoke, entra = "https://id.example/token", "https://id.example/revoke", "https://login.microsoftonline.com/t/v2.0"
	for name, c := range map[string]struct {
		config            oauth.Config
		issuer            string // as its metadata has it
		refresh, revoking string
	}{
		"any issuer":      {oauth.Config{Issuer: "https://id.example"}, "https://id.example", "https://id.example", "https://id.example"},
		"Zitadel":         {oauth.Config{Preset: "zitadel", URL: "id.example"}, "https://id.example", "https://id.example", "https://id.example"},
		"Auth0":           {oauth.Config{Preset: "auth0", URL: "id.example"}, "https://id.example/", "https://id.example/", "https://id.example/"},
		"Auth0 by issuer": {oauth.Config{Issuer: "https://id.example"}, "https://id.example/", "https://id.example/", "https://id.example/"},
		"no issuer":       {oauth.Config{TokenURL: token, RevokeURL: revoke}, "", token, token},
		"Hydra":           {oauth.Config{Issuer: "https://id.example", ClientKeyAudience: "token_endpoint"}, "https://id.example", token, token},
		"Entra":           {oauth.Config{Preset: "entra", URL: "t"}, entra, "https://login.microsoftonline.com/t/oauth2/v2.0/token", "https://login.microsoftonline.com/t/oauth2/v2.0/token"},
		"Entra by issuer": {oauth.Config{Issuer: entra}, entra, token, token},
		"Okta":            {oauth.Config{Preset: "okta", URL: "id.example"}, "https://id.example", "https://id.example/oauth2/v1/token", "https://id.example/oauth2/v1/revoke"},
		"Okta by issuer":  {oauth.Config{Issuer: "https://a.okta.com"}, "https://a.okta.com", token, revoke},
		"Okta, overruled": {oauth.Config{Issuer: "https://a.okta.com", ClientKeyAudience: "issuer"}, "https://a.okta.com", "https://a.okta.com", "https://a.okta.com"},
	} {
		t.Run(name, func(t *testing.T) {
			var got []string
			c.config.ClientKey = clientKey()
			q := imitated(t, c.config, func(r *http.Request) (int, string) {
				if r.Method == http.MethodGet {
					return http.StatusOK, metadataOf(c.issuer)
				}
				// A list is no text, and the draft forbids one of several.
				got = append(got, oauthjson.Claims(secret.String(r.PostFormValue("client_assertion"))).Text("aud"))
				return http.StatusOK, `{"access_token":"a"}`
			})
			_, err := q.p.Refresh(t.Context(), "r")
			q.must(err)
			q.must(q.p.Revoke(t.Context(), oauth.Token{Refresh: "r"}))
			q.wantIn(got, fmt.Sprint([]string{c.refresh, c.revoking}))
		})
	}
}

func TestARefusedAssertionNamesTheOtherAudience(t *testing.T) {
	for audience, want := range map[string]string{"": "client_key_audience: token_endpoint", "token_endpoint": "client_key_audience: issuer"} {
		config := oauth.Config{Issuer: "https://id.example", ClientKey: clientKey(), ClientKeyAudience: audience}
		q := imitated(t, config, func(r *http.Request) (int, string) {
			if r.Method == http.MethodGet {
				return http.StatusOK, metadataOf(config.Issuer)
			}
			return http.StatusUnauthorized, `{"error":"invalid_client"}`
		})
		_, err := q.p.Refresh(t.Context(), "r")
		q.wantIn(err, want)
	}
}

func TestLinkedInRefusesAVerifier(t *testing.T) {
	for _, skip := range []bool{false, true} {
		config := oauth.Config{AuthURL: "https://id.example/auth", TokenURL: "https://id.example/token", ClientSecret: "s", InsecureSkipPKCE: skip}
		q := imitated(t, config, func(r *http.Request) (int, string) {
			if r.ParseForm() != nil || r.PostForm.Has("code_verifier") {
				return http.StatusUnauthorized, `{"error":"invalid_client","error_description":"Client authentication failed"}`
			}
			return http.StatusOK, `{"access_token":"a"}`
		})
		trip := oauth.Authorization{State: "s", Verifier: "v"}
		address, err := q.p.AuthURL(t.Context(), trip)
		q.must(err)
		if strings.Contains(address, "code_challenge") == skip {
			t.Errorf("skipping PKCE is %v, and the address is %s", skip, address)
		}
		_, err = q.p.Exchange(t.Context(), trip, url.Values{"code": {"c"}})
		if skip {
			q.must(err)
		} else {
			q.wantIn(err, "insecure_skip_pkce: true")
		}
	}
}

func TestExtraFields(t *testing.T) {
	const code, access = "the-code-from-the-callback", "the-access-token-of-the-reply"
	for name, c := range map[string]struct {
		callback string
		reply    claims
		want     map[string]string
	}{
		"from the callback":    {"realmId=1&other=2", nil, map[string]string{"realmId": "1"}},
		"from the reply":       {"", claims{"realmId": 9130355377415286, "team": claims{"id": "T"}, "other": 2}, map[string]string{"realmId": "9130355377415286", "team.id": "T"}},
		"beside Slack's user":  {"", claims{"team": claims{"id": "T"}, "authed_user": claims{"access_token": "u"}}, map[string]string{"team.id": "T"}},
		"the reply counts":     {"realmId=1", claims{"realmId": "2"}, map[string]string{"realmId": "2"}},
		"a browser's address":  {"instance_url=https://evil.example", nil, nil},
		"an object":            {"", claims{"realmId": claims{"a": "b"}}, nil},
		"too long":             {"realmId=" + strings.Repeat("1", 1025), claims{"team.id": strings.Repeat("1", 1025)}, nil},
		"not text":             {"realmId=1%0D%0A&team.id=%FF", nil, nil},
		"a copy of the code":   {"realmId=" + code, claims{"team.id": code}, nil},
		"a token within a URL": {"", claims{"realmId": "https://api.example/?t=" + access}, nil},
	} {
		t.Run(name, func(t *testing.T) {
			config := oauth.Config{TokenURL: "https://id.example/token", Extra: []string{"realmId", "team.id", "instance_url"}}
			q := imitated(t, config, func(*http.Request) (int, string) {
				reply := claims{"access_token": access}
				maps.Copy(reply, c.reply)
				body, _ := json.Marshal(reply)
				return http.StatusOK, string(body)
			})
			callback, _ := url.ParseQuery("code=" + code + "&" + c.callback)
			token, err := q.p.Exchange(t.Context(), oauth.Authorization{}, callback)
			if err != nil || !maps.Equal(token.Extra, c.want) {
				t.Errorf("got %.60v, %v; want %v", token.Extra, err, c.want)
			}
		})
	}
}

func TestSettingsForHabitsThatAreRefused(t *testing.T) {
	for _, c := range []struct {
		config oauth.Config
		want   string
	}{
		{oauth.Config{Extra: []string{"code"}}, "secret"},
		{oauth.Config{Extra: []string{"refresh_token"}}, "secret"},
		{oauth.Config{Extra: []string{"authed_user.accessToken"}}, "secret"},
		{oauth.Config{Extra: []string{"\x00claims"}}, "extra: [realmId]"},
		{oauth.Config{Extra: strings.Split("abcdefghi", "")}, "at most 8"},
		{oauth.Config{InsecureSkipPKCE: true}, "needs a client secret"},
		{oauth.Config{ClientKeyAudience: "token_endpoint"}, "needs a client key"},
		{oauth.Config{ClientKey: clientKey(), ClientKeyAudience: "endpoint"}, "client_key_audience: token_endpoint"},
		{oauth.Config{ClientKey: clientKey(), ClientKeyAudience: "issuer"}, "needs an issuer"},
	} {
		c.config.Name, c.config.ClientID, c.config.TokenURL = "a", "app", "https://id.example/token"
		_, err := oauth.New(c.config, oauth.Extras{})
		(&quirky{T: t}).wantIn(err, c.want)
	}
}

func TestCognitoIsKnownByEitherIssuer(t *testing.T) {
	for host, want := range map[string]bool{
		"cognito-idp.eu-west-1.amazonaws.com": true, "issuer-cognito-idp.eu-west-1.amazonaws.com": true, "issuer-cognito-idp.example.com": false,
	} {
		issuer := "https://" + host + "/pool"
		q := imitated(t, oauth.Config{Issuer: issuer}, func(*http.Request) (int, string) { return http.StatusOK, metadataOf(issuer) })
		address, err := q.p.LogoutURL(t.Context(), "https://app.example/")
		if err != nil || strings.Contains(address, "&logout_uri=") != want {
			t.Errorf("%s: %s, %v", host, address, err)
		}
	}
}

func TestGitHubsSecondaryRateLimitIsAnOutage(t *testing.T) {
	for _, path := range []string{"/user", "/user/emails", "/user/orgs", "/user/teams"} {
		for message, limited := range map[string]bool{
			"You have exceeded a secondary rate limit.":        true,
			"You have triggered an abuse detection mechanism.": true,
			"Resource not accessible by integration":           false,
		} {
			q := imitated(t, oauth.Config{Preset: "github"}, func(r *http.Request) (int, string) {
				if r.URL.Path == path {
					return http.StatusForbidden, fmt.Sprintf(`{"message":%q}`, message)
				}
				return http.StatusOK, `{"id":7}`
			})
			_, err := q.p.Userinfo(t.Context(), "a")
			if strings.Contains(fmt.Sprint(err), "rate_limit") != limited {
				t.Errorf("%s says %q: %v", path, message, err)
			}
		}
	}
}

func TestAGitHubAppsUserHasOrganisations(t *testing.T) {
	q := imitated(t, oauth.Config{Preset: "github"}, func(r *http.Request) (int, string) {
		return http.StatusOK, map[string]string{
			"/user": `{"id":7}`, "/user/orgs": `[]`, "/user/emails": `[]`, "/user/teams": `[{"slug":"ops","organization":{"login":"acme"}}]`,
			"/user/memberships/orgs": `[{"state":"active","role":"member","organization":{"login":"acme"}},
				{"state":"active","role":"admin","organization":{"login":"own"}},
				{"state":"pending","role":"member","organization":{"login":"invited"}},
				{"state":"active","role":"billing_manager","organization":{"login":"billed"}}]`,
		}[r.URL.Path]
	})
	id, err := q.p.Userinfo(t.Context(), "ghu_a")
	q.wantIn([]any{id, err}, "Groups:[acme own acme:ops]")
}
