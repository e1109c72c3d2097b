package providertest

import (
	"cmp"
	"crypto/rand"
	_ "embed"
	"html/template"
	"net/http"
	"net/url"
	"strings"
	"time"
)

const codeLifetime = 10 * time.Minute

//go:embed signin.html
var signInPage string

// A code is an approval that the client has yet to redeem.
type code struct {
	grant                         *grant
	redirectURL, challenge, nonce string
	expires                       time.Time
}

func (s *Server) serveAuthorize(w http.ResponseWriter, r *http.Request) {
	query := r.URL.Query()
	back, err := url.Parse(query.Get("redirect_uri"))
	if err != nil || !back.IsAbs() || query.Get("client_id") != clientID {
		http.Error(w, "The client_id is unknown, or the redirect_uri is not an absolute URL.", http.StatusBadRequest)
		return
	}
	subject := cmp.Or(strings.TrimSpace(r.PostFormValue("username")), query.Get("login_hint"))
	s.mu.Lock()
	subject = cmp.Or(subject, s.next)
	s.mu.Unlock()

	answer := back.Query()
	switch {
	case query.Get("response_type") != "code":
		answer.Set("error", "unsupported_response_type")
	case query.Get("code_challenge") == "" || query.Get("code_challenge_method") != "S256":
		answer.Set("error", "invalid_request")
	case s.options.Interactive && r.Method != http.MethodPost:
		w.Header().Set("Content-Type", "text/html; charset=utf-8")
		_ = template.Must(template.New("").Parse(signInPage)).Execute(w, subject) // the browser has left
		return
	case r.PostFormValue("deny") != "":
		answer.Set("error", "access_denied")
	default:
		answer.Set("code", s.approve(subject, query))
	}
	answer.Set("iss", s.URL)
	if query.Has("state") {
		answer.Set("state", query.Get("state"))
	}
	back.RawQuery = answer.Encode()
	http.Redirect(w, r, back.String(), http.StatusSeeOther) //nolint:gosec // a test provider accepts any address
}

func (s *Server) approve(subject string, query url.Values) string {
	s.mu.Lock()
	defer s.mu.Unlock()
	name := "code-" + rand.Text()
	s.codes[name] = &code{
		grant:       newGrant(subject, query.Get("scope")),
		redirectURL: query.Get("redirect_uri"),
		challenge:   query.Get("code_challenge"),
		nonce:       query.Get("nonce"),
		expires:     time.Now().Add(codeLifetime),
	}
	return name
}

// serveLogout has nothing to end: the server sets no cookie.
func (s *Server) serveLogout(w http.ResponseWriter, r *http.Request) {
	if back := r.FormValue("post_logout_redirect_uri"); back != "" && r.FormValue("client_id") == clientID {
		http.Redirect(w, r, back, http.StatusSeeOther) //nolint:gosec // a test provider accepts any address
		return
	}
	_, _ = w.Write([]byte("You are signed out.\n"))
}
