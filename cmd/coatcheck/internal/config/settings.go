// Package config reads the binary's settings from flags, variables and a YAML
// file, in that order of precedence.
//
// [Settings] is the one list of them. A field's name tag gives its flag, its
// COATCHECK_ variable and its key in the file, and docs/reference/settings.md is
// checked against it.
package config

import (
	"github.com/coatcheck/coatcheck/secret"
)

// Settings are all of the binary's settings. Those tagged kong:"-" are not
// flags: secrets, which would show in a process list, whole sections, and
// settings that few need.
// Those tagged restart are not changed by a reload. Those tagged common are in --help, and the rest in --help-all.
type Settings struct {
	Config string `name:"config" placeholder:"FILE" help:"A YAML file of settings."`

	Listen         string   `name:"listen" restart:"" common:"" group:"Serving" placeholder:"ADDR" preset:"127.0.0.1:4180" help:"Where to listen. Default: 127.0.0.1:4180."`
	PublicURL      string   `name:"public-url" restart:"" common:"" group:"Serving" placeholder:"URL" help:"The address that browsers use. Default: the listening address."`
	SiteName       string   `name:"site-name" group:"Serving" placeholder:"NAME" help:"What our pages call this site."`
	Prefix         string   `name:"prefix" group:"Serving" placeholder:"PATH" help:"Where our own routes are. Default: /auth."`
	Upstream       string   `name:"upstream" common:"" group:"Serving" placeholder:"URL" help:"The app to proxy to: http://, https://, h2c://, or static://STATUS. Without one, forward-auth only."`
	TLSCert        string   `name:"tls-cert" restart:"" group:"Serving" placeholder:"FILE" help:"Serve HTTPS with this PEM certificate chain. A renewed file is picked up within a minute."`
	TLSKey         string   `name:"tls-key" restart:"" group:"Serving" placeholder:"FILE" help:"The PEM key of that certificate."`
	TrustedProxies []string `name:"trusted-proxy" common:"" group:"Serving" placeholder:"CIDR" help:"An address or network whose X-Forwarded-* headers are believed. Repeats."`
	TrustedOrigins []string `name:"trusted-origin" group:"Serving" placeholder:"URL" help:"Another origin whose pages may send unsafe requests, read our answers and be returned to. Repeats."`
	PassPreflight  bool     `name:"pass-preflight" group:"Serving" help:"Let every origin's CORS preflight reach the app, and not only a trusted one's."`
	PassHostHeader bool     `name:"pass-host-header" group:"Serving" negatable:"" preset:"true" help:"Give the app the browser's Host, and not the upstream's own. Default: on."`
	MethodOverride bool     `name:"method-override" group:"Serving" negatable:"" preset:"true" help:"Whether the app may take a request for another method, by _method or a header. Default: on."`
	Headers        []string `name:"headers" group:"Serving" placeholder:"NAME=TEMPLATE" sep:"none" help:"A header for the app, such as X-Webauth-User={email}. Repeats. In the file, a map."`
	Compat         string   `name:"compat" group:"Serving" placeholder:"NAME" help:"Set to oauth2-proxy to use its routes and headers."`
	AccessLog      bool     `name:"access-log" common:"" group:"Serving" help:"Log each request: its user, route, path, status and time, but not its query."`
	LogLevel       string   `name:"log-level" restart:"" group:"Serving" placeholder:"LEVEL" preset:"info" help:"debug, info, warn or error. Default: info."`

	Issuer              string        `name:"issuer" common:"" group:"Signing in" placeholder:"URL" help:"The OpenID Connect provider to sign in with. It is named oidc."`
	ProviderTitle       string        `name:"provider-title" kong:"-" help:"What pages call that provider, beside others. Default: its host."`
	DiscoveryURL        string        `name:"discovery-url" group:"Signing in" placeholder:"URL" help:"Where its metadata is, if that is not under the issuer."`
	ClientID            string        `name:"client-id" common:"" group:"Signing in" placeholder:"ID" help:"Our client id at that provider."`
	ClientSecret        secret.String `name:"client-secret" kong:"-" help:"Our client secret at that provider."`
	ClientKey           secret.String `name:"client-key" kong:"-" help:"In place of a secret, a private key as PEM or a JWK, for private_key_jwt."`
	ClientKeyID         string        `name:"client-key-id" kong:"-" help:"The id under which the provider has that key."`
	ClientKeyAudience   string        `name:"client-key-audience" kong:"-" help:"Whom that key's assertions name: issuer or token_endpoint. Default: issuer, except at Entra and Okta."`
	ClientAssertionFile string        `name:"client-assertion-file" kong:"-" help:"In place of a secret, a file with a JWT that is read for each call, such as a Kubernetes token."`
	PushRequests        bool          `name:"push-requests" kong:"-" help:"Push authorization requests (RFC 9126), even if the provider does not require it."`
	InsecureSkipPKCE    bool          `name:"insecure-skip-pkce" kong:"-" help:"Leave PKCE out, for a provider that refuses it."`
	Scopes              []string      `name:"scope" common:"" group:"Signing in" placeholder:"S" help:"A scope to ask it for. Repeats. Default: openid, email and profile, and offline_access if a refresh token needs it."`
	AuthParams          []string      `name:"auth-param" group:"Signing in" placeholder:"K=V" sep:"none" help:"A parameter for its authorization URL. Repeats."`
	TokenURL            string        `name:"token-url" group:"Signing in" placeholder:"URL" help:"Its token endpoint, in place of discovery. Without an issuer, oidc only refreshes stored tokens."`
	AuthURL             string        `name:"auth-url" group:"Signing in" placeholder:"URL" help:"Its authorization endpoint, in place of discovery."`
	KeysURL             string        `name:"keys-url" group:"Signing in" placeholder:"URL" help:"Its signing keys (jwks_uri). With --auth-url and --token-url too, there is no discovery."`
	ProfileURL          string        `name:"profile-url" group:"Signing in" placeholder:"URL" help:"Its userinfo endpoint, in place of discovery."`
	RevokeURL           string        `name:"revoke-url" group:"Signing in" placeholder:"URL" help:"Its revocation endpoint, in place of discovery."`
	LogoutURL           string        `name:"logout-url" group:"Signing in" placeholder:"URL" help:"Its logout page, in place of discovery."`
	PushURL             string        `name:"push-url" kong:"-" help:"Its endpoint for pushed requests, in place of discovery."`
	GroupsClaim         string        `name:"groups-claim" group:"Signing in" placeholder:"CLAIM" help:"Its claim that lists groups, such as realm_access.roles. Default: groups."`
	EmailClaim          string        `name:"email-claim" group:"Signing in" placeholder:"CLAIM" help:"Its claim that holds the address, such as upn. Default: email."`
	TrustEmail          bool          `name:"trust-email" group:"Signing in" help:"Take its addresses as verified, though it does not say so. Safe only if users cannot choose them."`
	AssumeVerified      bool          `name:"assume-verified" kong:"-" help:"Take its addresses as verified unless it says that they are not. Safe only if users cannot choose them."`
	BearerAudiences     []string      `name:"bearer-audience" group:"Signing in" placeholder:"AUD" sep:"none" help:"Accept its JWTs for this audience as bearer tokens, in place of a session. Repeats."`
	ProviderCA          string        `name:"provider-ca" restart:"" group:"Signing in" placeholder:"FILE" help:"PEM certificates to trust for providers and upstreams, besides the system's."`
	Allow               []string      `name:"allow" filled:"" common:"" group:"Signing in" placeholder:"RULE" sep:"none" help:"Who may come in: *, @domain, an address, group:NAME, user:ID or file:PATH. Repeats."`
	Require             []string      `name:"require" filled:"" group:"Signing in" placeholder:"RULE" sep:"none" help:"Rules of which a user must also meet one, on top of --allow. Repeats."`
	PassAccessToken     bool          `name:"pass-access-token" common:"" group:"Signing in" help:"Give the app the user's access token."`
	PassIDToken         bool          `name:"pass-id-token" group:"Signing in" help:"Give the app the user's ID token, as a bearer token in Authorization."`
	LogoutAtProvider    bool          `name:"logout-at-provider" group:"Signing in" help:"After a logout, send the browser to the provider's logout page."`
	SilentSignIn        bool          `name:"silent-sign-in" group:"Signing in" help:"Let the provider sign a browser straight back in after a sign-out or a revocation."`
	RefreshGrace        Duration      `name:"refresh-grace" group:"Signing in" placeholder:"TIME" preset:"1h" help:"How long an app that gets no token carries on while the provider is down, and claims count that cannot be renewed. Default: 1h."`
	ClaimsInterval      Duration      `name:"claims-interval" group:"Signing in" placeholder:"TIME" preset:"1h" help:"How old a user's address and groups may be before a request renews them, however long their token lasts. Default: 1h."`
	RefreshAttempts     int           `name:"refresh-attempts" group:"Signing in" placeholder:"N" preset:"1" help:"How often one request may ask a failing provider. Default: 1."`

	CookieName       string   `name:"cookie-name" restart:"" group:"Sessions" placeholder:"NAME" preset:"session" help:"The cookie's name, which also starts every record's. Default: session."`
	CookieDomain     string   `name:"cookie-domain" restart:"" common:"" group:"Sessions" placeholder:"DOMAIN" help:"Share the cookie with every host under this domain, and trust them all."`
	CookiePath       string   `name:"cookie-path" restart:"" group:"Sessions" placeholder:"PATH" help:"Send the cookie only under this path."`
	CookieSameSite   string   `name:"cookie-same-site" group:"Sessions" placeholder:"MODE" preset:"lax" help:"lax, strict or none. Default: lax."`
	CookieTransient  bool     `name:"cookie-transient" group:"Sessions" help:"Have the browser forget the cookie when it closes."`
	IdleTimeout      Duration `name:"idle-timeout" common:"" group:"Sessions" placeholder:"TIME" help:"End a session that is idle for so long. Default: twice the access token's life."`
	MaxLifetime      Duration `name:"max-lifetime" common:"" group:"Sessions" placeholder:"TIME" help:"End a session so long after sign-in. Default: 7d."`
	MaxSessions      int      `name:"max-sessions" group:"Sessions" placeholder:"N" help:"The most sessions for each user. A sign-in past it ends the oldest. Default: no limit."`
	Rolling          bool     `name:"rolling" group:"Sessions" negatable:"" preset:"true" help:"Let activity extend sessions. Default: on."`
	RollingInterval  Duration `name:"rolling-interval" group:"Sessions" placeholder:"TIME" preset:"60s" help:"The most time between writes of a session's activity. Default: 60s."`
	RollingThreshold int      `name:"rolling-threshold" group:"Sessions" placeholder:"PERCENT" preset:"50" help:"Write it sooner when under this part of the idle time is left. Default: 50."`

	Store         string        `name:"store" restart:"" common:"" group:"Storage" placeholder:"URL" file:"" help:"sqlite:PATH, memory:, redis://, rediss://, postgres://, mysql:// or dynamodb://TABLE. Default: SQLite in the data folder."`
	DataDir       string        `name:"data-dir" restart:"" group:"Storage" placeholder:"DIR" help:"Where the embedded store is. Default: the SQLite file's folder, or coatcheck-data."`
	Keys          secret.String `name:"keys" kong:"-" lines:"" help:"The keys, separated by commas. The first seals. Only a try-out gets one made for it."`
	IDSalt        secret.String `name:"id-salt" restart:"" kong:"-" help:"A secret that hides user ids in the store. It must never change."`
	KMSStrictKey  string        `name:"kms-strict-key" restart:"" group:"Storage" placeholder:"KEY" help:"Give each record a data key from this AWS KMS key."`
	KMSAcceptOnly bool          `name:"kms-accept-only" restart:"" group:"Storage" help:"Open such records but write none: the middle step into or out of strict mode."`
	KMSCache      Duration      `name:"kms-cache" restart:"" group:"Storage" placeholder:"TIME" help:"Keep data keys in memory for so long, at most 60s. Default: not at all."`

	AcceptEviction bool `name:"accept-eviction" kong:"-" help:"Keep connections in a Redis that drops records when it is full."`

	AdminListen  string        `name:"admin-listen" restart:"" common:"" group:"Private API" placeholder:"ADDR" help:"Where to serve health, metrics and /v1: an address, or unix:PATH. Default: nowhere."`
	AdminTLSCert string        `name:"admin-tls-cert" restart:"" group:"Private API" placeholder:"FILE" help:"Serve them over HTTPS, with this PEM certificate chain."`
	AdminTLSKey  string        `name:"admin-tls-key" restart:"" group:"Private API" placeholder:"FILE" help:"The PEM key of that certificate."`
	AdminToken   secret.String `name:"admin-token" kong:"-" help:"The bearer token that may do everything under /v1."`
	KeepAlive    Interval      `name:"keep-alive" group:"Private API" default:"1d" placeholder:"TIME" help:"The longest time between scans for idle connections that are about to lapse, or off."`

	Providers   map[string]Provider `name:"providers" kong:"-" section:""`
	Routes      []Route             `name:"routes" kong:"-" section:""`
	MCP         MCP                 `name:"mcp" kong:"-" section:""`
	Passes      Passes              `name:"passes" kong:"-" section:""`
	AdminTokens []AdminToken        `name:"admin-tokens" kong:"-" section:""`
	Adopt       []Adoption          `name:"adopt" kong:"-" section:""`

	// Embedded says that the server is an app's child, and has only its private socket.
	Embedded bool `kong:"-"`
	// Notes are for the operator to read at start-up.
	Notes []string `kong:"-"`
	// sources says where each setting that was given came from.
	sources map[string]string
	// keysFromAlias says that Keys came from another system's variables.
	keysFromAlias bool
	// providerOrder has the names under "providers", as the file lists them.
	providerOrder []string
	// emptyFile is the path of the settings file, if it held nothing.
	emptyFile string
}

