package gateway

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"strings"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/mcp"
	"github.com/coatcheck/coatcheck/internal/middleware"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/web/cookies"
	"github.com/coatcheck/coatcheck/secret"
)

// headerNames are the headers that say who is signed in.
type headerNames struct{ user, email, groups, username, accessToken, session, client string }

func namesWith(prefix string) headerNames {
	return headerNames{
		prefix + "User", prefix + "Email", prefix + "Groups", prefix + "Preferred-Username", prefix + "Access-Token", prefix + "Session", prefix + "Client-Id",
	}
}

var (
	proxyNames = namesWith("X-Forwarded-")
	checkNames = namesWith("X-Auth-Request-")
)

// userID is what the app knows p by. As in oauth2-proxy, compat mode has the bare
// subject: but not another provider's, which could be a signed-in user's too.
func (g *Gateway) userID(p *person) string {
	if g.compat && g.settings.Providers[p.Provider].SignIn {
		return p.Subject
	}
	return p.ID()
}

// identify writes who is there, and what else the app is to get. The names are set even
// for a guest: some proxies pass a missing one on as template text.
func (g *Gateway) identify(h http.Header, names *headerNames, v *visit, tokens *oauth.Token, withConfigured bool) {
	var user, email, groups, username, session string
	if p := v.who; p != nil {
		user, email, groups, username, session = g.userID(p), p.Address, headerList(p.Groups), p.claimed.Username, p.SessionID()
	}
	h[names.user] = []string{headerText(user)}
	h[names.email] = []string{headerText(email)}
	h[names.groups] = []string{groups}
	h[names.session] = []string{session}
	if g.compat {
		h[names.username] = []string{headerText(username)}
	}
	if g.settings.PassAccessToken && withConfigured {
		h[names.accessToken] = []string{tokens.Access.Reveal()}
	}
	if g.settings.PassIDToken && tokens.ID != "" {
		h.Set("Authorization", "Bearer "+tokens.ID.Reveal())
	}
	if v.who != nil && withConfigured {
		g.fill(h, v.Route.Headers, v.who, tokens)
	}
	if v.call != nil {
		h[names.client] = []string{headerText(v.call.ClientID)}
	}
}

// tokens returns those that the app is to get. On a public route it does without those that cannot be had.
func (g *Gateway) tokens(ctx context.Context, v *visit) (oauth.Token, error) {
	needsID := g.settings.PassIDToken || v.Route.Headers.Use("{id_token}")
	needsAny := needsID || g.settings.PassAccessToken || v.Route.Headers.Use("{access_token}")
	if v.who == nil || v.who.FromApp || !needsAny {
		return oauth.Token{}, nil
	}
	var id secret.String
	var idErr error
	if needsID {
		id, idErr = v.who.IDToken(ctx) // first, since its refresh replaces the access token too
	}
	tokens, err := v.who.Token(ctx)
	tokens.ID = id
	if v.Public {
		return tokens, nil
	}
	return tokens, cmp.Or(idErr, err)
}

// isOurCookie matches the session's cookie and those of packages signin and mcp.
func (g *Gateway) isOurCookie(name, value string) bool {
	if g.Sessions.IsTicket(name, value) {
		return true
	}
	rest, ok := strings.CutPrefix(name, g.cookieName)
	isOurSuffix := strings.HasPrefix(rest, "-login-") || strings.HasPrefix(rest, mcp.CookieInfix) || rest == "-signed-out" || rest == middleware.EndedSuffix
	return ok && isOurSuffix
}

// headerText percent-encodes what would otherwise change a header's meaning,
// so that distinct names stay distinct and none can pose as two.
func headerText(s string) string {
	var out []byte
	for i := range len(s) {
		c := s[i]
		control := c < ' ' || c == 0x7f
		isOuter := i == 0 || i == len(s)-1
		outerSpace := isOuter && c == ' '
		if control || outerSpace || c == '%' || c == ',' {
			if out == nil {
				out = []byte(s[:i])
			}
			out = fmt.Appendf(out, "%%%02X", c)
		} else if out != nil {
			out = append(out, c)
		}
	}
	if out == nil {
		return s
	}
	return string(out)
}

func headerList(items []string) string {
	var out strings.Builder
	for i, item := range items {
		if i > 0 {
			out.WriteByte(',')
		}
		out.WriteString(headerText(item))
	}
	return out.String()
}

// disarm keeps a third party's answer from acting as a page of our origin.
func disarm(h http.Header) {
	dropBrowserHeaders(h)
	h.Set("Content-Security-Policy", "sandbox")
	h.Set("X-Content-Type-Options", "nosniff")
	cookies.NoStore(h)
}

// dropBrowserHeaders keeps an answer from setting cookies or policy for our origin.
func dropBrowserHeaders(h http.Header) {
	for name := range h {
		switch name {
		case "Set-Cookie", "Clear-Site-Data", "Strict-Transport-Security", "Alt-Svc", "Nel", "Report-To", "Service-Worker-Allowed":
			delete(h, name)
		}
		if strings.HasPrefix(name, "Access-Control-") {
			delete(h, name)
		}
	}
}
