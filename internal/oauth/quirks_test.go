package oauth_test

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/provider/providertest"
	"github.com/coatcheck/coatcheck/secret"
)

type claims = map[string]any

// A quirky provider is the test provider, with a client whose settings a test has edited.
type quirky struct {
	*testing.T
	*providertest.Server
	p        *oauth.Provider
	warnings strings.Builder
}

func newQuirky(t *testing.T, edit func(*oauth.Config)) *quirky {
	q := &quirky{T: t, Server: providertest.New(providertest.Options{})}
	t.Cleanup(q.Close)
	c := q.Config("test")
	c.Events = func(_ context.Context, e event.Event) {
		if e.Kind == event.Warning {
			fmt.Fprintln(&q.warnings, e.Err)
		}
	}
	if edit != nil {
		edit((*oauth.Config)(&c))
	}
	var err error
	q.p, err = oauth.New(oauth.Config(c), oauth.Extras{})
	q.must(err)
	return q
}

func (q *quirky) must(err error) {
	q.Helper()
	if err != nil {
		q.Fatal(err)
	}
}

func (q *quirky) wantIn(got any, parts ...string) {
	q.Helper()
	for _, part := range parts {
		if !strings.Contains(fmt.Sprintf("%+v", got), part) {
			q.Errorf("no %q in %+v", part, got)
		}
	}
}

// sign returns a token with the usual claims and more. A nil value removes one.
func (q *quirky) sign(more claims) string {
	return q.LogoutToken("alice", "", func(c claims) {
		maps.Copy(c, more)
		maps.DeleteFunc(c, func(_ string, value any) bool { return value == nil })
	})
}

// answer handles one path, and leaves the rest to the provider.
func (q *quirky) answer(path string, h http.HandlerFunc) {
	q.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.URL.Path == path {
			next = h
		}
		next.ServeHTTP(w, r)
	})
}

func TestClaimsInOtherShapes(t *testing.T) {
	for name, c := range map[string]struct {
		edit          func(*oauth.Config)
		claims        claims
		want, warning string
	}{
		"a numeric sub":     {nil, claims{"sub": json.Number("90071992547409931")}, "Subject:90071992547409931 ", ""},
		"several audiences": {nil, claims{"aud": []string{"api", "providertest"}}, "Subject:alice ", ""},
		"groups as objects": {func(c *oauth.Config) { c.GroupsClaim = "groups.name" }, claims{"groups": []claims{{"name": "a"}, {"id": 1}, {"name": "b"}}}, "Groups:[a b] ", ""},
		"the same, unread":  {nil, claims{"groups": []claims{{"id": 1, "name": "a"}}}, "Groups:[] ", "--groups-claim groups.name"},
		"Entra's overage":   {nil, claims{"_claim_names": claims{"groups": "src1"}}, "Groups:[] ", "too many groups"},
		"Zitadel's roles":   {func(c *oauth.Config) { c.Preset = "zitadel" }, claims{"urn:zitadel:iam:org:project:roles": claims{"ops": claims{"1": "a.example"}}}, "Groups:[ops] ", ""},
		"Cognito's groups":  {func(c *oauth.Config) { c.Preset = "cognito" }, claims{"cognito:groups": []string{"ops"}, "cognito:username": "al"}, "Username:al Name: Groups:[ops] ", ""},
		"upn": {
			func(c *oauth.Config) { c.EmailClaim = "upn" }, claims{"upn": "boss@example.com", "email": "me@example.org", "email_verified": true},
			"Email:boss@example.com EmailVerified:false", "",
		},
		"B2C's emails": {func(c *oauth.Config) { c.EmailClaim = "emails" }, claims{"emails": []string{"a@example.com"}}, "Email:a@example.com ", ""},
	} {
		t.Run(name, func(t *testing.T) {
			q := newQuirky(t, c.edit)
			id, err := q.p.VerifyIDToken(t.Context(), secret.String(q.sign(c.claims)))
			q.must(err)
			q.wantIn(id, c.want)
			q.wantIn(q.warnings.String(), c.warning)
			if c.warning == "" && q.warnings.Len() > 0 {
				t.Errorf("it warns: %s", &q.warnings)
			}
		})
	}
}

