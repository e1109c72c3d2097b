package gateway

import (
	"cmp"
	"io"
	"net/http"
	"strings"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/policy"
	"github.com/coatcheck/coatcheck/internal/web/pages"
)

// serveCompat serves oauth2-proxy's routes, and reports whether r was for one.
// Its callback has the same name as ours, and its check is [Gateway.checkPath].
func (g *Gateway) serveCompat(w http.ResponseWriter, r *http.Request, v *visit) bool {
	switch prefix := g.settings.Prefix; r.URL.Path {
	case "/ping":
		_, _ = io.WriteString(w, "OK")
	case prefix + "/userinfo":
		v.Decision, v.method = policy.OwnRoute(), "" // it is no page, so a guest gets 401
		g.enter(w, r, v, userinfo)
	case prefix + "/start":
		g.Flows.StartSignIn(w, r, g.compatReturn(r, ""))
	case prefix + "/sign_in":
		// Proxies serve this as their error page, under a status of their own. Then the body redirects.
		to := g.Flows.LoginURL(g.compatReturn(r, ""))
		w.Header().Set("Location", to)
		pages.Message{Title: "Sign in", Text: "Taking you to sign in…", Next: to, Links: []pages.Link{{Text: "Continue", URL: to}}}.Write(w, http.StatusFound)
	case prefix + "/sign_out":
		g.Flows.SignOutByLink(w, r, g.compatReturn(r, prefix+"/logout"))
	default:
		return false
	}
	return true
}

// compatReturn finds the return address where oauth2-proxy looks for it. The flows check it.
func (g *Gateway) compatReturn(r *http.Request, fallback string) string {
	rd := cmp.Or(unescapedReturn(r.URL.RawQuery), r.URL.Query().Get("rd"), r.Header.Get("X-Auth-Request-Redirect"))
	if uri := r.Header.Get("X-Forwarded-Uri"); rd == "" && uri != "" && g.proxies.Sent(r) && fallback == "" {
		rd = g.public.Scheme + "://" + g.host(r) + uri
	}
	return cmp.Or(rd, fallback)
}

// unescapedReturn finds an rd that has a query and was not escaped, as nginx
// writes rd=$scheme://$host$request_uri. All that follows is then a part of it.
func unescapedReturn(query string) string {
	_, rest, _ := strings.Cut("&"+query, "&rd=")
	value, _, _ := strings.Cut(rest, "&")
	address, _, hasQuery := strings.Cut(value, "?")
	isAddress := strings.HasPrefix(address, "/") || strings.Contains(address, "://")
	if hasQuery && isAddress {
		return rest
	}
	return ""
}

func userinfo(w http.ResponseWriter, _ *http.Request, v *visit) {
	p := v.who
	pages.JSON(w, http.StatusOK, struct {
		User     string   `json:"user"`
		Email    string   `json:"email"`
		Groups   []string `json:"groups,omitempty"`
		Username string   `json:"preferredUsername,omitempty"`
	}{p.Subject, p.Address, p.Groups, p.claimed.Username})
}
