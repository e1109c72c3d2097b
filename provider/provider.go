// Package provider talks to one OAuth 2.0 or OpenID Connect server, and says
// what its answers mean.
//
// Most apps only call [New], and give the result to package login or vault.
// Describe the server in one of three ways:
//
//   - by its Issuer, if it speaks OpenID Connect;
//   - by a Preset: atlassian, auth0, authentik, cognito, dex, entra, forgejo,
//     gitea, github, gitlab, google, keycloak, okta, salesforce, servicenow,
//     slack or zitadel;
//   - by its URLs. TokenURL alone is enough to refresh tokens that were
//     obtained elsewhere.
//
// Presets follow each provider's documentation. They were not tried on live
// accounts.
//
// # Failures
//
// Every method fails with an [*Error], whose Dead field separates a final
// refusal from trouble that may pass. Only a refusal is a reason to end a
// session or drop a token. No error quotes a token, a code or a secret,
// nor anything from a reply but a signed claim, so all are safe to log.
//
// A code or a refresh token may work only once, so it is sent only once: in one
// credential style, with no retry and no redirect. For the same reason replies
// are read leniently. To refuse one over a malformed lifetime would lose the
// rotated token beside it.
package provider

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/secret"
)

// Config describes an OAuth server, and our registration with it.
type Config struct {
	// Name stands for the provider in routes, stored records and metrics. It
	// is required, and holds only ASCII letters, digits, '-', '_' and '.'.
	Name string
	// Title is what pages call it. The default is its preset's, such as
	// "GitHub", or else Name.
	Title string

	// Preset names a well-known provider, in any letter case. It supplies the
	// endpoints, what to ask for to get a refresh token, and the provider's
	// departures from the standard.
	Preset string
	// URL completes a preset whose address differs by customer:
	//
	//	auth0       https://example.auth0.com
	//	authentik   https://id.example.com/application/o/SLUG
	//	cognito     https://cognito-idp.REGION.amazonaws.com/POOL
	//	dex         https://dex.example.com
	//	entra       the tenant's id or domain, "organizations" or "common"
	//	forgejo     https://code.example.com
	//	gitea       https://code.example.com
	//	gitlab      https://gitlab.example.com; by default, gitlab.com
	//	keycloak    https://id.example.com/realms/main
	//	okta        https://example.okta.com, or …/oauth2/SERVER
	//	salesforce  https://example.my.salesforce.com
	//	servicenow  https://example.service-now.com
	//	zitadel     https://example.zitadel.cloud
	URL string

	// Issuer turns on OpenID Connect, and is where its discovery starts. A
	// server with only OAuth metadata (RFC 8414) works too, without OpenID Connect.
	Issuer string
	// DiscoveryURL is where its metadata is, if that is not under the issuer, as at Azure AD B2C.
	DiscoveryURL string

	// These override the endpoints from discovery or a preset. With an Issuer,
	// or a TokenURL on another host, none of a preset's endpoints is used.
	// ProfileURL gives JSON that describes the bearer of an access token.
	AuthURL, TokenURL, RevokeURL, ProfileURL string
	// These do the same for an Issuer's signing keys, its logout page and its
	// pushed requests. With Issuer, AuthURL, TokenURL and KeysURL, and no
	// DiscoveryURL, there is no discovery: an endpoint that is not given is not used.
	KeysURL, LogoutURL, PushURL string

	ClientID string
	// ClientSecret is empty for a public client, and with either of the next two.
	ClientSecret secret.String
	// ClientKey is a private key, as PEM or a JWK, for private_key_jwt. Entra
	// needs its certificate in the same PEM. ClientKeyID is its kid, if it needs one.
	ClientKey   secret.String
	ClientKeyID string
	// ClientKeyAudience is whom the key's assertions name: "issuer" or
	// "token_endpoint". The default is the issuer, if there is one, except at
	// Entra and Okta. Ory Hydra needs the token endpoint.
	ClientKeyAudience string
	// ClientAssertion is asked before each call for an assertion that someone
	// else has signed, such as a Kubernetes service-account token.
	ClientAssertion func(context.Context) (secret.String, error)
	// AuthStyle says where the client's credentials go: "basic" or "body". The
	// default comes from the preset or from discovery, and is otherwise basic.
	AuthStyle string

	// Scopes default to the preset's, or with OpenID Connect to openid, email
	// and profile. Those that the protocol or a preset needs are always added.
	// If none is set, package login adds offline_access where a refresh token needs it.
	Scopes []string
	// OptionalScopes are those that a connection may ask for on top of Scopes.
	OptionalScopes []string
	// AuthParams are added to the authorization URL. An empty value removes a
	// preset's parameter. A resource (RFC 8707) also goes with each request for tokens.
	AuthParams map[string]string
	// PushRequests sends authorization requests straight to the provider (RFC
	// 9126). One whose metadata requires that gets it anyway.
	PushRequests bool
	// InsecureSkipPKCE leaves PKCE out, for a provider that refuses it, as
	// LinkedIn does. Whoever steals a code may then use it in their own browser.
	InsecureSkipPKCE bool
	// Extra names up to 8 fields of the token reply or the callback, such as
	// QuickBooks' realmId, to keep in [Token.Extra]. A user can change what the
	// callback says.
	Extra []string
	// EmailClaim names the claim that holds the address, "email" by default.
	// What email_verified says of one address does not verify another.
	EmailClaim string
	// AssumeVerified takes an address as verified unless the provider says that
	// it is not. It is safe only if users cannot choose their addresses.
	AssumeVerified bool
	// GroupsClaim names the claim that lists a user's groups, "groups" by
	// default. Dots lead into nested objects and arrays, as in realm_access.roles
	// and groups.name; a claim whose own name has dots is found too.
	GroupsClaim string

	// HTTPClient makes the calls; set it to trust a private CA. Its redirect
	// policy and cookie jar are not used.
	HTTPClient *http.Client
	// Events gets an [event.ProviderCall] for each call, and an
	// [event.Warning] when the provider objects to our settings.
	Events event.Handler
}

