package gateway

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/policy"
	"github.com/coatcheck/coatcheck/internal/web/cookies"
	"github.com/coatcheck/coatcheck/provider"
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

// identify writes who p is, and the tokens that the app is to get. The names
// are set even if p is nil: some proxies pass a missing one on as template text.
func (g *Gateway) identify(h http.Header, names *headerNames, p *person, t *provider.Token) {
	var user, email, groups, username, session string
	if p != nil {
		user = g.userID(p)
		email, groups, username, session = p.Address, headerList(p.Groups), p.claimed.Username, p.session
	}
	h[names.user] = []string{headerText(user)}
	h[names.email] = []string{headerText(email)}
	h[names.groups] = []string{groups}
	h[names.session] = []string{session}
	if g.compat {
		h[names.username] = []string{headerText(username)}
	}
	if t != nil && g.settings.PassAccessToken {
		h[names.accessToken] = []string{t.Access.Reveal()}
	}
	if t != nil && g.settings.PassIDToken && t.ID != "" {
		h.Set("Authorization", "Bearer "+t.ID.Reveal())
	}
}

// tokens returns the tokens for the app, or nil if it gets none. On a public
// route it does without those that cannot be had.
func (g *Gateway) tokens(ctx context.Context, p *person, d *decision) (*provider.Token, error) {
	needsID := g.settings.PassIDToken || d.Route.Headers.Use("{id_token}")
	if !needsID && !g.settings.PassAccessToken && !d.Route.Headers.Use("{access_token}") {
		return nil, nil
	}
	var t provider.Token
	var err error
	switch {
	case p == nil:
	case p.jwt != "":
		t.Access, t.ID = p.jwt, p.jwt
	case needsID:
		t, err = g.freshTokens(ctx)
	default:
		t, err = g.Flows.Token(ctx)
	}
	if d.Public {
		err = nil
	}
	return &t, err
}

func (g *Gateway) freshTokens(ctx context.Context) (provider.Token, error) {
	// The ID token comes first, since its refresh replaces the access token too.
	id, idErr := g.Flows.IDToken(ctx)
	t, err := g.Flows.Token(ctx)
	t.ID = id
	return t, cmp.Or(idErr, err)
}

// headerText percent-encodes what would otherwise change a header's meaning,
// so that distinct names stay distinct and none can pose as two.
func headerText(s string) string {
	var out []byte
	for i := range len(s) {
		c := s[i]
		control := c < ' ' || c == 0x7f
		outerSpace := c == ' ' && (i == 0 || i == len(s)-1)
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

// overwritten are the headers that a front proxy replaces with those of the check's answer.
var overwritten = []string{checkNames.user, checkNames.email, checkNames.groups, checkNames.session, checkNames.client, checkNames.accessToken}

// findForged refuses a check whose request has any other header that the app would take for ours.
// We cannot remove it, and the front proxy may not.
func (g *Gateway) findForged(h http.Header) error {
	for name := range h {
		// Front proxies send the second themselves, to say where to return to.
		if slices.Contains(overwritten, name) || name == "X-Auth-Request-Redirect" {
			continue
		}
		if isIdentityHeader(name) || g.policy.SetsHeader(name) {
			return fmt.Errorf("a request has the header %.60q, which the app would take for ours: if your front proxy adds it, add it after the check", name)
		}
	}
	return nil
}

// isIdentityHeader reports whether name is one of ours that say who is there, in any spelling.
func isIdentityHeader(name string) bool {
	if !startsWithX(name) {
		return false
	}
	plain := policy.PlainName(name)
	if rest, ok := strings.CutPrefix(plain, "x-forwarded-"); ok {
		return slices.Contains(identityNames, rest)
	}
	return strings.HasPrefix(plain, "x-auth-request-")
}

func startsWithX(name string) bool {
	return strings.HasPrefix(name, "X") || strings.HasPrefix(name, "x")
}

var (
	identityNames = []string{"user", "email", "groups", "preferred-username", "access-token", "session", "client-id"}
	routingNames  = []string{"x-real-ip", "x-original-url", "x-original-uri", "x-rewrite-url"}
)

// dropForged removes the headers that only we may set, in every spelling.
func dropForged(h http.Header, fromProxy bool) {
	for name := range h {
		if !startsWithX(name) {
			continue
		}
		plain := policy.PlainName(name)
		routing := strings.HasPrefix(plain, "x-forwarded-") || slices.Contains(routingNames, plain)
		// A trusted proxy may set the routing headers, but only in their usual spelling.
		trusted := fromProxy && strings.EqualFold(name, plain)
		forgedRouting := routing && !trusted
		if forgedRouting || isIdentityHeader(name) {
			delete(h, name)
		}
	}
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
