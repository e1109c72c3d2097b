package oauth

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/coatcheck/coatcheck/internal/oauth/oauthjson"
)

// This file checks what a provider has signed. The signature is go-oidc's and
// go-jose's work. The claims are checked here, since real providers send shapes
// that those refuse, such as a numeric sub, and an operator must be told which
// claim was wrong. A value is quoted only once the signature has vouched for it.

// verify returns the claims of a token that the provider has signed. What names its kind.
func (p *Provider) verify(ctx context.Context, what, raw string, check func(*server, oauthjson.Object) string) (oauthjson.Object, error) {
	if !p.IsOIDC() {
		return nil, p.fail(ctx, opVerify, invalidToken("with no issuer, no "+what+" can be checked"))
	}
	s, err := p.server(ctx)
	if err != nil {
		return nil, err
	}
	claims, failure := s.checkSignature(ctx, what, raw)
	if failure != nil {
		return nil, p.fail(ctx, opVerify, failure)
	}
	if fault := check(s, claims); fault != "" {
		return nil, p.fail(ctx, opVerify, invalidToken("the "+what+" "+fault))
	}
	return claims, nil
}

func (s *server) checkSignature(ctx context.Context, what, raw string) (oauthjson.Object, *Error) {
	accepted := []jose.SignatureAlgorithm{jose.RS256}
	for _, name := range s.algorithms {
		accepted = append(accepted, jose.SignatureAlgorithm(name))
	}
	_, err := jose.ParseSignedCompact(raw, accepted)
	if wrong, ok := errors.AsType[*jose.ErrUnexpectedSignatureAlgorithm](err); ok {
		return nil, invalidToken("the " + what + " " + algorithmFault(wrong.Got))
	}
	if err != nil {
		return nil, invalidToken("the " + what + " is not a signed JWT; if the provider encrypts it, turn that off")
	}
	payload, outage := s.keys.verify(ctx, raw)
	if outage != nil {
		return nil, outage
	}
	claims := oauthjson.Parse(payload)
	if claims == nil {
		return nil, invalidToken("the " + what + " is not signed by one of the provider's keys")
	}
	return claims, nil
}

func algorithmFault(got jose.SignatureAlgorithm) string {
	if slices.Contains([]jose.SignatureAlgorithm{jose.HS256, jose.HS384, jose.HS512, "none"}, got) {
		return fmt.Sprintf("has the algorithm %s, which has no public key: set this client's signing algorithm to RS256 at the provider", got)
	}
	return "has an algorithm that the provider's metadata does not list"
}

// The checks below return what is wrong with a token, or "".

func (s *server) issuerFault(claims oauthjson.Object) string {
	got, want := claims.Text("iss"), strings.Replace(s.Issuer, anyTenant, claims.Text("tid"), 1)
	googlesShortName := want == "https://accounts.google.com" && got == "accounts.google.com"
	if got == want || googlesShortName {
		return ""
	}
	return fmt.Sprintf("has the iss %.200q, where the issuer is %q: check the issuer (--issuer)", got, want)
}

func (p *Provider) audienceFault(claims oauthjson.Object) string {
	if slices.Contains(claims.List("aud"), p.config.ClientID) {
		return ""
	}
	return fmt.Sprintf("has the aud %.200q, without our client id %q: check the client id (--client-id)",
		strings.Join(claims.List("aud"), " "), p.config.ClientID)
}

// notBeforeSkew is generous, since a token that is early does no harm.
const notBeforeSkew = 5 * time.Minute

func expiryFault(claims oauthjson.Object, now time.Time) string {
	expires, notBefore := claims.Time("exp"), claims.Time("nbf")
	switch {
	case expires.IsZero():
		return "has no exp"
	case now.After(expires.Add(clockSkew)):
		return fmt.Sprintf("has expired (its exp is %v ago): check this machine's clock", now.Sub(expires).Round(time.Second))
	case notBefore.After(now.Add(notBeforeSkew)):
		return fmt.Sprintf("is not valid yet (its nbf is in %v): check this machine's clock", notBefore.Sub(now).Round(time.Second))
	}
	return ""
}

// idTokenFault applies OpenID Connect Core 1.0, section 3.1.3.7.
func (p *Provider) idTokenFault(s *server, claims oauthjson.Object) string {
	party := claims.Text("azp")
	switch {
	case claims.Text("sub") == "":
		return "has no subject (sub)"
	case party != "" && party != p.config.ClientID:
		return fmt.Sprintf("was issued to another client (its azp is %.200q): check the client id (--client-id)", party)
	}
	return cmp.Or(s.issuerFault(claims), p.audienceFault(claims), expiryFault(claims, time.Now()))
}

// recentLogout is how old a logout token with no exp may be. Hydra and Glewlwyd send such.
const recentLogout = 5 * time.Minute

// logoutTokenFault applies OpenID Connect Back-Channel Logout 1.0, section 2.6.
func (p *Provider) logoutTokenFault(s *server, claims oauthjson.Object) string {
	const logoutEvent = "http://schemas.openid.net/event/backchannel-logout"
	now := time.Now()
	timing := expiryFault(claims, now)
	if claims["exp"] == nil {
		timing = ""
		if age := now.Sub(claims.Time("iat")); age.Abs() > recentLogout {
			timing = "has no exp, and no iat within 5 minutes of now: check this machine's clock"
		}
	}
	switch {
	case oauthjson.Parse(claims["events"])[logoutEvent] == nil:
		return "lacks the logout event in its events claim"
	case claims["nonce"] != nil:
		return "has a nonce, as only an ID token does"
	case claims.Text("jti") == "":
		return "has no jti"
	case claims.Text("sub") == "" && claims.Text("sid") == "":
		return "has neither sub nor sid"
	}
	return cmp.Or(s.issuerFault(claims), p.audienceFault(claims), timing)
}

// userinfoFault applies OpenID Connect Core 1.0, section 5.3.2, where both claims are optional.
func (p *Provider) userinfoFault(s *server, claims oauthjson.Object) string {
	var issuer, audience string
	if claims["iss"] != nil {
		issuer = s.issuerFault(claims)
	}
	if claims["aud"] != nil {
		audience = p.audienceFault(claims)
	}
	return cmp.Or(issuer, audience)
}
