package oauth

import (
	"context"
	"net/url"

	"github.com/coatcheck/coatcheck/secret"
)

// Logout is package provider's, which documents it.
type Logout struct{ Issuer, Subject, SessionID string }

// VerifyLogoutToken checks a token of OpenID Connect Back-Channel Logout 1.0.
// A bad token is Dead; an unreachable key set is not.
func (p *Provider) VerifyLogoutToken(ctx context.Context, raw string) (Logout, error) {
	claims, err := p.verify(ctx, "logout token", raw, p.logoutTokenFault)
	if err != nil {
		return Logout{}, err
	}
	return Logout{Issuer: claims.Text("iss"), Subject: claims.Text("sub"), SessionID: claims.Text("sid")}, nil
}

// LogoutURL returns where to send a browser to sign out at the provider too, or
// "" if the provider offers no such page. The browser then goes to returnTo,
// which must be registered there, or be empty.
//
// The URL names the client and holds no ID token, so the provider may ask the
// user to confirm, or refuse. Package login sends the token.
func (p *Provider) LogoutURL(ctx context.Context, returnTo string) (string, error) {
	return p.LogoutURLFor(ctx, "", returnTo, "")
}

// maxHint leaves a logout URL within the 8 KB that servers commonly accept.
const maxHint = 7000

// LogoutURLFor is [Provider.LogoutURL] for the session that an ID token is of,
// as OpenID Connect RP-Initiated Logout 1.0 recommends. The token may have
// expired. Most providers add state, unless it is empty, to returnTo.
func (p *Provider) LogoutURLFor(ctx context.Context, idToken secret.String, returnTo, state string) (string, error) {
	s, err := p.server(ctx)
	if err != nil || s.Logout == "" {
		return "", err
	}
	query := url.Values{"client_id": {p.config.ClientID}}
	set := func(name, value string) {
		if value != "" {
			query.Set(name, value)
		}
	}
	if p.preset.logoutURI {
		set("logout_uri", returnTo)
		return withQuery(s.Logout, query), nil
	}
	if len(idToken) <= maxHint {
		set("id_token_hint", idToken.Reveal())
	}
	set("post_logout_redirect_uri", returnTo)
	set("state", state)
	return withQuery(s.Logout, query), nil
}
