// Package oauth is our client of one OAuth 2.0 or OpenID Connect server: it makes the calls, and says
// what the answers mean. Each provider's habits are here, most of them in presets.go.
//
// Package provider is its public front, and states the rules that every method keeps.
package oauth

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/oauth/calllimit"
	"github.com/coatcheck/coatcheck/secret"
)

// Config is package provider's, which documents it.
type Config struct {
	Name, Title                              string
	Preset                                   string
	URL                                      string
	Issuer                                   string
	DiscoveryURL                             string
	AuthURL, TokenURL, RevokeURL, ProfileURL string
	KeysURL, LogoutURL, PushURL              string
	ClientID                                 string
	ClientSecret                             secret.String
	ClientKey                                secret.String
	ClientKeyID                              string
	ClientKeyAudience                        string
	ClientAssertion                          func(context.Context) (secret.String, error)
	AuthStyle                                string
	Scopes                                   []string
	OptionalScopes                           []string
	AuthParams                               map[string]string
	PushRequests                             bool
	InsecureSkipPKCE                         bool
	Extra                                    []string
	EmailClaim                               string
	AssumeVerified                           bool
	GroupsClaim                              string
	HTTPClient                               *http.Client
	Events                                   event.Handler
}

// Extras are the settings that only the binary has.
type Extras struct {
	// BearerAudiences are those for which [Provider.VerifyBearer] accepts a JWT.
	// For that alone, a provider needs an issuer and no client.
	BearerAudiences []string
	// KeycloakRoles counts the roles in an access token among the groups.
	KeycloakRoles bool
	// TakesKeys marks a service that speaks no OAuth: its users paste a key, and Instructions say where they find one.
	TakesKeys    bool
	Instructions string
}

// A Provider is a client of one OAuth server. It is safe for concurrent use.
type Provider struct {
	config Config
	preset preset
	// stated is what the settings and the preset say. It never changes.
	stated endpoints
	google bool
	// signer is nil unless there is a client key.
	signer jose.Signer
	// discovered is nil until discovery first succeeds, then never changes.
	discovered atomic.Pointer[server]
	discovery  sharedDocument[*server]

	offline offlineMemory

	extras Extras
	calls  calllimit.Gate
	health health
}

// New checks config and returns its provider. It makes no network call.
// URLs must be https, except on loopback.
func New(config Config, extras Extras) (*Provider, error) {
	if !validName(config.Name) {
		return nil, fmt.Errorf("provider name %q: use only letters, digits, '-', '_' and '.', such as \"work\"", config.Name)
	}
	config.Scopes = slices.Clone(config.Scopes)
	config.Extra = slices.Clone(config.Extra)
	config.AuthParams = maps.Clone(config.AuthParams)
	config.OptionalScopes = splitScopes(config.OptionalScopes)
	config.EmailClaim = cmp.Or(config.EmailClaim, "email")
	config.HTTPClient = cmp.Or(config.HTTPClient, http.DefaultClient)

	p := &Provider{config: config, extras: extras, google: namesGoogle(config)}
	if err := p.configure(); err != nil {
		return nil, fmt.Errorf("provider %s: %w", config.Name, err)
	}
	return p, nil
}

