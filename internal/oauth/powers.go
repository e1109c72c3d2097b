package oauth

import (
	"cmp"
	"context"
	"net/url"
	"strings"
)

// Powers returns every scope that a connection's token may have, for showing to
// a user. It returns none if we know of no limit to what the token can do.
func (p *Provider) Powers(ctx context.Context) []string {
	if p.TakesKeys() {
		return nil
	}
	e, err := p.endpointsWith(ctx, p.stated.Token)
	if err != nil || p.keepsFirstScopes(e) { // a server that we cannot reach may be of that kind
		return nil
	}
	if stated, overrides := p.config.AuthParams[cmp.Or(p.preset.scopeParam, "scope")]; overrides {
		return splitScopes([]string{stated})
	}
	if len(p.ConnectScopes()) == 0 {
		return nil // the provider chooses (RFC 6749, section 3.3)
	}
	// A connection that the user already has may hold any of the optional ones.
	return p.scopes(Authorization{Connect: true, MoreScopes: strings.Join(p.config.OptionalScopes, " ")})
}

// SharesGrantWith reports whether p and other are one client of a server that
// gives both the scopes of whichever the user authorized first.
func (p *Provider) SharesGrantWith(ctx context.Context, other *Provider) bool {
	if p.config.ClientID == "" || p.config.ClientID != other.config.ClientID {
		return false
	}
	ours, err := p.endpointsWith(ctx, p.stated.Token)
	if err != nil || !p.keepsFirstScopes(ours) {
		return false
	}
	// Such a server draws client ids at random, so the two may reach it by different addresses.
	theirs, err := other.endpointsWith(ctx, other.stated.Token)
	return err == nil && other.keepsFirstScopes(theirs)
}

// keepsFirstScopes knows Gitea and Forgejo, with or without their presets, by
// their token endpoint. They keep one grant for each user and client, with the
// scopes of the first consent, and a token reply does not say which those are.
// A grant with no scope for their API, or with a misspelt one, can do everything.
func (p *Provider) keepsFirstScopes(e endpoints) bool {
	u, err := url.Parse(e.Token)
	if err != nil {
		return false
	}
	// They took the path from GitHub.
	atGitHub := p.preset.isGitHub || u.Hostname() == "github.com"
	return strings.HasSuffix(u.Path, "/login/oauth/access_token") && !atGitHub
}