// A Provider is an entry under "providers".
type Provider struct {
	Title               string        `name:"title" help:"What pages call it. Default: its preset's title, or else its name."`
	Kind                string        `name:"kind" help:"oauth, or key for a service whose users paste a key or a password. Default: oauth."`
	Instructions        string        `name:"instructions" help:"With kind: key, what the form tells a user about where to find one."`
	Preset              string        `name:"preset" help:"atlassian, auth0, authentik, cognito, dex, entra, forgejo, gitea, github, gitlab, google, keycloak, okta, salesforce, servicenow, slack or zitadel."`
	URL                 string        `name:"url" help:"Your own address, realm or tenant, for a preset that needs one."`
	Issuer              string        `name:"issuer" help:"Find the endpoints by OpenID Connect discovery, or for a connection by RFC 8414."`
	DiscoveryURL        string        `name:"discovery-url" help:"Where the metadata is, if that is not under the issuer."`
	AuthURL             string        `name:"auth-url" help:"The authorization endpoint."`
	TokenURL            string        `name:"token-url" help:"The token endpoint."`
	RevokeURL           string        `name:"revoke-url" help:"The revocation endpoint."`
	KeysURL             string        `name:"keys-url" help:"The signing keys (jwks_uri). With issuer, auth_url and token_url too, there is no discovery."`
	LogoutURL           string        `name:"logout-url" help:"The logout page (end_session_endpoint)."`
	PushURL             string        `name:"push-url" help:"The endpoint for pushed requests."`
	ProfileURL          string        `name:"profile-url" help:"Where to learn whose token it is, without OpenID Connect."`
	ClientID            string        `name:"client-id" help:"Our client id."`
	ClientSecret        secret.String `name:"client-secret" help:"Our client secret."`
	ClientKey           secret.String `name:"client-key" help:"In place of a secret, a private key as PEM or a JWK. Give its file as client_key_file."`
	ClientKeyID         string        `name:"client-key-id" help:"The id under which the provider has that key."`
	ClientKeyAudience   string        `name:"client-key-audience" help:"Whom that key's assertions name: issuer or token_endpoint."`
	ClientAssertionFile string        `name:"client-assertion-file" help:"In place of a secret, a file with a JWT that is read for each call."`
	PushRequests        bool          `name:"push-requests" help:"Push authorization requests, even if the provider does not require it."`
	InsecureSkipPKCE    bool          `name:"insecure-skip-pkce" help:"Leave PKCE out, for a provider that refuses it, as LinkedIn does."`
	Extra               []string      `name:"extra" help:"Fields of the token reply or the callback to give the app under extra, such as realmId."`
	AuthStyle           string        `name:"auth-style" help:"Where the credentials go: basic or body."`
	Scopes              []string      `name:"scopes" help:"The scopes to ask for."`
	OptionalScopes      []string      `name:"optional-scopes" help:"More scopes that a connection may ask for later."`
	AuthParams          []string      `name:"auth-params" sep:"none" help:"More parameters for the authorization URL, as a map."`
	GroupsClaim         string        `name:"groups-claim" help:"The claim that lists groups."`
	KeycloakRoles       bool          `name:"keycloak-roles" help:"Count the roles in Keycloak's access token as the groups role:NAME and role:CLIENT:NAME."`
	EmailClaim          string        `name:"email-claim" help:"The claim that holds the address."`
	SignIn              bool          `name:"sign-in" help:"Let users sign in with it, and not only connect it."`
	TrustEmail          bool          `name:"trust-email" help:"Take its addresses as verified. With Entra for many tenants, only those of trusted_tenants."`
	AssumeVerified      bool          `name:"assume-verified" help:"Take its addresses as verified unless it says that they are not."`
	BearerAudiences     []string      `name:"bearer-audiences" sep:"none" help:"Accept its JWTs for these audiences as bearer tokens. For that alone it needs only an issuer."`
	TrustedTenants      []string      `name:"trusted-tenants" help:"The ids of the Entra tenants whose groups count, and for which trust_email does."`
}

