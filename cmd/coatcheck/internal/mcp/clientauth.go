package mcp

import (
	"cmp"
	"context"
	"encoding/json"
	"net/http"
	"net/url"
	"slices"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/internal/oauth"
)

// A caller is the client that a request to the token or revocation endpoint is from.
type caller struct {
	id string
	// proven is whether it has shown a secret or a signature, and not just its id.
	proven bool
	// settings are those that its session must still meet.
	settings *config.MCP
}

// identify returns who calls. It fetches nothing for a client that signs nothing,
// so such a client can refresh while its document's host is down.
func (s *Server) identify(r *http.Request, form url.Values) (caller, error) {
	id, secret := form.Get("client_id"), form.Get("client_secret")
	if user, password, ok := r.BasicAuth(); ok {
		user, _ = url.QueryUnescape(user) // a malformed one is missing
		if id != "" && id != user {
			return caller{}, refuse(invalidClient, "the form and the Authorization header name different clients")
		}
		id, secret = user, password // our secrets have nothing to escape
	}
	if assertion := form.Get("client_assertion"); assertion != "" {
		return s.identifyBySignature(r.Context(), id, assertion)
	}
	if err := s.checkAccepted(id); err != nil || isDocumentID(id) {
		return caller{id: id, settings: &s.config.Settings}, err
	}
	registered, err := parseRegistration(id)
	if err != nil {
		return caller{}, err
	}
	if registered.hasSecret() && !registered.isSecret(secret) {
		return caller{}, refuse(invalidClient, "the client_secret is missing or wrong")
	}
	return caller{id, registered.hasSecret(), &s.config.Settings}, nil
}

// checkHolds refuses a caller that is not the client whose session it has named.
func (c caller) checkHolds(holder holder) error {
	switch {
	case c.id != holder.ID:
		return refuse(invalidGrant, "this was issued to another client")
	case holder.Confidential && !c.proven:
		return refuse(invalidClient, "this client must send a client_assertion, as its metadata document says")
	case !stillAccepts(c.settings, holder):
		return refuse(invalidGrant, "this site's mcp settings no longer accept this client")
	}
	return nil
}

var assertionAlgorithms = []jose.SignatureAlgorithm{
	jose.RS256, jose.RS384, jose.RS512, jose.PS256, jose.PS384, jose.PS512, jose.ES256, jose.ES384, jose.ES512, jose.EdDSA,
}

const (
	longestAssertion = time.Hour
	// newKeysAfter is how soon a client's keys are fetched again, for a signature that none of them made.
	newKeysAfter = 10 * time.Second
)

var errBadAssertion = refuse(invalidClient,
	"the client_assertion must be a JWT for this issuer that expires within an hour, signed by a key in the client's metadata document")

// identifyBySignature is private_key_jwt (RFC 7523). The id may be "": the assertion has it too.
func (s *Server) identifyBySignature(ctx context.Context, id, assertion string) (caller, error) {
	var claims jwt.Claims
	signed, err := jwt.ParseSigned(assertion, assertionAlgorithms)
	if err != nil || signed.UnsafeClaimsWithoutVerification(&claims) != nil {
		return caller{}, errBadAssertion
	}
	id, now := cmp.Or(id, claims.Subject), s.engine.Clock().Now()
	expected := jwt.Expected{Issuer: id, Subject: id, AnyAudience: jwt.Audience{s.issuer, s.issuer + "/", s.url("token"), s.url("revoke")}, Time: now}
	if !isDocumentID(id) || claims.Validate(expected) != nil || claims.Expiry == nil || claims.Expiry.Time().After(now.Add(longestAssertion+jwt.DefaultLeeway)) {
		return caller{}, errBadAssertion
	}
	if err := s.checkAccepted(id); err != nil {
		return caller{}, err
	}
	for _, maxAge := range [...]time.Duration{cacheTime, newKeysAfter} {
		keys, err := s.keysOf(ctx, id, maxAge)
		if err != nil {
			return caller{}, err
		}
		for _, key := range keys {
			if signed.Claims(key) == nil {
				return caller{id, true, &s.config.Settings}, nil
			}
		}
	}
	return caller{}, errBadAssertion
}

// maxKeys bounds the signatures that one request has us check.
const maxKeys = 16

// keysOf returns the keys of a client with a document. It leaves out those that it cannot read.
func (s *Server) keysOf(ctx context.Context, id string, maxAge time.Duration) (keys []jose.JSONWebKey, err error) {
	d, err := s.fetchDocument(ctx, id, maxAge)
	if err != nil {
		return nil, err
	}
	body := []byte(d.Keys)
	if _, err := documentAddress(d.KeysURL); err == nil {
		body, err = s.fetcher.get(ctx, d.KeysURL, s.namingOf(id, d.KeysURL), maxAge)
		if err != nil {
			return nil, err
		}
	}
	var set struct {
		Keys []json.RawMessage `json:"keys"`
	}
	_ = json.Unmarshal(body, &set) // what is no key set has no keys
	keys = oauth.PublicKeys(set.Keys[:min(len(set.Keys), maxKeys)])
	return slices.DeleteFunc(keys, func(key jose.JSONWebKey) bool { return key.Use == "enc" }), nil
}
