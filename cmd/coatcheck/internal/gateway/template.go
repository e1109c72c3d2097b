package gateway

import (
	"cmp"
	"context"
	"net/http"
	"strings"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/policy"
	"github.com/coatcheck/coatcheck/internal/bridge"
	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/oauth/oauthjson"
	"github.com/coatcheck/coatcheck/provider"
	"github.com/coatcheck/coatcheck/secret"
)

// dropTemplated removes a client's own copies of the configured headers, in every spelling.
func (g *Gateway) dropTemplated(h http.Header, own policy.Headers) {
	for name := range h {
		if g.policy.SetsHeader(name) {
			delete(h, name)
		}
	}
	if own.SetAuthorization() {
		delete(h, "Authorization")
	}
}

// fill writes the route's headers for p. One whose placeholders are all empty is left out.
func (g *Gateway) fill(ctx context.Context, h http.Header, configured policy.Headers, p *person, tokens *provider.Token) {
	for _, c := range configured {
		if value := c.Fill(func(name string) string { return g.lookUp(ctx, name, p, cmp.Or(tokens, new(provider.Token))) }); value != "" {
			h[c.Name] = []string{value}
		}
	}
}

func (g *Gateway) lookUp(ctx context.Context, name string, p *person, tokens *provider.Token) string {
	switch name {
	case "user":
		return headerText(g.userID(p))
	case "email":
		return headerText(p.Address)
	case "groups":
		return headerList(p.Groups)
	case "session":
		return p.session
	case "access_token":
		return tokens.Access.Reveal()
	case "id_token":
		return tokens.ID.Reveal()
	}
	name = strings.TrimPrefix(name, "claim.")
	if values := oauthjson.Claims(g.claimsOf(ctx, p)).Values(name); values != nil {
		return headerList(values)
	}
	// Userinfo may have brought these.
	return headerText(map[string]string{"sub": p.Subject, "name": p.claimed.Name, "preferred_username": p.claimed.Username}[name])
}

// claimsOf returns the bearer's token, or the session's last ID token. It needs no provider.
func (g *Gateway) claimsOf(ctx context.Context, p *person) secret.String {
	if p.jwt != "" {
		return p.jwt
	}
	current, _ := bridge.Open(g.Sessions).Current(ctx)
	if stored, err := grant.Decode(current.Grant); err == nil && stored != nil {
		return stored.ID
	}
	return ""
}
