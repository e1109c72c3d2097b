package signin

import (
	"net/http"
	"net/url"
	"strings"

	"github.com/coatcheck/coatcheck/internal/web/pages"
)

// A browser carries an address's #fragment through redirects, and never sends it. It
// would be lost at the provider's login form, so a script hands it to us first.

const fragmentParam = "fragment"

// askForFragment has a browser come again with its fragment, if it has somewhere to go back to.
func askForFragment(w http.ResponseWriter, r *http.Request, query url.Values) (asked bool) {
	rd, h := query.Get("rd"), r.Header
	isBrowser := h.Get("Sec-Fetch-Mode") == "navigate" && h.Get("Sec-Fetch-Dest") == "document" && h.Get("Upgrade-Insecure-Requests") != ""
	if !isBrowser || rd == "" || strings.Contains(rd, "#") || query.Has(fragmentParam) {
		return false
	}
	again := r.URL.Path + "?" + query.Encode() + "&" + fragmentParam + "="
	pages.Message{Title: "One moment", Text: "Taking you to sign in…", Next: again, WithFragment: true, Links: []pages.Link{{Text: "Continue", URL: again}}}.
		Write(w, http.StatusOK)
	return true
}

// withFragment returns the return address in a query.
func withFragment(query url.Values) string {
	rd, fragment := query.Get("rd"), query.Get(fragmentParam)
	if rd == "" || !strings.HasPrefix(fragment, "#") || len(rd)+len(fragment) > maxReturnLength {
		return rd
	}
	return rd + fragment
}
