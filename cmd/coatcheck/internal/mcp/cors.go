package mcp

import (
	"net/http"

	"github.com/coatcheck/coatcheck/internal/web/cors"
)

// Some clients run in a browser. Any page may read our answers, since a request
// counts only for the token in it, and never for the browser's cookies.

func share(h http.Header, r *http.Request) {
	if r.Header["Origin"] != nil {
		cors.Share(h, cors.AnyOrigin, "WWW-Authenticate, Retry-After, Mcp-Session-Id, Mcp-Protocol-Version")
	}
}

// AnswerPreflight lets the request that a browser asks about go ahead.
func AnswerPreflight(w http.ResponseWriter, r *http.Request) {
	share(w.Header(), r)
	cors.AnswerPreflight(w, r)
}
