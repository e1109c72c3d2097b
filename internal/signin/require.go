package signin

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"net/url"

	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/web/pages"
)

// Require lets only signed-in users through to next.
func (f *Flows) Require(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch outage := f.sessions.Outage(r.Context()); {
		case f.sessions.User(r.Context()) != "":
			next.ServeHTTP(&noStoreWriter{ResponseWriter: w}, r)
		case errors.Is(outage, record.ErrUnavailable):
			f.sessions.Error(w, r, outage)
		case len(f.signIns) > 0 && r.Method != http.MethodPost && pages.IsPageLoad(r):
			pages.Redirect(w, http.StatusFound, f.LoginURL(r.URL.RequestURI()))
		default:
			m := pages.Status(http.StatusUnauthorized)
			m.Links = f.signInLinks("Sign in", pages.FormPage(r))
			m.Refuse(pages.OfSite(w, f.config.SiteName), r, http.StatusUnauthorized)
		}
	})
}

// LoginURL returns the address that signs a user in, and then sends them to returnTo: a path, or a URL on our origin, on a trusted
// one or under the cookie's domain.
func (f *Flows) LoginURL(returnTo string) string {
	returnTo = f.shorten(context.Background(), returnTo) // or a proxy might refuse the URL
	if returnTo == "" {
		return f.url("/login")
	}
	return f.url("/login?rd=" + url.QueryEscape(returnTo))
}

func (f *Flows) signInLinks(text, returnTo string) []pages.Link {
	if len(f.signIns) == 0 {
		return nil
	}
	return []pages.Link{{Text: text, URL: f.LoginURL(returnTo)}}
}

func (f *Flows) loginURLFor(t *authRequest) string {
	if t.errand != "" {
		return f.ErrandURL(t.errand)
	}
	return f.LoginURL(t.returnTo)
}

// wayBack returns the button that leads to returnTo, or else to the app.
func (f *Flows) wayBack(returnTo string) pages.Link {
	return pages.Link{Text: "Go back", URL: cmp.Or(returnTo, f.cookie.Path)}
}

// Forbid tells a's user, who is signed in, that the rules keep them from returnTo.
func (f *Flows) Forbid(w http.ResponseWriter, r *http.Request, a *Account, returnTo string) {
	var onward []pages.Link
	if len(f.signIns) > 0 { // the provider would send the same account straight back
		onward = append(onward, pages.AnotherAccount(f.LoginURL(returnTo)))
	}
	forbid(pages.OfSite(w, f.config.SiteName), r, a, append(onward, pages.Link{Text: "Sign out", URL: f.logoutURL(returnTo)}))
}

func forbid(w http.ResponseWriter, r *http.Request, a *Account, onward []pages.Link) {
	text := "The account " + DisplayName(a.Identity) + " is not allowed here. Ask whoever runs this site, or use another account."
	pages.Message{Title: "No access", Text: text, Links: onward}.Refuse(w, r, http.StatusForbidden)
}
