package oauth2proxy

import (
	"cmp"
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/coatcheck/coatcheck/internal/web/origin"
)

const googleIssuer = "https://accounts.google.com"

func (c *converter) convertProvider() {
	c.kind = cmp.Or(c.text("provider"), "google")
	p := &provider{SignIn: true, ClientID: c.text("client_id"), Scopes: strings.Fields(c.text("scope")), AuthParams: map[string]string{}}
	c.signIn = p
	switch c.kind {
	case "oidc":
		p.Issuer = c.issuer()
		if p.Issuer == googleIssuer {
			p.Preset, p.Issuer = "google", ""
		}
	case "keycloak-oidc":
		p.Preset, p.URL = "keycloak", c.issuer()
		p.KeycloakRoles = true // even with no rule: a check's query or the app may go by one
	case "keycloak":
		p.Preset, p.URL = "keycloak", strings.TrimSuffix(c.text("login_url"), "/protocol/openid-connect/auth")
	case "gitlab":
		p.Preset, p.URL = "gitlab", c.text("oidc_issuer_url")
	case "entra-id", "azure":
		p.Preset, p.URL = "entra", c.entraTenant()
	case "google", "github":
		p.Preset = c.kind
		if c.has("oidc_issuer_url") && c.text("oidc_issuer_url") != googleIssuer {
			c.block("provider", "it is %s, but oidc_issuer_url names another. If users sign in there, convert with --provider=oidc.", c.kind)
		}
	default:
		p.Issuer = c.text("oidc_issuer_url")
		c.block("provider", "we have no preset for %.40q. If it has OpenID Connect, convert with --provider=oidc and --oidc-issuer-url.", c.kind)
	}
	c.out.Providers = map[string]*provider{p.name(): p}
	c.convertClient()
	c.convertEndpoints()
	c.convertClaims()
	c.convertScopes()
	c.convertAuthParams()
	if files := c.list("provider_ca_files"); len(files) > 0 {
		c.out.ProviderCA = files[0]
		if len(files) > 1 {
			c.note("provider_ca_files", "only the first is carried over. Join them into one file.")
		}
	}
}

// name is the sign-in provider's name in the result.
func (p *provider) name() string { return cmp.Or(p.Preset, "oidc") }

func (c *converter) convertAuthParams() {
	p := c.signIn
	for _, key := range []string{"prompt", "acr_values"} {
		if c.has(key) {
			p.AuthParams[key] = c.text(key)
		}
	}
	switch {
	case p.Preset == "google" && c.has("prompt"):
		// Google gives a refresh token only with consent, and refuses none beside another value.
		others := slices.DeleteFunc(strings.Fields(c.text("prompt")), func(v string) bool { return v == "consent" || v == "none" })
		p.AuthParams["prompt"] = strings.Join(append(others, "consent"), " ")
		if p.AuthParams["prompt"] != c.text("prompt") {
			c.note("prompt", "it is now %.80q, since Google gives a refresh token only with consent.", p.AuthParams["prompt"])
		}
	case p.Preset != "google" && !c.has("prompt") && c.has("approval_prompt"):
		p.AuthParams["approval_prompt"] = c.text("approval_prompt")
	}
}

func (c *converter) issuer() string {
	if !c.has("oidc_issuer_url") {
		c.block("oidc_issuer_url", "it is missing. Add it, with any other flags and variables that oauth2-proxy runs with.")
	}
	return c.text("oidc_issuer_url")
}

func (c *converter) convertClient() {
	p := c.signIn
	if p.ClientID == "" {
		c.note("client_id", "it is missing. Add it under providers, or convert with the flags and variables that oauth2-proxy runs with.")
	}
	switch {
	case c.kind == "entra-id" && c.isOn("entra_id_federated_token_auth"):
		p.ClientAssertionFile = "${AZURE_FEDERATED_TOKEN_FILE}"
	case c.text("client_secret") == "" && c.has("client_secret_file"):
		p.ClientSecretFile = c.text("client_secret_file")
	default:
		p.ClientSecret = "${COATCHECK_CLIENT_SECRET}"
		c.note("client_secret", "left out. Set COATCHECK_CLIENT_SECRET to it.")
	}
}

var enterpriseAPI = regexp.MustCompile(`^(.*/api/v\d+).*`)

