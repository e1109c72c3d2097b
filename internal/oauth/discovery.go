package oauth

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"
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
}

// metadata is an OpenID Connect discovery document.
type metadata struct {
	endpoints
	AuthMethods  []string `json:"token_endpoint_auth_methods_supported"`
	Algorithms   []string `json:"id_token_signing_alg_values_supported"`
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
	if !p.IsOIDC() {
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

func (p *Provider) fetchMetadata(ctx context.Context) (*server, error) {
	var s *server
	err := p.call(ctx, request{
		op:     opDiscover,
		method: http.MethodGet,
		url:    cmp.Or(p.config.DiscoveryURL, strings.TrimSuffix(p.stated.Issuer, "/")+"/.well-known/openid-configuration"),
	}, func(r reply) (failure *Error) {
		s, failure = p.readMetadata(r)
		return failure
	})
	if err != nil {
		return nil, err
	}
	p.discovered.CompareAndSwap(nil, s)
	return p.discovered.Load(), nil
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

func (p *Provider) readMetadata(r reply) (*server, *Error) {
	if failure := r.outage(); failure != nil {
		return nil, failure
	}
	var m metadata
	if !r.ok() || json.Unmarshal(r.body, &m) != nil || m.Issuer == "" || m.Keys == "" {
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
	return &server{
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
