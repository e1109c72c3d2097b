package config

import (
	"cmp"
	"log/slog"
	"maps"
	"net"
	"net/netip"
	"net/url"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/coatcheck/coatcheck/internal/web/origin"
	"github.com/coatcheck/coatcheck/secret"
)

// OAuth2Proxy is the one value of Compat.
const OAuth2Proxy = "oauth2-proxy"

// check tidies the settings, and refuses those that no command could use.
// What a library checks for itself is left to it.
func (s *Settings) check() error {
	s.Compat, s.CookieSameSite = strings.ToLower(s.Compat), strings.ToLower(s.CookieSameSite)
	s.CookieName = strings.TrimPrefix(strings.TrimPrefix(cmp.Or(s.CookieName, "session"), "__Host-"), "__Secure-")
	s.CookieDomain = strings.ToLower(strings.TrimPrefix(s.CookieDomain, "."))
	if s.Compat == OAuth2Proxy {
		s.Prefix = cmp.Or(s.Prefix, "/oauth2")
	}
	s.Prefix = path.Clean("/" + cmp.Or(s.Prefix, "/auth"))
	s.PlaceData()

	const longest = Duration(400 * 24 * time.Hour)
	_, levelErr := s.Level()
	_, proxiesErr := s.Proxies()
	for _, c := range []struct {
		bad          bool
		name, advice string
	}{
		{!isAddress(s.Listen), "listen", "must be like 127.0.0.1:4180"},
		{s.AdminListen != "" && !isAddress(s.AdminListen) && s.AdminSocket() == "", "admin-listen", "must be like 127.0.0.1:4181 or unix:/run/coatcheck/api.sock"},
		{s.AdminTLSCert != "" && s.AdminTLSKey == "", "admin-tls-cert", "needs --admin-tls-key too"},
		{s.AdminTLSKey != "" && s.AdminTLSCert == "", "admin-tls-key", "needs --admin-tls-cert too"},
		{s.PublicURL != "" && !isOrigin(s.PublicURL), "public-url", "must be like https://app.example.com, with no path"},
		{s.Upstream != "" && !isUpstream(s.Upstream), "upstream", "must be like http://127.0.0.1:3000, with no query or password"},
		{s.Prefix == "/" || strings.ContainsAny(s.Prefix, "{}?#%* "), "prefix", "must be a path like /auth"},
		{s.TLSCert != "" && s.TLSKey == "", "tls-cert", "needs --tls-key too"},
		{s.TLSKey != "" && s.TLSCert == "", "tls-key", "needs --tls-cert too"},
		{proxiesErr != nil, "trusted-proxy", "must be an address or a network, like 10.0.0.0/8"},
		{slices.ContainsFunc(s.TrustedOrigins, func(o string) bool { return !isOrigin(o) && !isAppOrigin(o) }), "trusted-origin", "must be like https://shop.example.com"},
		{slices.ContainsFunc(s.TrustedOrigins, func(o string) bool { return strings.Contains(o, "*") }), "trusted-origin", "takes no wildcard: name each origin"},
		{s.Compat != "" && s.Compat != OAuth2Proxy, "compat", "must be oauth2-proxy"},
		{levelErr != nil, "log-level", "must be debug, info, warn or error"},
		{slices.ContainsFunc(s.AuthParams, isNoPair), "auth-param", "each must be like prompt=consent"},
		{!slices.Contains([]string{"lax", "strict", "none"}, s.CookieSameSite), "cookie-same-site", "must be lax, strict or none"},
		{len(s.BearerAudiences) > 0 && s.Issuer == "", "bearer-audience", "needs --issuer too"},
		{s.CookiePath != "" && !strings.HasPrefix(s.CookiePath, "/"), "cookie-path", "must start with a slash"},
		{s.IdleTimeout > longest, "idle-timeout", "must be at most 400d"},
		{s.MaxLifetime > longest, "max-lifetime", "must be at most 400d"},
		{s.MaxSessions < 0, "max-sessions", "must not be negative"},
		{s.RollingThreshold < 0 || s.RollingThreshold > 100, "rolling-threshold", "must be from 0 to 100"},
		{s.RefreshAttempts < 1 || s.RefreshAttempts > 10, "refresh-attempts", "must be from 1 to 10"},
		{s.KMSCache > Duration(time.Minute), "kms-cache", "must be at most 60s"},
		{s.KMSAcceptOnly && s.KMSStrictKey == "", "kms-accept-only", "needs --kms-strict-key"},
	} {
		if c.bad {
			return s.Errorf(c.name, "%s", c.advice)
		}
	}
	return cmp.Or(s.gatherProviders(), s.checkTenants(), s.checkRoutes(), s.checkMCP(), s.checkAdminTokens(), s.checkPasses())
}

