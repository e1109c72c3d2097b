package mcp

import "net/http"

// Some clients run in a browser. Any page may read our answers, since a request
// counts only for the token in it, and never for the browser's cookies.

func share(h http.Header, r *http.Request) {
	if r.Header["Origin"] == nil {
		return
	}
	delete(h, "Access-Control-Allow-Credentials")
	h.Set("Access-Control-Allow-Origin", "*")
	h.Set("Access-Control-Expose-Headers", "WWW-Authenticate, Retry-After, Mcp-Session-Id, Mcp-Protocol-Version")
}

// IsPreflight reports whether r has the marks of a CORS preflight, whatever its method.
func IsPreflight(r *http.Request) bool {
	return r.Header.Get("Origin") != "" && r.Header.Get("Access-Control-Request-Method") != "" && r.ContentLength == 0
}

// AnswerPreflight lets the request that a browser asks about go ahead.
func AnswerPreflight(w http.ResponseWriter, r *http.Request) {
	h := w.Header()
	share(h, r)
	h.Set("Access-Control-Allow-Methods", "GET, POST, DELETE")
	h["Access-Control-Allow-Headers"] = r.Header["Access-Control-Request-Headers"]
	h.Set("Access-Control-Max-Age", "600")
	w.WriteHeader(http.StatusNoContent)
}
