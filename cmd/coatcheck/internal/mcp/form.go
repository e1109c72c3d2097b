package mcp

import (
	"mime"
	"net/http"
	"net/url"
	"slices"

	"github.com/coatcheck/coatcheck/internal/web/pages"
)

// readForm returns a POST's form. The query does not count: it would put secrets into logs.
func readForm(w http.ResponseWriter, r *http.Request) (url.Values, error) {
	kind, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type")) // a malformed one is no form's
	if kind != "application/x-www-form-urlencoded" || pages.ParseForm(w, r) != nil {
		return nil, refuse(invalidRequest, "the body must be an application/x-www-form-urlencoded form of at most 64 KiB")
	}
	return r.PostForm, checkSingle(r.PostForm)
}

// checkSingle refuses a parameter with two values, which two programs could read differently.
func checkSingle(params url.Values) error {
	for name, values := range params {
		if name != "resource" && slices.ContainsFunc(values, func(v string) bool { return v != values[0] }) {
			return refuse(invalidRequest, "a parameter is given twice")
		}
	}
	return nil
}

// readAnswer returns the form of one of our pages, or else answers r.
func (s *Server) readAnswer(w http.ResponseWriter, r *http.Request) (form url.Values, ok bool) {
	// Not the sessions' own defence, since even a trusted origin may not answer for the user.
	origins := http.NewCrossOriginProtection()
	_ = origins.AddTrustedOrigin(s.issuer) // the settings have checked it
	if origins.Check(r) != nil {
		pages.Status(http.StatusForbidden).Write(w, http.StatusForbidden)
		return nil, false
	}
	form, err := readForm(w, r)
	if err != nil {
		s.answerPerson(w, r, err)
	}
	return form, err == nil
}
