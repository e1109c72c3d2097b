package gateway

import (
	"net/http"
	"slices"
	"strings"

	"github.com/coatcheck/coatcheck/internal/web/cors"
)

// This file is CORS for our own answers. The app sets its own on the answers that it gives.

func (g *Gateway) fromTrustedOrigin(r *http.Request) bool {
	return slices.ContainsFunc(g.settings.TrustedOrigins, func(trusted string) bool {
		origin := r.Header.Get("Origin")
		return origin != "" && strings.ToLower(strings.TrimSuffix(trusted, "/")) == origin
	})
}

// isForScripts reports whether path is one of our routes that another origin's scripts may call.
func (g *Gateway) isForScripts(path string) bool {
	route, ours := strings.CutPrefix(path, g.settings.Prefix)
	switch route {
	case "/user", "/logout":
		return ours
	case "/userinfo", "/sign_out":
		return ours && g.compat
	default:
		return false
	}
}

// shareWithOrigin lets a trusted origin read whatever we answer, except our pages.
func (g *Gateway) shareWithOrigin(w http.ResponseWriter, r *http.Request, v *visit) {
	if !g.fromTrustedOrigin(r) {
		return
	}
	if v.check != nil || !g.isUnderPrefix(r.URL.Path) || g.isForScripts(r.URL.Path) {
		cors.Share(w.Header(), r.Header.Get("Origin"), "Retry-After, WWW-Authenticate")
	}
}
