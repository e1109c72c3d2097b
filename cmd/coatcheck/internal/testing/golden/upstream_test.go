package golden

import (
	"fmt"
	"io"
	"net/http"
	"strings"
)

// tokenPrefix, followed by an account's id, is its access token.
const tokenPrefix = "token-of-"

// serveUpstream is all that the server talks to. As a provider, it takes an account's id for a code.
// As an app, it answers with its user's id, and with the tokens that it was given.
func serveUpstream(w http.ResponseWriter, r *http.Request) {
	token := strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer ")
	w.Header().Set("Content-Type", "application/json")
	switch r.URL.Path {
	case "/token":
		fmt.Fprintf(w, `{"access_token": %q, "token_type": "Bearer"}`, tokenPrefix+r.PostFormValue("code"))
	case "/profile":
		fmt.Fprintf(w, `{"id": %q}`, strings.TrimPrefix(token, tokenPrefix))
	default:
		w.Header().Set("Content-Type", "text/plain")
		seen := r.Header.Get("X-Forwarded-User") + " " + token + " " + r.Header.Get("X-Api-Key")
		_, _ = io.WriteString(w, strings.TrimSpace(seen))
	}
}
