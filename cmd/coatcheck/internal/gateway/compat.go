package gateway

import (
	"cmp"
	"io"
	"net/http"
	"net/url"
	"strings"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/internal/web/pages"
)

// withCompatRoutes serves oauth2-proxy's routes, mostly by turning them into
// ours. Its callback has the same name, and its check is [Gateway.checkPath].
func (g *Gateway) withCompatRoutes(next http.Handler) http.Handler {
	prefix := g.settings.Prefix
	start, signIn, signOut, userinfo := prefix+"/start", prefix+"/sign_in", prefix+"/sign_out", prefix+"/userinfo"
	whoami := g.Sessions.RouteHandler(coatcheck.Route{Passive: true}, g.Flows.Handler(http.HandlerFunc(g.userinfo)))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/ping":
			_, _ = io.WriteString(w, "OK")
		case userinfo:
			if !g.serveBearer(w, r, false, g.userinfo) {
				whoami.ServeHTTP(w, r)
			}
		case start:
			next.ServeHTTP(w, cloneForRoute(r, http.MethodGet, prefix+"/login", g.compatReturn(r, "")))
		case signIn:
			// Proxies serve this as their error page, under a status of their own. Then the body redirects.
			to := g.Flows.LoginURL(g.compatReturn(r, ""))
			w.Header().Set("Location", to)
			pages.Message{Title: "Sign in", Text: "Taking you to sign in…", Next: to, Links: []pages.Link{{Text: "Continue", URL: to}}}.Write(w, http.StatusFound)
		case signOut:
			// Its links sign out with a GET. So do ours, unless another site made the request.
			method := http.MethodGet
			if r.Header.Get("Sec-Fetch-Site") != "cross-site" && r.Header.Get("Sec-Purpose") == "" {
				method = http.MethodPost
			}
			out := cloneForRoute(r, method, prefix+"/logout", g.compatReturn(r, prefix+"/logout"))
			if r.Header.Get("Sec-Fetch-Site") == "same-site" {
				out.Header.Set("Sec-Fetch-Site", "same-origin")
			}
			next.ServeHTTP(w, out)
		default:
			next.ServeHTTP(w, r)
		}
	})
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
	if hasQuery && (strings.HasPrefix(address, "/") || strings.Contains(address, "://")) {
		return rest
	}
	return ""
}

func cloneForRoute(r *http.Request, method, path, returnTo string) *http.Request {
	out := r.Clone(r.Context())
	out.Method, out.URL = method, &url.URL{Path: path, RawQuery: url.Values{"rd": {returnTo}}.Encode()}
	return out
}

func (g *Gateway) userinfo(w http.ResponseWriter, r *http.Request) {
	p := g.signedIn(r.Context())
	if p == nil {
		pages.Status(http.StatusUnauthorized).Refuse(w, r, http.StatusUnauthorized)
		return
	}
	pages.JSON(w, http.StatusOK, struct {
		User     string   `json:"user"`
		Email    string   `json:"email"`
		Groups   []string `json:"groups,omitempty"`
		Username string   `json:"preferredUsername,omitempty"`
	}{p.Subject, p.Address, p.Groups, p.claimed.Username})
}
