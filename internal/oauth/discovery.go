package oauth

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
)

// discoveryPause is how long a failed discovery is the answer for all who need one.
const discoveryPause = 2 * time.Second

// A server is the stated endpoints, completed by discovery.
type server struct {
	endpoints
	namesItself     bool // in each callback, as RFC 9207 has it
	algorithms      []string
	keys            *keySet
	reportsAuthTime bool
	requiresPush    bool
	offersOffline   bool // it lists the scope offline_access
	onlyOAuth       bool // it has no OpenID Connect
}

// metadata is an OpenID Connect discovery document, or that of RFC 8414.
type metadata struct {
	endpoints
	AuthMethods  []string `json:"token_endpoint_auth_methods_supported"`
	Algorithms   []string `json:"id_token_signing_alg_values_supported"`
	Scopes       []string `json:"scopes_supported"`
	Claims       []string `json:"claims_supported"`
	RequiresPush bool     `json:"require_pushed_authorization_requests"`
	NamesItself  bool     `json:"authorization_response_iss_parameter_supported"`
}

// Discover fetches the provider's OpenID Connect metadata, unless it is already
// known or there is no issuer. Other methods do so when they need to; call it
// to find a wrong issuer at start-up. Each call asks anew.
//
// A reply with no metadata may mean a wrong issuer, or a maintenance page. Here
// it is "misconfigured", and wraps the "bad_reply" that other methods return.
func (p *Provider) Discover(ctx context.Context) error {
	if !p.IsOIDC() || p.discovered.Load() != nil {
		return nil
	}
	_, err := p.fetchMetadata(ctx)
	if cause, ok := errors.AsType[*Error](err); ok && cause.Reason == reasonBadReply {
		return p.fail(ctx, opDiscover, &Error{Reason: reasonMisconfigured, detail: cause.detail, cause: cause})
	}
	return err
}

// server returns all that is known of the server. Until discovery first
// succeeds, its callers share one fetch, and for a short time its failure.
func (p *Provider) server(ctx context.Context) (*server, error) {
	if p.stated.Issuer == "" {
		return &server{endpoints: p.stated}, nil
	}
	if s := p.discovered.Load(); s != nil {
		return s, nil
	}
	f := p.discovery.join(ctx, discoveryPause, p.fetchMetadata)
	if failure := p.discovery.wait(ctx, f.done); failure != nil {
		return nil, p.fail(ctx, opDiscover, failure)
	}
	return f.value, f.err
}

// needsNoDiscovery reports whether the settings give all that we must know of an issuer.
func (p *Provider) needsNoDiscovery() bool {
	c := p.config
	if c.Issuer == "" || c.KeysURL == "" || c.DiscoveryURL != "" {
		return false
	}
	onlyVerifies := c.ClientID == ""
	hasFlow := c.AuthURL != "" && c.TokenURL != ""
	return onlyVerifies || hasFlow
}

// skipDiscovery takes the stated endpoints for all that there is.
func (p *Provider) skipDiscovery() error {
	if p.config.PushRequests && p.stated.Push == "" {
		return errors.New("with no discovery, pushed requests need their endpoint: set push_url")
	}
	p.discovered.Store(&server{endpoints: p.stated, algorithms: publicKeyAlgorithms(), keys: &keySet{provider: p, url: p.stated.Keys}})
	return nil
}

// publicKeyAlgorithms are those that we accept where no metadata narrows them.
func publicKeyAlgorithms() []string {
	return []string{"RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA"}
}

// fetchMetadata asks for OpenID Connect's document, and if the server has none, for that of RFC 8414.
func (p *Provider) fetchMetadata(ctx context.Context) (*server, error) {
	address := cmp.Or(p.config.DiscoveryURL, strings.TrimSuffix(p.stated.Issuer, "/")+"/.well-known/openid-configuration")
	// Bearer tokens are checked as ID tokens are, and a preset's issuer is known to have those.
	mayBeOAuth := !p.AcceptsBearers() && p.config.Preset == ""
	s, err := p.fetchDocument(ctx, address, mayBeOAuth && strings.Contains(address, oauthMetadataPath))
	if mayBeOAuth && p.config.DiscoveryURL == "" && hasNoDocument(err) {
		other, otherErr := p.fetchDocument(ctx, oauthMetadataURL(p.stated.Issuer), true)
		if !hasNoDocument(otherErr) {
			s, err = other, otherErr
		}
	}
	if err != nil {
		return nil, err
	}
	p.discovered.CompareAndSwap(nil, s)
	return p.discovered.Load(), nil
}

