package oauth

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha1" //nolint:gosec // x5t is a name for a certificate, and protects nothing
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"maps"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/coatcheck/coatcheck/secret"
)

// This file says who we are to a provider: by a secret, or by an assertion (RFC 7523).

const assertionType = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"

// clientPost returns a request that posts form to target, with the client's credentials.
func (p *Provider) clientPost(ctx context.Context, op operation, e endpoints, target string, form url.Values) (request, error) {
	req := request{op: op, method: http.MethodPost, url: target, contentType: formType}
	form = maps.Clone(form)
	id, password := p.config.ClientID, p.config.ClientSecret.Reveal()
	switch {
	case p.signer != nil || p.config.ClientAssertion != nil:
		assertion, err := p.assertion(ctx, p.audience(e, target))
		if err != nil {
			return request{}, p.fail(ctx, op, misconfigured("there is no client assertion: "+err.Error()))
		}
		form.Set("client_id", id)
		form.Set("client_assertion_type", assertionType)
		form.Set("client_assertion", assertion.Reveal())
	case password == "":
		form.Set("client_id", id)
	case e.style == styleBody:
		form.Set("client_id", id)
		form.Set("client_secret", password)
	default:
		// RFC 6749, section 2.3.1, has both parts form-encoded first.
		req.authorization = basicAuth(url.QueryEscape(id), url.QueryEscape(password))
	}
	req.body = form.Encode()
	return req, nil
}

// clientAdvice names the settings that may cure a failure which is not explained by the usual ones.
func (p *Provider) clientAdvice(op operation, failure *Error) (advice string) {
	if failure.Reason == reasonInvalidClient {
		advice = p.audienceAdvice()
	}
	refusesUs := failure.Reason == reasonInvalidClient || failure.Reason == reasonInvalidRequest
	if refusesUs && op == opExchange && !p.config.InsecureSkipPKCE && !p.isPublicClient() {
		advice += `; if it refuses PKCE, as LinkedIn does, set "insecure_skip_pkce: true"`
	}
	return advice
}

func (p *Provider) isPublicClient() bool {
	return p.config.ClientSecret == "" && p.signer == nil && p.config.ClientAssertion == nil
}

// assertionLifetime covers a call, and the difference between two clocks.
const assertionLifetime = 2 * time.Minute

func (p *Provider) assertion(ctx context.Context, audience string) (secret.String, error) {
	if p.signer == nil {
		return p.config.ClientAssertion(ctx)
	}
	now := time.Now()
	signed, err := jwt.Signed(p.signer).Claims(jwt.Claims{
		Issuer: p.config.ClientID, Subject: p.config.ClientID, Audience: jwt.Audience{audience}, ID: rand.Text(),
		IssuedAt: jwt.NewNumericDate(now), NotBefore: jwt.NewNumericDate(now.Add(-clockSkew)), Expiry: jwt.NewNumericDate(now.Add(assertionLifetime)),
	}).Serialize()
	return secret.String(signed), err
}

// newSigner returns nil for a client with no key.
func newSigner(c Config) (jose.Signer, error) {
	ways := 0
	for _, given := range [...]bool{c.ClientSecret != "", c.ClientKey != "", c.ClientAssertion != nil} {
		if given {
			ways++
		}
	}
	switch {
	case ways > 1:
		return nil, errors.New("give only one of a client secret, a client key and a client assertion")
	case c.ClientKey == "" && c.ClientKeyID != "":
		return nil, errors.New("a client key id needs a client key")
	case c.ClientKey == "":
		return nil, nil
	}
	key, err := parseClientKey(c.ClientKey.Reveal())
	if err != nil {
		return nil, err
	}
	if c.ClientKeyID != "" {
		key.KeyID = c.ClientKeyID
	}
	algorithm, err := algorithmOf(key)
	if err != nil {
		return nil, err
	}
	options := new(jose.SignerOptions).WithType("JWT")
	if len(key.Certificates) > 0 { // Entra finds the key by its certificate
		short, long := sha1.Sum(key.Certificates[0].Raw), sha256.Sum256(key.Certificates[0].Raw) //nolint:gosec // as above
		options.WithHeader("x5t", base64.RawURLEncoding.EncodeToString(short[:]))
		options.WithHeader("x5t#S256", base64.RawURLEncoding.EncodeToString(long[:]))
	}
	return jose.NewSigner(jose.SigningKey{Algorithm: algorithm, Key: key}, options)
}

// parseClientKey reads a JWK, or PEM blocks in any order. Its errors quote nothing.
func parseClientKey(text string) (key jose.JSONWebKey, err error) {
	text = strings.TrimSpace(strings.TrimPrefix(text, "\ufeff"))
	if strings.HasPrefix(text, "{") {
		if key.UnmarshalJSON([]byte(text)) != nil || key.IsPublic() {
			return key, errors.New("the client key is JSON, but not one private JWK")
		}
		return key, nil
	}
	var lines []string
	for line := range strings.Lines(text) {
		lines = append(lines, strings.TrimSpace(line)) // as pasted, with an indent
	}
	for block, rest := pem.Decode([]byte(strings.Join(lines, "\n"))); block != nil && err == nil; block, rest = pem.Decode(rest) {
		switch {
		case block.Type == "ENCRYPTED PRIVATE KEY", block.Headers["Proc-Type"] != "":
			return key, errors.New("the client key has a passphrase: remove it, with openssl pkey")
		case block.Type == "PRIVATE KEY":
			key.Key, err = x509.ParsePKCS8PrivateKey(block.Bytes)
		case block.Type == "RSA PRIVATE KEY":
			key.Key, err = x509.ParsePKCS1PrivateKey(block.Bytes)
		case block.Type == "EC PRIVATE KEY":
			key.Key, err = x509.ParseECPrivateKey(block.Bytes)
		case block.Type == "CERTIFICATE":
			var certificate *x509.Certificate
			certificate, err = x509.ParseCertificate(block.Bytes)
			key.Certificates = append(key.Certificates, certificate)
		}
	}
	if err != nil || key.Key == nil {
		return key, errors.New("the client key must be a private key, as PEM or as a JWK")
	}
	return key, nil
}

func algorithmOf(key jose.JSONWebKey) (jose.SignatureAlgorithm, error) {
	var usual jose.SignatureAlgorithm
	switch k := crypto.PrivateKey(key.Key).(type) {
	case *rsa.PrivateKey:
		if k.N.BitLen() >= 2048 {
			usual = jose.RS256
		}
	case *ecdsa.PrivateKey:
		usual = map[string]jose.SignatureAlgorithm{"P-256": jose.ES256, "P-384": jose.ES384, "P-521": jose.ES512}[k.Params().Name]
	case ed25519.PrivateKey:
		usual = jose.EdDSA
	}
	if usual == "" {
		return "", errors.New("the client key must be RSA of 2048 bits or more, P-256, P-384, P-521 or Ed25519")
	}
	if key.Algorithm != "" {
		return jose.SignatureAlgorithm(key.Algorithm), nil
	}
	return usual, nil
}