func TestARefusalNamesTheClaimItsValueAndTheCure(t *testing.T) {
	q := newQuirky(t, nil)
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.HS256, Key: make([]byte, 32)}, nil)
	q.must(err)
	symmetric, err := jwt.Signed(signer).Claims(claims{"sub": "alice"}).Serialize()
	q.must(err)
	for token, parts := range map[string][]string{
		q.sign(claims{"iss": "https://other.example"}): {`iss "https://other.example"`, "--issuer"},
		q.sign(claims{"aud": "other"}):                 {`aud "other"`, "--client-id"},
		q.sign(claims{"azp": "other"}):                 {`azp is "other"`},
		q.sign(claims{"exp": 1000}):                    {"exp", "clock"},
		q.sign(claims{"nbf": 4e9}):                     {"nbf", "clock"},
		symmetric:                                      {"algorithm HS256", "RS256"},
	} {
		_, err := q.p.VerifyIDToken(t.Context(), secret.String(token))
		q.wantIn(err, parts...)
	}
}

func TestALogoutTokenWithNoExpiryMustBeRecent(t *testing.T) {
	q := newQuirky(t, nil)
	for iat, want := range map[any]bool{
		time.Now().Unix(): true, time.Now().Add(-4 * time.Minute).Unix(): true,
		time.Now().Add(-6 * time.Minute).Unix(): false, time.Now().Add(time.Hour).Unix(): false, nil: false,
	} {
		if _, err := q.p.VerifyLogoutToken(t.Context(), q.sign(claims{"exp": nil, "iat": iat})); (err == nil) != want {
			t.Errorf("iat %v: %v", iat, err)
		}
	}
}

func TestSignedUserinfo(t *testing.T) {
	q := newQuirky(t, nil)
	good := q.sign(claims{"email": "a@example.com", "exp": nil})
	for token, want := range map[string]string{
		good: "Email:a@example.com", q.sign(claims{"aud": "other"}): `aud "other"`, good[:len(good)-4] + "AAAA": "not signed by",
	} {
		q.answer("/userinfo", func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", "application/jwt; charset=utf-8")
			fmt.Fprintln(w, token)
		})
		id, err := q.p.Userinfo(t.Context(), "access")
		q.wantIn([]any{id, err}, want)
	}
}

func TestDiscoveryApartFromTheIssuer(t *testing.T) {
	q := newQuirky(t, func(c *oauth.Config) { c.DiscoveryURL = c.Issuer + "/b2c_1_signin/metadata?p=x" })
	q.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		r.URL.Path = map[string]string{"/b2c_1_signin/metadata": "/.well-known/openid-configuration", "/jwks": "/jwks"}[r.URL.Path]
		next.ServeHTTP(w, r)
	})
	_, err := q.p.VerifyIDToken(t.Context(), secret.String(q.sign(nil)))
	q.must(err)
}

// tokenRequests returns the forms of an exchange and a refresh.
func (q *quirky) tokenRequests() (forms []url.Values) {
	q.answer("/token", func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Authorization") != "" {
			r.PostForm.Set("basic", "yes")
		}
		forms = append(forms, r.PostForm)
		fmt.Fprint(w, `{"access_token":"a"}`)
	})
	_, err := q.p.Exchange(q.Context(), oauth.Authorization{}, url.Values{"code": {"c"}, "iss": {q.URL}})
	q.must(err)
	_, err = q.p.Refresh(q.Context(), "r")
	q.must(err)
	return forms
}

func TestAResourceGoesWithEachRequestForTokens(t *testing.T) {
	q := newQuirky(t, func(c *oauth.Config) {
		c.AuthParams = map[string]string{"resource": "https://api.example", "prompt": "consent"}
	})
	for _, form := range q.tokenRequests() {
		if form.Get("resource") != "https://api.example" || form.Has("prompt") {
			t.Errorf("the form is %v", form)
		}
	}
}

