package pages

import (
	"html/template"
	"net/http"
)

// A Handoff opens an app with the user's answer, and says what that was.
type Handoff struct {
	Client string
	// Address has the app's own scheme. The caller must have refused those that run code.
	Address string
	Allowed bool
}

// URL is Address, which a template would otherwise blank for its scheme.
func (h Handoff) URL() template.URL { return template.URL(h.Address) } //nolint:gosec // see Address

// Write shows h.
func (h Handoff) Write(w http.ResponseWriter) {
	w.Header().Set("Refresh", "0;url="+h.Address)
	render(w, http.StatusOK, "handoff", h)
}