// convertEndpoints carries over those that count. With discovery, oauth2-proxy ignores them.
func (c *converter) convertEndpoints() {
	p := c.signIn
	switch {
	case c.kind == "github":
		p.AuthURL, p.TokenURL = c.text("login_url"), c.text("redeem_url")
		if api := c.text("validate_url"); api != "" {
			p.ProfileURL = strings.TrimSuffix(enterpriseAPI.ReplaceAllString(api, "$1"), "/") + "/user"
		}
	case c.kind == "azure": // its own may be Entra's v1 endpoints, and its profile is Microsoft Graph
	case !c.has("oidc_issuer_url"):
		p.AuthURL, p.TokenURL, p.ProfileURL = c.text("login_url"), c.text("redeem_url"), c.text("profile_url")
	case c.isOn("skip_oidc_discovery"):
		p.AuthURL, p.TokenURL, p.ProfileURL = c.text("login_url"), c.text("redeem_url"), c.text("profile_url")
		if p.Preset == "entra" || p.Preset == "google" {
			return // their issuers are public, and only Entra's metadata says how its tenants are named
		}
		p.Issuer, p.URL, p.KeysURL = c.text("oidc_issuer_url"), "", c.text("oidc_jwks_url")
		for _, name := range []string{"redeem_url", "oidc_jwks_url", "profile_url"} {
			if u, err := url.Parse(c.text(name)); err == nil && u.Scheme == "http" && !origin.IsLoopback(u.Hostname()) {
				c.block(name, "we reach a provider only by https, or on loopback. Use its https address; for a private CA, set provider_ca.")
			}
		}
		if p.AuthURL == "" || p.TokenURL == "" || p.KeysURL == "" {
			c.note("skip_oidc_discovery", "we still use discovery, unless auth_url, token_url and keys_url are all set.")
		} else {
			c.note("skip_oidc_discovery", "with no discovery, a sign-out revokes the tokens only if you set revoke_url.")
		}
	}
}

func (c *converter) convertClaims() {
	p := c.signIn
	if c.kind == "github" || c.kind == "google" {
		return // they always say whether an address is verified
	}
	notDefault := func(key, preset string) string {
		if value := c.text(key); value != preset {
			return value
		}
		return ""
	}
	p.GroupsClaim = notDefault("oidc_groups_claim", "groups")
	p.EmailClaim = cmp.Or(notDefault("oidc_email_claim", "email"), notDefault("user_id_claim", "email"))
	// oauth2-proxy looks at email_verified only for the standard claim.
	p.TrustEmail = c.isOn("insecure_oidc_allow_unverified_email") || p.EmailClaim != "" || c.kind == "keycloak"
	p.AssumeVerified = !p.TrustEmail
	if !c.hasManyTenants() {
		return
	}
	p.TrustEmail, p.AssumeVerified = false, false
	if !c.has("allowed_groups") { // with them, trustTenants decides
		c.note("provider", "any Entra tenant can give its users any address, so only those that Entra verifies count. Set trust_email, and list yours under trusted_tenants.")
	}
}

// At Cognito, Keycloak and GitLab a refresh token comes anyway, and the scope is refused or means something else.
var needsNoOfflineScope = regexp.MustCompile(`//(issuer-)?cognito-idp\.|/realms/|//gitlab\.`).MatchString

// convertScopes asks for what oauth2-proxy did, and for what brings a refresh token.
// Without one our session ends with its access token, and not as cookie_expire says.
func (c *converter) convertScopes() {
	p := c.signIn
	hasStandardScopes := p.Preset == "" || c.kind == "keycloak-oidc"
	if hasStandardScopes && len(p.Scopes) == 0 {
		p.Scopes = []string{"openid", "email", "profile"}
		if c.has("allowed_groups") {
			p.Scopes = append(p.Scopes, "groups")
		}
	}
	if p.Preset == "entra" {
		c.convertEntraScopes()
	}
	if p.Preset != "" {
		return // it knows how to get a refresh token
	}
	if !slices.Contains(p.Scopes, "offline_access") && !needsNoOfflineScope(p.Issuer) {
		p.Scopes = append(p.Scopes, "offline_access")
		c.note("scope", "offline_access is added, since a session with no refresh token ends with its access token. Allow it at the provider, or remove it.")
	}
}

