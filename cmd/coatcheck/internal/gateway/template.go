package gateway

import (
	"net/http"
	"strings"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/policy"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/oauth/oauthjson"
)

// fill writes the route's headers for p. One whose placeholders are all empty is left out.
func (g *Gateway) fill(h http.Header, configured policy.Headers, p *person, tokens *oauth.Token) {
	for _, c := range configured {
		if value := c.Fill(func(name string) string { return g.lookUp(name, p, tokens) }); value != "" {
			h[c.Name] = []string{value}
		}
	}
}

func (g *Gateway) lookUp(name string, p *person, tokens *oauth.Token) string {
	switch name {
	case "user":
		return headerText(g.userID(p))
	case "email":
		return headerText(p.Address)
	case "groups":
		return headerList(p.Groups)
	case "session":
		return p.SessionID()
	case "access_token":
		return tokens.Access.Reveal()
	case "id_token":
		return tokens.ID.Reveal()
	}
	if p.FromApp {
		return "" // nobody has checked an ID token that an app has handed over
	}
	name = strings.TrimPrefix(name, "claim.")
	if values := oauthjson.Claims(p.Claims()).Values(name); values != nil {
		return headerList(values)
	}
	// Userinfo may have brought these.
	return headerText(map[string]string{"sub": p.Subject, "name": p.claimed.Name, "preferred_username": p.claimed.Username}[name])
}