func TestAClientKeyAsPeopleSaveIt(t *testing.T) {
	rsaKey, _ := rsa.GenerateKey(rand.Reader, 2048)
	ecKey, _ := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	pkcs8, _ := x509.MarshalPKCS8PrivateKey(ecKey)
	jwk, _ := jose.JSONWebKey{Key: ecKey, KeyID: "k1"}.MarshalJSON()
	certificate, _ := x509.CreateCertificate(rand.Reader, &x509.Certificate{}, &x509.Certificate{}, &rsaKey.PublicKey, rsaKey)
	block := func(kind string, der []byte) string {
		return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
	}
	pkcs1 := block("RSA PRIVATE KEY", x509.MarshalPKCS1PrivateKey(rsaKey))
	for _, c := range []struct {
		text, header string
		public       any
	}{
		{block("PRIVATE KEY", pkcs8), "ES256", &ecKey.PublicKey},
		{"\ufeff\r\n" + strings.ReplaceAll(pkcs1, "\n", " \r\n  "), "RS256", &rsaKey.PublicKey},
		{block("CERTIFICATE", certificate) + pkcs1, "x5t#S256", &rsaKey.PublicKey},
		{string(jwk), "KeyID:k1", &ecKey.PublicKey},
	} {
		q := newQuirky(t, func(config *oauth.Config) { config.ClientSecret, config.ClientKey = "", secret.String(c.text) })
		ids := map[string]bool{}
		for _, form := range q.tokenRequests() {
			token, err := jwt.ParseSigned(form.Get("client_assertion"), []jose.SignatureAlgorithm{jose.RS256, jose.ES256})
			q.must(err)
			var said jwt.Claims
			q.must(token.Claims(c.public, &said))
			q.must(said.Validate(jwt.Expected{Issuer: "providertest", Subject: "providertest", AnyAudience: []string{q.URL}}))
			q.wantIn(token.Headers[0], c.header)
			if said.NotBefore == nil {
				t.Error("the assertion has no nbf, which Entra lists among its claims")
			}
			ids[said.ID] = !form.Has("basic")
		}
		q.wantIn(fmt.Sprint(len(ids), ids), "2 ", ":true ")
	}

	public, _ := jose.JSONWebKey{Key: &ecKey.PublicKey}.MarshalJSON()
	for text, want := range map[string]string{
		block("CERTIFICATE", certificate): "must be a private key", block("ENCRYPTED PRIVATE KEY", pkcs8): "passphrase",
		string(public): "private JWK", "hunter2": "must be a private key",
	} {
		_, err := oauth.New(oauth.Config{Name: "a", Issuer: "https://id.example", ClientID: "c", ClientKey: secret.String(text)}, oauth.Extras{})
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestAnAssertionIsAskedForAtEachUse(t *testing.T) {
	uses := 0
	q := newQuirky(t, func(c *oauth.Config) {
		c.ClientSecret = ""
		c.ClientAssertion = func(context.Context) (secret.String, error) {
			uses++
			return secret.String(fmt.Sprint("jwt-", uses)), nil
		}
	})
	q.wantIn(q.tokenRequests(), "client_assertion:[jwt-1]", "client_assertion:[jwt-2]", "jwt-bearer")
}

func TestRequestsArePushedWhenRequiredOrAskedFor(t *testing.T) {
	for _, c := range []struct{ required, asked, offered bool }{{true, false, true}, {false, true, true}, {false, false, true}, {false, true, false}} {
		q := newQuirky(t, func(config *oauth.Config) { config.PushRequests = c.asked })
		var pushed url.Values
		q.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			if _, _, authenticated := r.BasicAuth(); r.URL.Path == "/par" && authenticated {
				pushed = r.PostForm
				w.WriteHeader(http.StatusCreated)
				fmt.Fprint(w, `{"request_uri":"urn:x","expires_in":60}`)
				return
			}
			answer, metadata := httptest.NewRecorder(), claims{"require_pushed_authorization_requests": c.required}
			next.ServeHTTP(answer, r)
			_ = json.Unmarshal(answer.Body.Bytes(), &metadata)
			if c.offered {
				metadata["pushed_authorization_request_endpoint"] = q.URL + "/par"
			}
			_ = json.NewEncoder(w).Encode(metadata)
		})
		address, err := q.p.AuthURL(t.Context(), oauth.Authorization{State: "s1"})
		switch {
		case !c.offered:
			q.wantIn(err, "push_requests")
		case c.required || c.asked:
			q.wantIn([]any{address, pushed}, "/authorize?client_id=providertest&request_uri=urn%3Ax ", "state:[s1]", "code_challenge:")
		default:
			q.wantIn(address, "state=s1")
		}
	}
}