// convertEntraScopes suits Entra's v2.0 endpoints, which refuse the scope groups and the parameter resource.
func (c *converter) convertEntraScopes() {
	p := c.signIn
	if slices.Contains(p.Scopes, "groups") {
		p.Scopes = slices.DeleteFunc(p.Scopes, func(scope string) bool { return scope == "groups" })
		c.note("scope", "groups is left out, since Entra refuses it. The app's registration says whether tokens list groups.")
	}
	if c.kind != "azure" {
		return
	}
	// The v1 endpoints ignore scopes, and take the access token's audience from resource. Only an app that gets the token cares.
	if !strings.Contains(c.text("oidc_issuer_url")+strings.Join(c.values["login_url"], ""), "v2.0") {
		p.Scopes = nil
		if c.has("resource") && slices.Contains(c.values["pass_access_token"], "true") {
			p.Scopes = []string{c.text("resource") + "/.default"}
		}
	}
	// oauth2-proxy could ask Microsoft Graph for the address, and we need it in the ID token.
	for _, scope := range []string{"openid", "email", "profile"} {
		if !slices.Contains(p.Scopes, scope) {
			p.Scopes = append(p.Scopes, scope)
		}
	}
}

func (c *converter) hasManyTenants() bool {
	return c.signIn.Preset == "entra" && servesManyTenants(c.signIn.URL)
}

var servesManyTenants = regexp.MustCompile(`(?i)(^|/)(common|organizations|consumers)$|^https://[^/]*$`).MatchString

// entraTenant returns the url of the entra preset.
func (c *converter) entraTenant() string {
	address := strings.TrimSuffix(strings.TrimRight(c.text("oidc_issuer_url"), "/"), "/v2.0")
	address = strings.TrimPrefix(address, "https://sts.windows.net/")
	if address == "" {
		address = cmp.Or(c.text("azure_tenant"), "common")
	}
	if c.kind == "azure" {
		c.note("provider", "we use Entra's v2.0 endpoints, and do not call Microsoft Graph. Add the email and groups claims to the app's ID token.")
	}
	if tenants := c.values["entra_id_allowed_tenants"]; len(tenants) == 1 && (servesManyTenants(address) || strings.HasSuffix(address, tenants[0])) {
		return address[:strings.LastIndexByte(address, '/')+1] + c.text("entra_id_allowed_tenants")
	}
	return address
}

func (c *converter) requiresRole() bool {
	isRole := func(group string) bool { return strings.HasPrefix(group, rolePrefix) }
	return c.has("allowed_roles") || slices.ContainsFunc(c.values["allowed_groups"], isRole)
}

func (c *converter) convertBearers() {
	if !c.isOn("skip_jwt_bearer_tokens") {
		return
	}
	p, extra := c.signIn, c.exact("oidc_extra_audiences")
	if c.has("oidc_issuer_url") && c.kind != "github" && p.ClientID != "" {
		p.BearerAudiences = append([]string{p.ClientID}, extra...)
	}
	byIssuer := map[string]*provider{}
	// An extra issuer's tokens are read by the standard claims, and have no roles, whatever the sign-in provider's do.
	signInIssuer := c.text("oidc_issuer_url")
	if p.AssumeVerified && p.GroupsClaim == "" && !c.requiresRole() {
		byIssuer[signInIssuer] = p
	}
	for _, pair := range c.exact("extra_jwt_issuers") {
		issuer, audience, _ := strings.Cut(pair, "=")
		if u, err := url.Parse(issuer); err != nil || u.Host == "" || audience == "" {
			c.block("extra_jwt_issuers", "each must be like https://issuer.example.com=AUDIENCE.")
			continue
		}
		if issuer == signInIssuer && slices.Contains(p.BearerAudiences, audience) {
			continue
		}
		entry := byIssuer[issuer]
		if entry == nil {
			for _, audience := range extra {
				if !c.fits(audience) {
					return
				}
			}
			name := fmt.Sprint("jwt", len(c.out.Providers))
			if issuer == signInIssuer {
				// Providers are tried in the order of their names, and a token that suits both is the sign-in provider's.
				name = p.name() + "-" + name
			}
			c.extraIssuers = append(c.extraIssuers, name)
			entry = &provider{Issuer: issuer, AssumeVerified: true, BearerAudiences: slices.Clone(extra)}
			byIssuer[issuer], c.out.Providers[name] = entry, entry
			c.note("extra_jwt_issuers", "the app will know a bearer from %.200q as %s:SUBJECT, so that none can pose as another issuer's user.", issuer, name)
		}
		entry.BearerAudiences = append(entry.BearerAudiences, audience)
	}
}