// A Provider is a client of one OAuth server. It is safe for concurrent use.
type Provider oauth.Provider

func (p *Provider) inner() *oauth.Provider { return (*oauth.Provider)(p) }

// New checks config and returns its provider. It makes no network call.
// URLs must be https, except on loopback.
func New(config Config) (*Provider, error) {
	p, err := oauth.New(oauth.Config(config), oauth.Extras{})
	return (*Provider)(p), err
}

// Name returns the configured name.
func (p *Provider) Name() string { return p.inner().Name() }

// Format prints the provider's name, and no secret.
func (p *Provider) Format(f fmt.State, verb rune) { p.inner().Format(f, verb) }

// CanSignIn reports whether the provider can say who a user is, through OpenID
// Connect or a profile endpoint.
func (p *Provider) CanSignIn() bool { return p.inner().CanSignIn() }

// Discover fetches the provider's OpenID Connect metadata, unless it is already
// known or there is no issuer. Other methods do so when they need to; call it
// to find a wrong issuer at start-up. Each call asks anew.
//
// A reply with no metadata may mean a wrong issuer, or a maintenance page. Here
// it is "misconfigured", and wraps the "bad_reply" that other methods return.
func (p *Provider) Discover(ctx context.Context) error { return asError(p.inner().Discover(ctx)) }

// AuthURL returns where to send the browser, for the code flow with PKCE. It
// first pushes the request, if the provider or the configuration asks for that.
func (p *Provider) AuthURL(ctx context.Context, a Authorization) (string, error) {
	address, err := p.inner().AuthURL(ctx, a.inner())
	return address, asError(err)
}

// Exchange finishes a, given the query that the browser came back with. It
// trades the code for tokens in exactly one POST; [Provider.Identify] then says
// whose they are.
func (p *Provider) Exchange(ctx context.Context, a Authorization, callback url.Values) (Token, error) {
	t, err := p.inner().Exchange(ctx, a.inner(), callback)
	return Token(t), asError(err)
}

// Identify says whose tokens came from [Provider.Exchange].
//
// With OpenID Connect it checks the ID token, and takes the claims that the
// token lacks from the userinfo endpoint. Otherwise it asks the profile
// endpoint. With neither, it returns the zero Identity.
func (p *Provider) Identify(ctx context.Context, t Token, nonce string) (Identity, error) {
	id, err := p.inner().Identify(ctx, oauth.Token(t), nonce)
	return Identity(id), asError(err)
}

// Authentication reads tokens that [Provider.Identify] has just accepted.
func (p *Provider) Authentication(ctx context.Context, t Token) (Authentication, error) {
	a, err := p.inner().Authentication(ctx, oauth.Token(t))
	return Authentication(a), asError(err)
}

// Refresh trades a refresh token for new tokens, in exactly one POST. Store the
// result before checking its ID token with [Provider.VerifyIDToken]: the old
// refresh token may now be spent. If the result has no refresh token, the old
// one is still good.
func (p *Provider) Refresh(ctx context.Context, refreshToken secret.String) (Token, error) {
	t, err := p.inner().Refresh(ctx, refreshToken)
	return Token(t), asError(err)
}

// VerifyIDToken checks an ID token that came with a refresh, and returns what
// the token itself says. A bad token is Dead; an unreachable key set is not.
// The caller must check that the subject has not changed.
func (p *Provider) VerifyIDToken(ctx context.Context, raw secret.String) (Identity, error) {
	id, err := p.inner().VerifyIDToken(ctx, raw)
	return Identity(id), asError(err)
}

// Revoke asks the provider to end t's grant. It returns nil if the grant had
// already ended, or the provider has no endpoint for this. See also
// [Provider.RevokeEndsAll].
func (p *Provider) Revoke(ctx context.Context, t Token) error {
	return asError(p.inner().Revoke(ctx, oauth.Token(t)))
}

// RevokeEndsAll reports whether revoking one of a user's tokens ends those on
// their other devices too.
func (p *Provider) RevokeEndsAll() bool { return p.inner().RevokeEndsAll() }

// IdleLifetime returns how long an unused refresh token lives, by the preset's
// shortest default. It is zero if that is unknown, or if use adds no time.
func (p *Provider) IdleLifetime() time.Duration { return p.inner().IdleLifetime() }

// OfflineHint says which setting would get a refresh token.
func (p *Provider) OfflineHint() string { return p.inner().OfflineHint() }

// LogoutURL returns where to send a browser to sign out at the provider too, or
// "" if the provider offers no such page. The browser then goes to returnTo,
// which must be registered there, or be empty.
//
// The URL names the client and holds no ID token, so the provider may ask the
// user to confirm, or refuse. Package login sends the token.
func (p *Provider) LogoutURL(ctx context.Context, returnTo string) (string, error) {
	address, err := p.inner().LogoutURL(ctx, returnTo)
	return address, asError(err)
}

// VerifyLogoutToken checks a token of OpenID Connect Back-Channel Logout 1.0.
// A bad token is Dead; an unreachable key set is not.
func (p *Provider) VerifyLogoutToken(ctx context.Context, raw string) (Logout, error) {
	logout, err := p.inner().VerifyLogoutToken(ctx, raw)
	return Logout(logout), asError(err)
}
