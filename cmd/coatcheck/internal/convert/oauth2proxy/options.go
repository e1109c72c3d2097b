package oauth2proxy

import (
	"slices"
	"strings"
)

type kind int

const (
	text kind = iota
	list
	offByDefault
	onByDefault
)

// An option is one of oauth2-proxy's. Its key is its name in the file, and in capitals in a variable.
type option struct {
	flag, key string
	kind      kind
}

func options(k kind, keySuffix string, flags []string) (all []option) {
	for _, flag := range flags {
		all = append(all, option{flag, strings.ReplaceAll(flag, "-", "_") + keySuffix, k})
	}
	return all
}

func texts(flags ...string) []option   { return options(text, "", flags) }
func lists(flags ...string) []option   { return options(list, "", flags) }
func plurals(flags ...string) []option { return options(list, "s", flags) }
func off(flags ...string) []option     { return options(offByDefault, "", flags) }
func on(flags ...string) []option      { return options(onByDefault, "", flags) }

// A fate is what becomes of an option.
type fate int

const (
	// carried options have a counterpart.
	carried fate = iota
	// needless options set what we always do, or tune something that we do another way.
	needless
	// lacking options have no counterpart, and nobody more gets in without them.
	lacking
	// restricting options have no full counterpart, and may be all that keeps someone out.
	restricting
)

// A row is options that share a fate. The advice is given for each that is set and that the conversion did not use.
type row struct {
	fate    fate
	advice  string
	options []option
}

func newRow(f fate, advice string, options ...[]option) row {
	return row{f, advice, slices.Concat(options...)}
}