// A Route is an entry under "routes".
type Route struct {
	Host             string   `name:"host" filled:"" help:"Match only this host. *.example.com matches those under it."`
	Path             string   `name:"path" filled:"" help:"Match this path and all under it. It inherits allow and max_age from shorter paths, unless it states its own or is public."`
	Pattern          string   `name:"pattern" filled:"" help:"In place of path, a regular expression to find in the path. Its rules add to those of the path. A public one must start with ^."`
	Methods          []string `name:"methods" filled:"" help:"Match only these methods. GET includes HEAD, unless the route is public."`
	Headers          []string `name:"headers" sep:"none" help:"More headers for the app, as a map from name to template. {token.NAME} says where a token goes."`
	Upstream         string   `name:"upstream" help:"Where to proxy. If it has a path, even /, that replaces the matched one."`
	MCP              bool     `name:"mcp" filled:"" help:"The upstream is an MCP server: authorize its clients, and take only their tokens."`
	Tokens           []string `name:"token" help:"Add the user's token for this provider, or for each of a list. Without mcp, pass on no cookie or identity."`
	AppPasses        bool     `name:"app-passes" help:"Take the passes of users whom an app has signed in by itself. They meet only the rules * and user:ID."`
	Allow            []string `name:"allow" filled:"" sep:"none" help:"Rules of which the user must also meet one."`
	MaxAge           Duration `name:"max-age" filled:"" help:"Demand that the user has authenticated at the provider within so long."`
	Public           bool     `name:"public" help:"Let guests through."`
	Passive          bool     `name:"passive" help:"Do not count as activity."`
	AllowCrossOrigin bool     `name:"allow-cross-origin" help:"Accept unsafe requests from other origins."`

	Tools map[string]Tool `name:"tools" section:"" filled:"" help:"With mcp, rules for the server's tools, by name. In a name, * stands for any text."`

	// Lines says where each key is in the file, and under "" where the entry starts.
	Lines map[string]string
}

