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
