package provider

import (
	"context"
	"net/url"

	"github.com/coreos/go-oidc/v3/oidc"
)

// A Logout is a provider's word that a user has signed out there. It has a
// Subject, a SessionID, or both.
type Logout struct{ Issuer, Subject, SessionID string }

// VerifyLogoutToken checks a token of OpenID Connect Back-Channel Logout 1.0.
// A bad token is Dead; an unreachable key set is not.
func (p *Provider) VerifyLogoutToken(ctx context.Context, raw string) (Logout, error) {
	claims, err := p.verify(ctx, "logout token", func(v *oidc.IDTokenVerifier) (signedClaims, error) {
		return v.VerifyLogout(ctx, raw)
	})
	if err != nil {
		return Logout{}, err
	}
	return Logout{Issuer: claims.text("iss"), Subject: claims.text("sub"), SessionID: claims.text("sid")}, nil
}

// LogoutURL returns where to send a browser to sign out at the provider too, or
// "" if the provider offers no such page. The browser then goes to returnTo,
// which must be registered there, or be empty.
//
// The URL names the client and holds no ID token, so the provider may ask the
// user to confirm.
func (p *Provider) LogoutURL(ctx context.Context, returnTo string) (string, error) {
	s, err := p.server(ctx)
	if err != nil || s.Logout == "" {
		return "", err
	}
	query := url.Values{"client_id": {p.config.ClientID}}
	if returnTo != "" {
		query.Set("post_logout_redirect_uri", returnTo)
	}
	return withQuery(s.Logout, query), nil
}
