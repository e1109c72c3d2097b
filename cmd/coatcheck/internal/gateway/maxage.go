package gateway

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/internal/web/pages"
)

// isTooOld reports whether the request needs a more recent authentication than its user has, if it has one.
func (g *Gateway) isTooOld(ctx context.Context, d *decision) bool {
	maxAge := d.MaxAge()
	if maxAge == 0 || d.preflight {
		return false
	}
	authenticated := g.Flows.AuthTime(ctx)
	if p := g.signedIn(ctx); p != nil && p.jwt != "" {
		authenticated = p.claimTime("auth_time")
	}
	// The claim is rounded down to a second, and a missing one is long ago.
	return time.Since(authenticated) > maxAge+time.Second
}

// demandFreshSignIn sends a page load to authenticate again. A script, and a
// check that is not to redirect, get 401 and that address.
func (g *Gateway) demandFreshSignIn(w http.ResponseWriter, r *http.Request, d *decision) {
	login, separator := g.Flows.LoginURL(g.returnAddress(r)), "?"
	if strings.Contains(login, "?") {
		separator = "&"
	}
	seconds := int64(d.MaxAge() / time.Second)
	login += fmt.Sprint(separator, "max_age=", seconds)
	if g.canRedirect(r) {
		if r.URL.Path != g.checkPath || r.URL.Query().Get("redirect") == "1" {
			pages.Redirect(w, http.StatusFound, login)
			return
		}
		w.Header().Set("Location", login)
	}
	if g.bearerToken(r) != "" { // RFC 9470, section 3
		w.Header().Set("WWW-Authenticate", fmt.Sprintf(`Bearer error="insufficient_user_authentication", max_age="%d"`, seconds))
	}
	pages.Message{
		Title: "Confirm that it is you", Text: fmt.Sprintf("This needs a sign-in within the last %d seconds, at %s", seconds, login),
		Links: []pages.Link{{Text: "Sign in", URL: login}},
	}.Refuse(w, r, http.StatusUnauthorized)
}