// PlaceData fills in the store and the data folder, each from the other.
func (s *Settings) PlaceData() {
	if file, ok := s.SQLiteFile(); ok {
		s.DataDir = cmp.Or(s.DataDir, filepath.Dir(file))
	}
	s.DataDir = cmp.Or(s.DataDir, "coatcheck-data")
	s.Store = cmp.Or(s.Store, "sqlite:"+filepath.Join(s.DataDir, "coatcheck.db"))
}

// SQLiteFile returns the embedded store's file, if that is the store.
func (s *Settings) SQLiteFile() (string, bool) {
	scheme, file, _ := strings.Cut(s.Store, ":")
	return strings.TrimPrefix(file, "//"), strings.EqualFold(scheme, "sqlite")
}

// AdminSocket returns the path of the private listener's Unix socket, or "".
func (s *Settings) AdminSocket() string {
	scheme, file, _ := strings.Cut(s.AdminListen, ":")
	if !strings.EqualFold(scheme, "unix") {
		return ""
	}
	return strings.TrimPrefix(file, "//")
}

// InMemory reports whether the store lasts only as long as the process.
func (s *Settings) InMemory() bool { return strings.HasPrefix(strings.ToLower(s.Store), "memory:") }

// Level returns the log level.
func (s *Settings) Level() (level slog.Level, err error) {
	err = level.UnmarshalText([]byte(strings.TrimSuffix(strings.ToLower(s.LogLevel), "ing")))
	return level, err
}

// Proxies returns the trusted proxies' networks.
func (s *Settings) Proxies() (networks []netip.Prefix, err error) {
	for _, text := range s.TrustedProxies {
		network, err := netip.ParsePrefix(text)
		if a, e := netip.ParseAddr(text); e == nil {
			network, err = netip.PrefixFrom(a.Unmap(), a.Unmap().BitLen()), nil
		}
		if err != nil {
			return nil, err
		}
		networks = append(networks, network)
	}
	return networks, nil
}

func isNoPair(text string) bool { return strings.Index(text, "=") < 1 }

func isAddress(text string) bool {
	_, port, err := net.SplitHostPort(text)
	if err == nil {
		_, err = netip.ParseAddrPort("0.0.0.0:" + port)
	}
	return err == nil
}

// StaticStatus returns the status with which an upstream like static://200 answers, or 0.
func StaticStatus(upstream string) int {
	text, ok := strings.CutPrefix(strings.ToLower(upstream), "static://")
	status, err := strconv.Atoi(strings.TrimSuffix(text, "/"))
	if !ok || err != nil || status < 200 || status > 599 {
		return 0
	}
	return status
}

func isUpstream(text string) bool {
	if rest, ok := strings.CutPrefix(strings.ToLower(text), "h2c://"); ok {
		text = "http://" + rest
	}
	return isWebAddress(text) || StaticStatus(text) != 0
}

func isWebAddress(text string) bool {
	u, err := url.Parse(text)
	return err == nil && origin.IsWeb(u) && u.RawQuery == "" && u.Fragment == ""
}

func isOrigin(text string) bool {
	u, err := url.Parse(text)
	return err == nil && isWebAddress(text) && u.RequestURI() == "/"
}

// isAppOrigin reports whether text is the origin of an editor's or an extension's own pages, such as vscode-file://vscode-app.
func isAppOrigin(text string) bool {
	u, err := url.Parse(text)
	if err != nil || slices.Contains([]string{"http", "https", "ws", "wss", "ftp", "file", "data", "javascript"}, u.Scheme) {
		return false
	}
	return u.Scheme != "" && u.Hostname() != "" && strings.EqualFold(strings.TrimSuffix(text, "/"), u.Scheme+"://"+u.Host)
}

// flagProvider is the name of the provider that the flags describe.
const flagProvider = "oidc"