func hasNoDocument(err error) bool {
	failure, ok := errors.AsType[*Error](err)
	return ok && failure.Reason == reasonBadReply
}

const oauthMetadataPath = "/.well-known/oauth-authorization-server"

// oauthMetadataURL puts the well-known path between the issuer's host and its own path (RFC 8414, section 3.1).
func oauthMetadataURL(issuer string) string {
	u, _ := url.Parse(issuer) // New has checked it
	return u.Scheme + "://" + u.Host + oauthMetadataPath + strings.TrimSuffix(u.EscapedPath(), "/")
}

func (p *Provider) fetchDocument(ctx context.Context, address string, isOAuth bool) (s *server, err error) {
	err = p.call(ctx, request{op: opDiscover, method: http.MethodGet, url: address}, func(r reply) (failure *Error) {
		s, failure = p.readMetadata(r, isOAuth)
		return failure
	})
	return s, err
}

// endpointsWith skips discovery when stated, the endpoint that the caller
// needs, is known along with the credential style.
func (p *Provider) endpointsWith(ctx context.Context, stated string) (endpoints, error) {
	if stated != "" && p.stated.style != "" {
		return p.stated, nil
	}
	s, err := p.server(ctx)
	if err != nil {
		return endpoints{}, err
	}
	return s.endpoints, nil
}

// readMetadata reads a document, which with isOAuth is that of RFC 8414 and needs no keys.
func (p *Provider) readMetadata(r reply, isOAuth bool) (*server, *Error) {
	if failure := r.outage(); failure != nil {
		return nil, failure
	}
	var m metadata
	isDocument := r.ok() && json.Unmarshal(r.body, &m) == nil && m.Issuer != ""
	hasKeys := cmp.Or(p.stated.Keys, m.Keys) != ""
	lacksKeys := !hasKeys && !isOAuth
	if !isDocument || lacksKeys {
		return nil, badReply(fmt.Sprintf("%s has no OpenID Connect metadata (HTTP %d): check the issuer", p.stated.Issuer, r.status))
	}
	if !p.preset.acceptsIssuer(p.stated.Issuer, m.Issuer) {
		return nil, misconfigured(fmt.Sprintf("the server at %s calls itself %.200q: set the issuer to that", p.stated.Issuer, m.Issuer))
	}
	if slices.Contains(m.AuthMethods, "client_secret_post") && !slices.Contains(m.AuthMethods, "client_secret_basic") {
		m.style = styleBody
	}
	e := p.stated.or(m.endpoints)
	e.Issuer = m.Issuer                           // as tokens will spell it
	if e.Token == "" && p.config.ClientID != "" { // an issuer of bearer tokens alone may have none
		return nil, misconfigured("its metadata has no token endpoint: set the token URL")
	}
	if err := e.check(); err != nil {
		return nil, misconfigured("in its metadata, " + err.Error())
	}
	signsIDTokens := hasKeys && len(m.Algorithms) > 0
	return &server{
		onlyOAuth:       isOAuth && !signsIDTokens,
		offersOffline:   slices.Contains(m.Scopes, oidc.ScopeOfflineAccess),
		endpoints:       e,
		namesItself:     m.NamesItself,
		algorithms:      slices.DeleteFunc(m.Algorithms, needsNoPrivateKey),
		keys:            &keySet{provider: p, url: e.Keys},
		requiresPush:    m.RequiresPush,
		reportsAuthTime: slices.Contains(m.Claims, "auth_time") && !p.google,
	}, nil
}

func (p preset) acceptsIssuer(stated, discovered string) bool {
	if p.tenantsAt != "" {
		return sameOrigin(stated, discovered)
	}
	return strings.TrimSuffix(stated, "/") == strings.TrimSuffix(discovered, "/")
}

func needsNoPrivateKey(algorithm string) bool {
	return algorithm == "none" || strings.HasPrefix(algorithm, "HS")
}
