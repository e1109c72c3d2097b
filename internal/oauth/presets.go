package oauth

import (
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"
	"time"
)

// A preset is what we know of one provider. The zero preset is a server that
// follows the RFCs.
type preset struct {
	// endpoints may start with {url}, which stands for Config.URL, or with
	// {server}, which is that with defaultPath added if it has no path.
	endpoints   endpoints
	defaultPath string
	defaultURL  string // for a Config with no URL
	// tenantsAt goes before a Config.URL that is a bare tenant. Such a provider
	// names its issuer by the tenant's id, whatever name it was asked by.
	tenantsAt string

	defaultScopes []string
	alwaysScopes  []string
	connectScopes []string // added for a connection, but not for a sign-in
	scopeParam    string   // if not "scope"
	scopeJoiner   string   // if not a space
	authParams    map[string]string
	prompts       prompts

	accessLifetime time.Duration // assumed when a reply states none
	idleLifetime   time.Duration
	offlineHint    string

	// refusals are replies to a refresh that mean something else elsewhere.
	refusals      []refusal
	revokeStyle   revokeStyle
	revokeEndsAll bool

	profile       profileFields
	isGitHub      bool
	groupsClaim   string
	groupsAreKeys bool // the claim is an object, whose keys are the groups

	logoutURI         bool // its logout page takes logout_uri, and no ID token
	assertsToEndpoint bool // a client assertion's audience is the endpoint that gets it
}

const day = 24 * time.Hour