// gatherProviders adds the provider of the flags to those of the file.
func (s *Settings) gatherProviders() error {
	for _, name := range slices.Sorted(maps.Keys(s.Providers)) {
		if slices.ContainsFunc(s.Providers[name].AuthParams, isNoPair) {
			return s.Errorf("providers", "%s: auth_params must be like {prompt: consent}", quoteKey(name))
		}
		if err := s.Providers[name].checkKind(); err != nil {
			return s.Errorf("providers", "%s: %w", quoteKey(name), err)
		}
	}
	if s.Issuer == "" && s.TokenURL == "" {
		if s.sources["client-id"] == "--client-id" {
			return s.Errorf("client-id", "needs --issuer too")
		}
		return nil
	}
	if _, taken := s.Providers[flagProvider]; taken {
		return s.Errorf("providers", "the name %s is taken by the provider of --issuer: rename the entry", flagProvider)
	}
	if s.ClientID == "" {
		return s.Errorf("client-id", "is needed with an issuer or a token URL")
	}
	if s.Providers == nil {
		s.Providers = map[string]Provider{}
	}
	title := s.ProviderTitle
	if u, err := url.Parse(s.Issuer); err == nil {
		title = cmp.Or(title, u.Hostname()) // nobody chose its name
	}
	s.Providers[flagProvider] = Provider{
		Title: title, Issuer: s.Issuer, TokenURL: s.TokenURL, ClientID: s.ClientID, ClientSecret: s.ClientSecret,
		Scopes: s.Scopes, AuthParams: s.AuthParams, GroupsClaim: s.GroupsClaim, EmailClaim: s.EmailClaim,
		AuthURL: s.AuthURL, KeysURL: s.KeysURL, ProfileURL: s.ProfileURL, RevokeURL: s.RevokeURL, LogoutURL: s.LogoutURL, PushURL: s.PushURL,
		DiscoveryURL: s.DiscoveryURL, PushRequests: s.PushRequests,
		ClientKeyAudience: s.ClientKeyAudience, InsecureSkipPKCE: s.InsecureSkipPKCE,
		ClientKey: s.ClientKey, ClientKeyID: s.ClientKeyID, ClientAssertionFile: s.ClientAssertionFile,
		SignIn: s.Issuer != "", TrustEmail: s.TrustEmail, AssumeVerified: s.AssumeVerified, BearerAudiences: s.BearerAudiences,
	}
	return nil
}

// ProviderErrorf is [Settings.Errorf] for one provider.
func (s *Settings) ProviderErrorf(name string, err error) error {
	switch {
	case name == flagProvider && s.Issuer != "":
		return s.Errorf("issuer", "%w", err)
	case name == flagProvider && s.TokenURL != "":
		return s.Errorf("token-url", "%w", err)
	default:
		return s.Errorf("providers", "%w", err)
	}
}

// ProvidersInOrder returns their names as pages list them: that of the flags, and then the file's in its order.
func (s *Settings) ProvidersInOrder() []string {
	names := slices.Sorted(maps.Keys(s.Providers))
	slices.SortStableFunc(names, func(a, b string) int { return slices.Index(s.providerOrder, a) - slices.Index(s.providerOrder, b) })
	return names
}

// SignIns returns the names of the providers that users sign in with.
func (s *Settings) SignIns() []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(s.Providers)), func(name string) bool { return !s.Providers[name].SignIn })
}

// minAdminToken is in characters. Nothing limits how often an admin token is guessed.
const minAdminToken = 16

func isGuessable(token secret.String) bool {
	return utf8.RuneCountInString(token.Reveal()) < minAdminToken
}

func (s *Settings) checkAdminTokens() error {
	for i, t := range s.AdminTokens {
		unknown := slices.IndexFunc(t.Providers, func(name string) bool {
			_, known := s.Providers[name]
			return !known && name != "*"
		})
		switch {
		case t.Name == "" || t.Token == "":
			return s.Errorf("admin-tokens", "entry %d needs a name and a token", i+1)
		case len(t.Providers)+len(t.Passes) == 0 && !t.Sessions && !t.AppSessions:
			return s.Errorf("admin-tokens", "%q may do nothing: give it providers, sessions, app_sessions or passes", t.Name)
		case t.App != "" && !t.AppSessions:
			return s.Errorf("admin-tokens", "%q names an app, and may not use its sessions: add app_sessions: true", t.Name)
		case unknown >= 0:
			return s.Errorf("admin-tokens", "%q names %q, which is not under providers", t.Name, t.Providers[unknown])
		case t.Token == s.AdminToken || slices.ContainsFunc(s.AdminTokens[:i], func(e AdminToken) bool { return e.Token == t.Token }):
			return s.Errorf("admin-tokens", "%q has the same token as another", t.Name)
		case isGuessable(t.Token):
			return s.Errorf("admin-tokens", "%q needs a token of %d characters or more: make one with coatcheck keys new", t.Name, minAdminToken)
		}
	}
	if s.AdminToken != "" && isGuessable(s.AdminToken) {
		return s.Errorf("admin-token", "needs %d characters or more, as in COATCHECK_ADMIN_TOKEN=$(coatcheck keys new)", minAdminToken)
	}
	return nil
}

// AppName returns the app whose sessions the token uses.
func (t AdminToken) AppName() string { return cmp.Or(t.App, t.Name) }

// Apps returns the names of the apps that keep sessions here, sorted.
func Apps(tokens []AdminToken) (names []string) {
	for _, t := range tokens {
		if t.AppSessions {
			names = append(names, t.AppName())
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// AllAdminTokens returns the limited tokens, and the one that may do everything.
func (s *Settings) AllAdminTokens() []AdminToken {
	if s.AdminToken == "" {
		return s.AdminTokens
	}
	return append(slices.Clip(s.AdminTokens), AdminToken{Name: "admin", Token: s.AdminToken, Providers: []string{"*"}, Passes: []string{"*"}, Sessions: true, AppSessions: true})
}