func (p *Provider) configure() (err error) {
	if p.TakesKeys() {
		return nil // we never call it
	}
	p.preset, err = findPreset(cmp.Or(p.config.Preset, presetByIssuer(p.config.Issuer)))
	if err != nil {
		return err
	}
	p.stated, err = statedEndpoints(p.config, p.preset)
	if err != nil {
		return err
	}
	p.config.GroupsClaim = cmp.Or(p.config.GroupsClaim, p.preset.groupsClaim, "groups")
	p.signer, err = newSigner(p.config)
	if err != nil {
		return err
	}
	if err := cmp.Or(p.settleAudience(), checkExtraNames(p.config.Extra)); err != nil {
		return err
	}
	if p.config.InsecureSkipPKCE && p.isPublicClient() {
		return errors.New("insecure_skip_pkce needs a client secret or key: without PKCE, nothing else guards a code")
	}
	if p.config.PushRequests && !p.IsOIDC() {
		return errors.New("pushed requests need an issuer, whose metadata says where they go")
	}
	if len(p.extras.BearerAudiences) > 0 && !p.IsOIDC() {
		return errors.New("bearer audiences need an issuer, whose metadata says where its keys are")
	}
	if slices.Contains(p.extras.BearerAudiences, "") {
		return errors.New("a bearer audience is empty")
	}
	if p.config.ClientID == "" && len(p.extras.BearerAudiences) == 0 {
		return errors.New("the client id is missing: the provider shows it where the app is registered")
	}
	for name := range p.config.AuthParams {
		if isFlowParam(name) {
			return fmt.Errorf("the authorization parameter %q is set for each sign-in: remove it", name)
		}
	}
	if p.needsNoDiscovery() {
		return p.skipDiscovery()
	}
	return nil
}

func validName(name string) bool {
	const allowed = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_."
	// Dots alone would not survive as a segment of a URL's path.
	return strings.Trim(name, allowed) == "" && strings.Trim(name, ".") != ""
}

// Calls bounds the refreshes of all that share the provider.
func (p *Provider) Calls() *calllimit.Gate { return &p.calls }

// AcceptsBearers reports whether it has audiences for [Provider.VerifyBearer].
func (p *Provider) AcceptsBearers() bool { return len(p.extras.BearerAudiences) > 0 }

// TakesKeys reports whether a connection to it is a key that its user has pasted.
func (p *Provider) TakesKeys() bool { return p.extras.TakesKeys }

// Instructions tell a user where to find a key.
func (p *Provider) Instructions() string { return p.extras.Instructions }

// Name returns the configured name.
func (p *Provider) Name() string { return p.config.Name }

// Title returns what pages call the provider.
func (p *Provider) Title() string {
	return cmp.Or(p.config.Title, PresetTitle(p.config.Preset), p.config.Name)
}

// CanSignIn reports whether the provider can say who a user is, through OpenID
// Connect or a profile endpoint.
func (p *Provider) CanSignIn() bool { return p.IsOIDC() || p.stated.Profile != "" }

// RevokeEndsAll reports whether revoking one of a user's tokens ends those on
// their other devices too.
func (p *Provider) RevokeEndsAll() bool { return p.preset.revokeEndsAll || p.google }

// IdleLifetime returns how long an unused refresh token lives, by the preset's
// shortest default. It is zero if that is unknown, or if use adds no time.
func (p *Provider) IdleLifetime() time.Duration { return p.preset.idleLifetime }

// OfflineHint says which setting would get a refresh token.
func (p *Provider) OfflineHint() string {
	return cmp.Or(p.preset.offlineHint,
		"add the scope offline_access; some providers also need the authorization parameter prompt=consent")
}

// IsOIDC reports whether the provider speaks OpenID Connect. One with an issuer
// is taken to, until discovery finds that it has only OAuth metadata.
func (p *Provider) IsOIDC() bool {
	if s := p.discovered.Load(); s != nil {
		return !s.onlyOAuth
	}
	return p.stated.Issuer != ""
}

// CheckSignIn fails if the provider cannot say who a user is. Only discovery shows that of an issuer.
func (p *Provider) CheckSignIn() error {
	if p.CanSignIn() {
		return nil
	}
	return &Error{
		Reason: reasonMisconfigured, provider: p.Name(), op: opDiscover,
		detail: "it has OAuth metadata but no OpenID Connect, so it cannot say who a user is: set its profile URL, or use it only for connections",
	}
}

// Format prints the provider's name, and no secret.
func (p *Provider) Format(f fmt.State, _ rune) { fmt.Fprint(f, "provider ", p.Name()) }