//nolint:gosec // a token URL is not a credential
func presets() map[string]preset {
	gitea := preset{
		endpoints: endpoints{Issuer: "{url}"},
		// With no scope for its API, a token could do all that its user can.
		defaultScopes: []string{"openid", "email", "profile", "groups", "read:user"},
		idleLifetime:  30 * day,
		offlineHint:   "check that the URL is that of Gitea or Forgejo, which always send a refresh token",
	}
	return map[string]preset{
		"atlassian": {
			endpoints: endpoints{
				Auth:    "https://auth.atlassian.com/authorize",
				Token:   "https://auth.atlassian.com/oauth/token",
				Profile: "https://api.atlassian.com/me",
				style:   styleBody,
			},
			alwaysScopes: []string{"read:me", "offline_access"},
			authParams:   map[string]string{"audience": "api.atlassian.com", "prompt": "consent"},
			prompts:      prompts{login: "consent", account: "consent", single: true},
			idleLifetime: 90 * day,
			offlineHint:  "keep the authorization parameter prompt=consent",
			refusals:     []refusal{{code: "unauthorized_client", description: "refresh_token is invalid"}},
			profile:      profileFields{subject: "account_id", username: "nickname"},
		},
		"auth0": {
			endpoints: endpoints{
				Issuer:  "{url}/",
				Auth:    "{url}/authorize",
				Token:   "{url}/oauth/token",
				Revoke:  "{url}/oauth/revoke",
				Profile: "{url}/userinfo",
				style:   styleBasic,
			},
			alwaysScopes: []string{"offline_access"},
			offlineHint:  "turn on Allow Offline Access in the API's settings at Auth0",
		},
		"authentik": {
			endpoints:    endpoints{Issuer: "{url}/"},
			alwaysScopes: []string{"offline_access"},
			idleLifetime: 30 * day,
			offlineHint:  "add the offline_access scope mapping to the provider's settings at Authentik",
		},
		"cognito": {
			endpoints:   endpoints{Issuer: "{url}"},
			groupsClaim: "cognito:groups",
			profile:     profileFields{username: "cognito:username"},
			// It refuses the scope offline_access, and needs none.
			offlineHint: "allow the refresh token flow in the app client's settings at Cognito",
			logoutURI:   true,
		},
		"dex": {
			endpoints:     endpoints{Issuer: "{url}"},
			defaultScopes: []string{"openid", "email", "profile", "groups"},
			alwaysScopes:  []string{"offline_access"},
			offlineHint:   "use a connector that supports refresh tokens: Dex's SAML connector does not",
		},
		"entra": {
			endpoints: endpoints{
				Issuer: "{url}/v2.0",
				Auth:   "{url}/oauth2/v2.0/authorize",
				Token:  "{url}/oauth2/v2.0/token",
				style:  styleBody,
			},
			tenantsAt:    "https://login.microsoftonline.com/",
			prompts:      prompts{account: "select_account", single: true},
			alwaysScopes: []string{"offline_access"},
			idleLifetime: 90 * day,
			offlineHint:  "grant the app the offline_access permission in Entra",
		},
		"forgejo": gitea,
		"gitea":   gitea,
		"github": {
			endpoints: endpoints{
				Auth:    "https://github.com/login/oauth/authorize",
				Token:   "https://github.com/login/oauth/access_token",
				Revoke:  "https://api.github.com/applications/{client}/token",
				Profile: "https://api.github.com/user",
				style:   styleBody,
			},
			defaultScopes: []string{"read:user", "user:email"},
			prompts:       prompts{login: "select_account", account: "select_account", single: true},
			idleLifetime:  180 * day,
			offlineHint:   "turn on expiring user tokens in the app's settings at GitHub",
			revokeStyle:   revokeByDelete,
			profile:       profileFields{subject: "id", username: "login"},
			isGitHub:      true,
		},
		"gitlab": {
			// Userinfo lists all of a user's groups. The ID token has only groups_direct.
			endpoints:   endpoints{Issuer: "{url}"},
			defaultURL:  "https://gitlab.com",
			offlineHint: "use GitLab 15 or later",
		},
		"google": {
			endpoints: endpoints{
				Issuer:  "https://accounts.google.com",
				Auth:    "https://accounts.google.com/o/oauth2/v2/auth",
				Token:   "https://oauth2.googleapis.com/token",
				Revoke:  "https://oauth2.googleapis.com/revoke",
				Profile: "https://openidconnect.googleapis.com/v1/userinfo",
				style:   styleBasic,
			},
			authParams:    map[string]string{"access_type": "offline", "prompt": "consent"},
			idleLifetime:  180 * day,
			offlineHint:   "keep the authorization parameters access_type=offline and prompt=consent",
			revokeEndsAll: true,
		},
		"keycloak": {
			endpoints: endpoints{
				Issuer: "{url}",
				Auth:   "{url}/protocol/openid-connect/auth",
				Token:  "{url}/protocol/openid-connect/token",
				Revoke: "{url}/protocol/openid-connect/revoke",
				style:  styleBasic,
			},
			// An offline token outlives logout at Keycloak, so a sign-in has none.
			connectScopes: []string{"offline_access"},
			idleLifetime:  30 * day,
			offlineHint:   "turn on Use Refresh Tokens in the client's settings at Keycloak",
		},
		"okta": {
			endpoints: endpoints{
				Issuer: "{url}",
				Auth:   "{server}/v1/authorize",
				Token:  "{server}/v1/token",
				Revoke: "{server}/v1/revoke",
				style:  styleBasic,
			},
			defaultPath:       "/oauth2",
			assertsToEndpoint: true,
			alwaysScopes:      []string{"offline_access"},
			idleLifetime:      7 * day,
			offlineHint:       "allow the Refresh Token grant in the app's settings at Okta",
		},
		"salesforce": {
			endpoints: endpoints{
				Auth:    "{url}/services/oauth2/authorize",
				Token:   "{url}/services/oauth2/token",
				Revoke:  "{url}/services/oauth2/revoke",
				Profile: "{url}/services/oauth2/userinfo",
				style:   styleBody,
			},
			defaultScopes:  []string{"id", "api"},
			alwaysScopes:   []string{"offline_access"},
			accessLifetime: 15 * time.Minute,
			offlineHint:    "give the connected app the refresh_token (offline_access) scope at Salesforce",
		},
		"servicenow": {
			endpoints: endpoints{
				Auth:    "{url}/oauth_auth.do",
				Token:   "{url}/oauth_token.do",
				Revoke:  "{url}/oauth_revoke_token.do",
				Profile: "{url}/api/now/ui/user/current_user",
				style:   styleBody,
			},
			offlineHint: "set a refresh token lifespan in the instance's application registry",
			revokeStyle: revokeByQuery,
			// Each sign-in is handed the user's current refresh token again.
			revokeEndsAll: true,
			profile: profileFields{
				subject: "result.user_sys_id", username: "result.user_name", name: "result.user_display_name",
			},
		},
		"slack": {
			endpoints: endpoints{
				Auth:    "https://slack.com/oauth/v2/authorize",
				Token:   "https://slack.com/api/oauth.v2.access",
				Revoke:  "https://slack.com/api/auth.revoke",
				Profile: "https://slack.com/api/auth.test",
				style:   styleBasic,
			},
			scopeParam:  "user_scope",
			scopeJoiner: ",",
			offlineHint: "turn on token rotation in the app's settings at Slack",
			revokeStyle: revokeByBearer,
			profile:     profileFields{subject: "user_id", username: "user"},
		},
		"zitadel": {
			// It sends roles if the project asserts them. No scope asks for all of them without the project's id.
			endpoints:     endpoints{Issuer: "{url}"},
			alwaysScopes:  []string{"offline_access"},
			groupsClaim:   "urn:zitadel:iam:org:project:roles",
			groupsAreKeys: true,
			idleLifetime:  30 * day,
			offlineHint:   "turn on Refresh Token in the application's settings at Zitadel",
		},
	}
}

func findPreset(name string) (preset, error) {
	all := presets()
	found, ok := all[strings.ToLower(name)]
	if !ok && name != "" {
		return preset{}, fmt.Errorf("unknown preset %q: use one of %s, or give an issuer or a token URL",
			name, strings.Join(slices.Sorted(maps.Keys(all)), ", "))
	}
	return found, nil
}

// PresetTitle returns a preset's name as its makers write it, or "" for "".
func PresetTitle(name string) string {
	switch name = strings.ToLower(name); name {
	case "":
		return ""
	case "authentik":
		return name
	case "entra":
		return "Microsoft"
	case "github":
		return "GitHub"
	case "gitlab":
		return "GitLab"
	case "servicenow":
		return "ServiceNow"
	default:
		return strings.ToUpper(name[:1]) + name[1:]
	}
}

// presetByIssuer knows Cognito by its issuer, since its logout page works only with its own parameters.
func presetByIssuer(issuer string) string {
	u, err := url.Parse(issuer)
	if err == nil && strings.HasPrefix(strings.TrimPrefix(u.Hostname(), "issuer-"), "cognito-idp.") && strings.HasSuffix(u.Hostname(), ".amazonaws.com") {
		return "cognito"
	}
	return ""
}
