package serve

import (
	"crypto/tls"
	"crypto/x509"
	"maps"
	"net"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/oauth"
)

func baseTransport() *http.Transport {
	return &http.Transport{
		Proxy:                 http.ProxyFromEnvironment,
		DialContext:           (&net.Dialer{Timeout: 10 * time.Second}).DialContext,
		TLSHandshakeTimeout:   10 * time.Second,
		ExpectContinueTimeout: time.Second,
		// Long enough for a long poll or a slow report. Calls to providers end far sooner.
		ResponseHeaderTimeout: 10 * time.Minute,
		ForceAttemptHTTP2:     true,
		// With the default of two, a busy proxy opens a connection for most requests.
		MaxIdleConnsPerHost: 512,
		IdleConnTimeout:     90 * time.Second,
		DisableCompression:  true,
	}
}

// NewTransport returns the transport for providers and upstreams. It knows the scheme h2c too.
func NewTransport(s *config.Settings) (*http.Transport, error) {
	t := baseTransport()
	t.RegisterProtocol("h2c", newH2CTransport(t))
	if s.ProviderCA == "" {
		return t, nil
	}
	pem, err := config.ReadText(s.ProviderCA)
	if err != nil {
		return nil, s.Errorf("provider-ca", "%w", err)
	}
	roots, err := x509.SystemCertPool()
	if err != nil {
		roots = x509.NewCertPool()
	}
	if !roots.AppendCertsFromPEM([]byte(pem)) {
		return nil, s.Errorf("provider-ca", "%s holds no PEM certificate", s.ProviderCA)
	}
	t.TLSClientConfig = &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12}
	return t, nil
}

// titleOf tells apart two entries that have one preset and no title.
func titleOf(s *config.Settings, name string) string {
	p := s.Providers[name]
	for otherName, other := range s.Providers {
		looksAlike := otherName != name && other.Title == "" && strings.EqualFold(other.Preset, p.Preset)
		if looksAlike && p.Title == "" && p.Preset != "" {
			return oauth.PresetTitle(p.Preset) + " (" + name + ")"
		}
	}
	return p.Title
}

// NewProviders returns the configured providers, by name.
func NewProviders(s *config.Settings, transport http.RoundTripper, events event.Handler) (map[string]*oauth.Provider, error) {
	providers := map[string]*oauth.Provider{}
	for _, name := range slices.Sorted(maps.Keys(s.Providers)) {
		p := s.Providers[name]
		params := map[string]string{}
		for _, param := range p.AuthParams {
			k, v, ok := strings.Cut(param, "=")
			if !ok || k == "" {
				return nil, s.Errorf("auth-param", "each must be like prompt=consent")
			}
			params[k] = v
		}
		assertion, err := assertionFrom(p.ClientAssertionFile)
		if err != nil {
			return nil, s.ProviderErrorf(name, err)
		}
		if strings.EqualFold(p.Preset, "github") && p.SignIn && len(p.Scopes) == 0 {
			p.Scopes = []string{"read:user", "user:email", "read:org"} // the last brings the groups
		}
		c := oauth.Config{
			Name: name, Title: titleOf(s, name), Preset: p.Preset, URL: p.URL, Issuer: p.Issuer,
			AuthURL: p.AuthURL, TokenURL: p.TokenURL, RevokeURL: p.RevokeURL, ProfileURL: p.ProfileURL,
			KeysURL: p.KeysURL, LogoutURL: p.LogoutURL, PushURL: p.PushURL,
			ClientID: p.ClientID, ClientSecret: p.ClientSecret, AuthStyle: strings.ToLower(p.AuthStyle),
			Scopes: strings.Fields(strings.Join(p.Scopes, " ")), AuthParams: params, GroupsClaim: p.GroupsClaim,
			ClientKeyAudience: p.ClientKeyAudience, InsecureSkipPKCE: p.InsecureSkipPKCE, Extra: p.Extra,
			ClientKey: p.ClientKey, ClientKeyID: p.ClientKeyID, ClientAssertion: assertion, PushRequests: p.PushRequests,
			DiscoveryURL: p.DiscoveryURL, EmailClaim: p.EmailClaim, AssumeVerified: p.AssumeVerified, OptionalScopes: p.OptionalScopes,
			HTTPClient: &http.Client{Transport: transport}, Events: events,
		}
		providers[name], err = oauth.New(c, oauth.Extras{
			BearerAudiences: p.BearerAudiences, KeycloakRoles: p.KeycloakRoles, TakesKeys: p.TakesKeys(), Instructions: p.Instructions,
		})
		if err != nil {
			return nil, s.ProviderErrorf(name, err)
		}
	}
	return providers, nil
}