// An AdminToken is an entry under "admin_tokens".
type AdminToken struct {
	Name        string        `name:"name" help:"What the audit log calls it."`
	Token       secret.String `name:"token" help:"The bearer token."`
	Providers   []string      `name:"providers" help:"The providers whose connections it may use, or * for all."`
	Sessions    bool          `name:"sessions" help:"Whether it may list and revoke sessions."`
	AppSessions bool          `name:"app-sessions" help:"Whether it may make sessions for any user, and read, change, list and revoke those of its app."`
	Passes      []string      `name:"passes" sep:"none" help:"The routes for which it may make passes, or * for all."`
	App         string        `name:"app" help:"The app whose sessions it uses. Tokens with the same app share them. Default: its name. That of admin_token is admin."`
}

// An Adoption is an entry under "adopt": an old system whose sessions move over.
type Adoption struct {
	Format            string        `name:"format" help:"signed-cookie, connect-session, dynamo-envelope or scs."`
	Cookie            string        `name:"cookie" help:"The old cookie's name, if it is not the format's default."`
	Secrets           secret.String `name:"secrets" lines:"" help:"The old secrets: one, or a list."`
	From              string        `name:"from" file:"" help:"Where the old records are: a Redis URL, or dynamodb://TABLE."`
	KeyPrefix         string        `name:"key-prefix" help:"What the old Redis keys start with, if it is not the format's default."`
	HashedTokens      bool          `name:"hashed-tokens" help:"Whether scs had HashTokenInStore."`
	Provider          string        `name:"provider" help:"The sign-in provider that these users are from. With app, the provider whose tokens the old sessions hold. Default: the only one."`
	App               bool          `name:"app" help:"Adopt into the session API, with all the data, and not into the gateway. It is the default with no sign-in provider."`
	OnlyFor           string        `name:"only-for" help:"The one app at which these sessions count, where admin_tokens has several."`
	SubjectPrefix     string        `name:"subject-prefix" help:"What goes before each old user id, to keep it apart from the provider's own subjects. The gateway requires it: empty text says that they are the same."`
	Until             string        `name:"until" help:"The date on which adoption stops, like 2027-03-01."`
	UserField         string        `name:"user-field" help:"The dotted path of the user's id in an old record."`
	EmailField        string        `name:"email-field" help:"That of the user's address, which is taken as verified."`
	NameField         string        `name:"name-field" help:"That of the user's name."`
	GroupsField       string        `name:"groups-field" help:"That of the user's groups."`
	AccessTokenField  string        `name:"access-token-field" help:"That of the access token."`
	RefreshTokenField string        `name:"refresh-token-field" help:"That of the refresh token."`
	ExpiresAtField    string        `name:"expires-at-field" help:"That of the access token's expiry."`

	// Lines says where each key that was given is in the file.
	Lines map[string]string
}
