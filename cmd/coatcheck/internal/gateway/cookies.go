package gateway

import (
	"net/http"
	"strings"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/mcp"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/web/cookies"
)

// Over plain HTTP our cookie's default name is one that apps use too, so the ticket gets a second.
const (
	SharedCookie = "session"
	SpareCookie  = "coatcheck-session"
)

func (g *Gateway) isTicket(name, value string) bool {
	if g.CookieName != SharedCookie {
		return name == g.CookieName
	}
	return name == SpareCookie || name == SharedCookie && session.IsTicket(value)
}

func (g *Gateway) hasTicket(r *http.Request) bool {
	for name, value := range cookies.All(r.Header) {
		if g.isTicket(name, value) {
			return true
		}
	}
	return false
}

// isOurCookie matches the session's cookie and those of packages login and mcp.
func (g *Gateway) isOurCookie(name, value string) bool {
	rest, ok := strings.CutPrefix(name, g.CookieName)
	return g.isTicket(name, value) || ok && (strings.HasPrefix(rest, "-login-") || strings.HasPrefix(rest, mcp.CookieInfix) || rest == "-signed-out")
}