func TestGitHubsOrganisationsAndTeamsAreGroups(t *testing.T) {
	q := newQuirky(t, func(c *oauth.Config) { c.Preset, c.ProfileURL, c.Issuer = "github", c.Issuer+"/user", "" })
	limited := false
	q.Intercept(func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
		page := r.URL.Path + r.URL.Query().Get("page")
		if page == "/user/teams1" {
			w.Header().Set("Link", `<https://elsewhere.example/>; rel="next"`)
		}
		if limited && page == "/user/orgs1" {
			w.Header().Set("X-Ratelimit-Remaining", "0")
			w.WriteHeader(http.StatusForbidden)
		}
		fmt.Fprint(w, map[string]string{
			"/user": `{"id":7,"login":"ada"}`, "/user/orgs1": `[{"login":"acme"}]`,
			"/user/teams1": `[{"slug":"ops","organization":{"login":"acme"}}]`, "/user/teams2": `[{"slug":"dev","organization":{"login":"acme"}}]`,
		}[page])
	})
	id, err := q.p.Identify(t.Context(), oauth.Token{Access: "a"}, "")
	q.wantIn([]any{id, err}, "Groups:[acme acme:ops acme:dev]")
	limited = true
	_, err = q.p.Userinfo(t.Context(), "a")
	q.wantIn(err, "rate_limit")
}

func TestAReplyWithOnlyAnIDTokenNamesTheCure(t *testing.T) {
	q := newQuirky(t, nil)
	q.answer("/token", func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, `{"id_token": "x", "token_type": "Bearer"}`)
	})
	_, err := q.p.Exchange(t.Context(), oauth.Authorization{}, url.Values{"code": {"c"}, "iss": {q.URL}})
	q.wantIn(err, "no access token", "--scope")
}

func TestANewLoginIsAskedForWithAMaxAgeThatGlewlwydAccepts(t *testing.T) {
	for configured, want := range map[string]string{"": "max_age=60&", "0": "max_age=0&"} {
		q := newQuirky(t, func(c *oauth.Config) { c.AuthParams = map[string]string{"max_age": configured} })
		address, err := q.p.AuthURL(t.Context(), oauth.Authorization{State: "s", Prompt: oauth.PromptLogin})
		q.wantIn([]any{address, err}, want, "prompt=login")
	}
}

func TestPresetsThatGoByDiscovery(t *testing.T) {
	for preset, scope := range map[string]string{
		"authentik": "openid email profile offline_access",
		"cognito":   "openid email profile",
		"dex":       "openid email profile groups offline_access",
		"gitlab":    "openid email profile",
		"zitadel":   "openid email profile offline_access",
	} {
		q := newQuirky(t, func(c *oauth.Config) { c.Preset, c.URL, c.Issuer = preset, c.Issuer, "" })
		address, err := q.p.AuthURL(t.Context(), oauth.Authorization{State: "s"})
		q.wantIn([]any{address, err}, q.URL+"/authorize?", "scope="+url.QueryEscape(scope)+"&")
		if _, err := oauth.New(oauth.Config{Name: "a", Preset: preset, ClientID: "c"}, oauth.Extras{}); (err == nil) != (preset == "gitlab") {
			t.Errorf("%s with no URL: %v", preset, err)
		}
	}
}

func TestAnAssumedAddressCountsUnlessItIsCalledUnverified(t *testing.T) {
	for _, c := range []struct {
		inToken, inUserinfo any
		want                bool
	}{{nil, nil, true}, {true, nil, true}, {nil, true, true}, {false, nil, false}, {"false", nil, false}, {nil, false, false}} {
		q := newQuirky(t, func(c *oauth.Config) { c.AssumeVerified = true })
		q.answer("/userinfo", func(w http.ResponseWriter, _ *http.Request) {
			_ = json.NewEncoder(w).Encode(claims{"sub": "alice", "email": "a@example.com", "email_verified": c.inUserinfo})
		})
		token := q.sign(claims{"email": "a@example.com", "email_verified": c.inToken, "nonce": "n"})
		id, err := q.p.Identify(t.Context(), oauth.Token{Access: "a", ID: secret.String(token)}, "n")
		if err != nil || id.EmailVerified != c.want {
			t.Errorf("%+v: got %+v, %v", c, id, err)
		}
	}
}