// table has every option of oauth2-proxy 7.15. Tests hold it to the program's
// own list, and docs/guides/moving-from-oauth2-proxy.md to it.
var table = []row{
	newRow(carried, "It has no effect beside the other settings.",
		texts("config", "provider", "client-id", "client-secret", "client-secret-file", "oidc-issuer-url", "scope", "azure-tenant",
			"oidc-jwks-url", "login-url", "redeem-url", "profile-url", "validate-url", "prompt", "approval-prompt", "acr-values", "resource",
			"oidc-email-claim", "user-id-claim", "oidc-groups-claim", "authenticated-emails-file",
			"http-address", "https-address", "tls-cert-file", "tls-key-file", "redirect-url", "proxy-prefix",
			"metrics-address", "metrics-secure-address", "metrics-tls-cert-file", "metrics-tls-key-file",
			"cookie-name", "cookie-path", "cookie-samesite", "cookie-expire", "cookie-refresh",
			"session-store-type", "redis-connection-url", "redis-username", "redis-password", "redis-ca-path",
			"redis-sentinel-master-name", "redis-sentinel-password"),
		plurals("upstream", "email-domain", "allowed-group", "skip-auth-route", "oidc-extra-audience", "provider-ca-file", "cookie-domain", "trusted-proxy-ip"),
		lists("skip-auth-regex", "extra-jwt-issuers", "redis-sentinel-connection-urls", "redis-cluster-connection-urls"),
		off("skip-oidc-discovery", "insecure-oidc-allow-unverified-email", "entra-id-federated-token-auth", "skip-jwt-bearer-tokens", "skip-auth-preflight", "reverse-proxy",
			"pass-access-token", "pass-authorization-header", "set-authorization-header", "prefer-email-to-user", "redis-use-sentinel", "redis-use-cluster"),
		on("pass-host-header", "request-logging")),

	newRow(needless, "We have keys of our own, so users sign in once more.", texts("cookie-secret", "cookie-secret-file")),
	newRow(needless, "Every sign-in has PKCE with S256, a nonce, and a cookie of its own that lasts 15 minutes.",
		texts("code-challenge-method", "force-code-challenge-method", "cookie-csrf-expire", "cookie-csrf-per-request-limit", "cookie-csrf-samesite"),
		off("cookie-csrf-per-request", "encode-state"), on("insecure-oidc-skip-nonce")),
	newRow(needless, "A guest's page load goes straight to the provider. Other requests, and bad bearer tokens, get a 401.",
		off("skip-provider-button", "force-json-errors"), plurals("api-route"), on("bearer-token-login-fallback")),
	newRow(needless, "The headers that name the user are always set, and a client's own are always removed.",
		off("set-xauthrequest"), on("pass-user-headers", "pass-basic-auth", "skip-auth-strip-headers")),
	newRow(needless, "The cookie is a short ticket. It is always HttpOnly, and Secure if public_url is https.",
		on("cookie-secure", "cookie-httponly"), off("session-cookie-minimal")),
	newRow(needless, "Streams are flushed at once, and the query is passed on as it came.", texts("flush-interval"), off("allow-query-semicolons")),
	newRow(needless, "The system's CAs are always trusted, beside provider_ca.", off("use-system-trust-store")),
	newRow(needless, "Broken connections to Redis are replaced.", texts("redis-connection-idle-timeout")),
	newRow(needless, `It is a command, and not a setting. To test settings, run "coatcheck doctor".`, off("version", "config-test", "convert-config-to-alpha")),

	newRow(restricting, "The alpha format is not read. Write its providers, upstreams and headers by hand.", texts("alpha-config")),
	newRow(restricting, "Each is carried over only if provider names the same service, and the two for GitHub only if allowed_groups is not set. Otherwise write a require rule, such as group:acme:ops.",
		texts("github-org", "github-team"), plurals("gitlab-group", "keycloak-group")),
	newRow(restricting, "We do not know GitHub's logins or collaborators. Require a team, or user:github:ID with each user's numeric id.",
		plurals("github-user"), texts("github-repo")),
	newRow(restricting, "We do not ask the provider's API for this. List the addresses under allow, or require a group that is in a claim.",
		plurals("google-group", "gitlab-project"), texts("bitbucket-team", "bitbucket-repository")),
	newRow(restricting, "Roles are carried over only if provider is keycloak-oidc. Otherwise write a require rule.", plurals("allowed-role")),
	newRow(restricting, "A single tenant is carried over, and so are several beside allowed_groups. Otherwise set trust_email, list them under trusted_tenants, and allow only their domains.", plurals("entra-id-allowed-tenant")),
	newRow(restricting, "A token's audience is always its aud claim, and its keys are those that the issuer publishes. Check that this admits no other tokens.",
		plurals("oidc-audience-claim", "oidc-public-key-file")),

	newRow(lacking, "There are no passwords. Give these users accounts at the provider, or bearer tokens.",
		texts("htpasswd-file"), plurals("htpasswd-user-group"), on("display-htpasswd-form")),
	newRow(lacking, "No network skips the sign-in. Give those clients bearer tokens, or a public route.", plurals("trusted-ip")),
	newRow(lacking, "The app gets no Basic or signed header. Have it read X-Forwarded-User, and put a shared secret under headers.",
		texts("basic-auth-password", "signature-key"), off("set-basic-auth")),
	newRow(lacking, "After a sign-in or sign-out, users return only to public_url, a host under cookie_domain, or a trusted_origin. Add an origin there if it may also read who is signed in. If your sign-out link leads to the provider's logout page, set logout_at_provider instead.",
		plurals("whitelist-domain")),
	newRow(lacking, "Tokens must name the issuer that is set. If its metadata is elsewhere, set discovery_url.",
		off("insecure-oidc-skip-issuer-verification")),
	newRow(lacking, "Certificates are always checked. Name your CA in provider_ca, or for Redis in the store's ca_file.",
		off("ssl-insecure-skip-verify", "ssl-upstream-insecure-skip-verify", "redis-insecure-skip-tls-verify")),
	newRow(lacking, "These have no setting of their own. By default the code comes in the query: for form_post, set response_mode under auth_params. Claims that the ID token lacks come from userinfo, and the signing algorithms are fixed.",
		texts("auth-request-response-mode"), off("skip-claims-from-profile-url"), plurals("oidc-enabled-signing-alg")),
	newRow(lacking, "A sign-out revokes the tokens. To end the provider's session too, set logout_at_provider.", texts("backend-logout-url")),
	newRow(lacking, "We do not call the admin APIs of Google, GitHub or Microsoft. Rules go by claims, where Entra's groups are ids.",
		texts("google-admin-email", "google-admin-api-user-scope", "google-service-account-json", "google-target-principal",
			"google-use-application-default-credentials", "google-use-organization-id", "github-token", "azure-graph-group-field")),
	newRow(lacking, "There is no preset for login.gov. Use its issuer, with client_key_file.", texts("jwt-key", "jwt-key-file", "pubjwk-url")),
	newRow(lacking, "There is one listener, with TLS 1.2 or later and Go's cipher suites, and one public_url. For more, put a proxy in front.",
		off("force-https", "relative-redirect-url"), texts("tls-min-version"), plurals("tls-cipher-suite")),
	newRow(lacking, "WebSockets are always passed on, connections are reused, and an app has 10 minutes to answer.",
		on("proxy-websockets"), off("disable-keep-alives"), texts("upstream-timeout")),
	newRow(lacking, "A client's address is read only from X-Forwarded-For. Have your proxy set that.", texts("real-client-ip-header")),
	newRow(lacking, "Point probes at /ping, or at /readyz on admin_listen.", texts("ping-path", "ping-user-agent", "ready-path"), off("gcp-healthchecks")),
	newRow(lacking, "Our pages cannot be changed.",
		texts("banner", "footer", "custom-sign-in-logo", "custom-templates-dir", "provider-display-name"), off("show-debug-on-error")),
	newRow(lacking, "The log is JSON on standard error, in one format. Choose how much it says with log_level and access_log.",
		texts("auth-logging-format", "request-logging-format", "standard-logging-format", "request-id-header",
			"logging-filename", "logging-max-age", "logging-max-backups", "logging-max-size"),
		on("auth-logging", "standard-logging", "logging-local-time"),
		off("logging-compress", "errors-to-info-log", "silence-ping-logging")),
	newRow(lacking, "The access log cannot leave out a path, so it stays off. If no path holds a secret, set access_log.", plurals("exclude-logging-path")),
}

func find(match func(option) bool) (option, bool) {
	for _, r := range table {
		if i := slices.IndexFunc(r.options, match); i >= 0 {
			return r.options[i], true
		}
	}
	return option{}, false
}

func byFlag(flag string) (option, bool) { return find(func(o option) bool { return o.flag == flag }) }

func byKey(key string) (option, bool) {
	if key == "google_group" { // the one option with two keys
		key = "google_groups"
	}
	return find(func(o option) bool { return o.key == key })
}

// HasFlag reports whether oauth2-proxy has a flag of this name, less its dashes.
func HasFlag(flag string) bool {
	_, ok := byFlag(flag)
	return ok
}
