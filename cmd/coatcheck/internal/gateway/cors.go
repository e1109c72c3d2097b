package gateway

import (
	"net/http"
	"slices"
	"strings"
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
	return ours && (route == "/user" || route == "/logout" || g.compat && (route == "/userinfo" || route == "/sign_out"))
}

var corsHeaders = [...]string{"Access-Control-Allow-Origin", "Access-Control-Allow-Credentials", "Access-Control-Expose-Headers"}

// shareWithOrigin lets a trusted origin read whatever we answer, except our pages.
func (g *Gateway) shareWithOrigin(w http.ResponseWriter, r *http.Request) {
	if !g.fromTrustedOrigin(r) || g.isUnderPrefix(r.URL.Path) && !g.isForScripts(r.URL.Path) && r.URL.Path != g.checkPath {
		return
	}
	h := w.Header()
	for i, value := range [...]string{r.Header.Get("Origin"), "true", "Retry-After, WWW-Authenticate"} {
		h.Set(corsHeaders[i], value)
	}
	h.Add("Vary", "Origin")
}

// unshare takes that back from an answer that is the app's.
func unshare(h http.Header) {
	for _, name := range corsHeaders {
		delete(h, name)
	}
}

// passesAsPreflight reports whether a request is a preflight that needs no sign-in.
// A browser sends those with no credential and no body.
func (g *Gateway) passesAsPreflight(r *http.Request, d *decision) bool {
	if !d.IsOnly(http.MethodOptions) || r.Header.Get("Access-Control-Request-Method") == "" || r.ContentLength != 0 {
		return false
	}
	fromAnyOrigin := g.settings.PassPreflight && r.Header.Get("Origin") != ""
	return fromAnyOrigin || g.fromTrustedOrigin(r)
}

// answerPreflight is for the routes that have no app to answer: our own, and those with a token.
func (g *Gateway) answerPreflight(w http.ResponseWriter, r *http.Request) {
	if g.fromTrustedOrigin(r) {
		h := w.Header()
		h["Access-Control-Allow-Methods"] = r.Header["Access-Control-Request-Method"]
		h["Access-Control-Allow-Headers"] = r.Header["Access-Control-Request-Headers"]
		h.Set("Access-Control-Max-Age", "600")
	}
	w.WriteHeader(http.StatusNoContent)
}
