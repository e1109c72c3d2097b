package pages

import (
	"net/http"
	"strings"
)

// MaxFormSize is far above what any of our forms, a logout token or a registration needs.
const MaxFormSize = 64 << 10

// ParseForm is [http.Request.ParseForm] within that size, for either kind of form.
func ParseForm(w http.ResponseWriter, r *http.Request) error {
	r.Body = http.MaxBytesReader(w, r.Body, MaxFormSize)
	err := r.ParseForm()
	if err == nil && strings.HasPrefix(r.Header.Get("Content-Type"), "multipart/") {
		err = r.ParseMultipartForm(MaxFormSize) //nolint:gosec // the body is bounded above
	}
	return err
}

// ReadForm is [ParseForm] for a browser, which it answers if that fails.
func ReadForm(w http.ResponseWriter, r *http.Request) (ok bool) {
	if ParseForm(w, r) != nil {
		Message{Title: "Bad request", Text: "The form is malformed, or over 64 KiB."}.Refuse(w, r, http.StatusBadRequest)
		return false
	}
	return true
}
