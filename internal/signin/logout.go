package signin

import (
	"cmp"
	"context"
	"encoding/base64"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/web/pages"
)

// newsLifetime is how long the signed-out page speaks of all devices.
const newsLifetime = 10 * time.Minute

// SignOutByLink is /logout for a route whose links sign out with a GET. It asks first, unless
// a page of our own site has led here, and so may a sibling host's.
func (f *Flows) SignOutByLink(w http.ResponseWriter, r *http.Request, rd string) {
	site := r.Header.Get("Sec-Fetch-Site")
	unasked := site == "cross-site" || r.Header.Get("Sec-Purpose") != ""
	if !unasked && site != "same-site" {
		if err := f.sessions.CheckOrigin(r, http.MethodPost, r.Host); err != nil {
			f.sessions.Error(w, r, err)
			return
		}
	}
	route := always
	route.AllowCrossOrigin = true
	urgently(f.sessions.RouteHandler(route, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if unasked {
			f.askToSignOut(w, r, rd)
		} else {
			f.signOut(w, r, url.Values{"rd": {rd}})
		}
	}))).ServeHTTP(w, r)
}

// confirmLogout ends nothing, since any site can cause a GET.
func (f *Flows) confirmLogout(w http.ResponseWriter, r *http.Request) {
	f.askToSignOut(w, r, r.URL.Query().Get("rd"))
}

func (f *Flows) askToSignOut(w http.ResponseWriter, r *http.Request, rd string) {
	if f.reloadFromOwnSite(w, r) {
		return
	}
	if err := f.storeOutage(r); err != nil {
		f.sessions.Error(w, r, err)
		return
	}
	returnTo := f.returnTo(r.Context(), rd)
	current, _ := f.sessions.Live(r.Context())
	if onward := f.returnFromProvider(r); current.User == "" && onward != "" {
		pages.Redirect(w, http.StatusFound, onward)
		return
	}
	if current.User == "" {
		m := pages.Message{Title: "Signed out", Text: "You are signed out on this device.", Links: f.signInLinks("Sign in", returnTo)}
		if errand := r.URL.Query().Get(errandParam); errand != "" && m.Links != nil {
			m.Links[0].URL = f.ErrandURL(errand)
		}
		last := f.lastSignOut(r)
		if !last.happened {
			f.noteSignOut(w.Header()) // the session only timed out, and the next sign-in would be silent
		}
		if last.everywhere && f.clock.Since(last.at) < newsLifetime {
			m.Text = "You are signed out on all devices."
		}
		m.Write(w, http.StatusOK)
		return
	}
	name := current.User
	if g, _ := grant.Decode(current.Grant); g != nil { // the name is only a courtesy
		name = DisplayName(g.Account)
	}
	pages.Logout{Name: name, Action: f.config.Prefix + "/logout", Return: returnTo, Form: f.formFor(current.User), Back: f.wayBack(pages.FormPage(r)).URL}.Write(w)
}

func (f *Flows) logout(w http.ResponseWriter, r *http.Request) {
	if pages.ReadForm(w, r) {
		f.signOut(w, r, r.Form)
	}
}

func (f *Flows) signOut(w http.ResponseWriter, r *http.Request, form url.Values) {
	ctx := r.Context()
	user := f.signedInAs(ctx)
	returnTo := f.returnTo(r.Context(), form.Get("rd"))
	everywhere := !slices.Contains([]string{"", "0", "false"}, form.Get("everywhere"))
	isOldPage := user != "" && isForAnother(r, user)
	mustSignIn := user == "" || isOldPage
	switch {
	case everywhere && user == "" && f.justSignedOutEverywhere(ctx, form):
		f.setSignedOut(w.Header(), true)
		f.leave(w, r, nil, returnTo)
		return
	case everywhere && mustSignIn:
		f.signInToSignOut(w, r, &authRequest{returnTo: returnTo, user: fingerprintIn(form.Get("user")), chooseAccount: user != "" || form.Get("prompt") != ""})
		return
	case isOldPage:
		refuseOldPage(w, r, f.logoutURL(returnTo))
		return
	}
	g := f.sessionGrant(ctx)
	var err error
	if everywhere {
		err = f.sessions.RevokeAll(ctx, user)
	}
	if err == nil {
		err = f.sessions.SignOut(ctx)
	}
	if err != nil {
		f.sessions.Error(w, r, err)
		return
	}
	if everywhere {
		f.setSignedOut(w.Header(), true)
	}
	f.leave(w, r, g, returnTo)
}

// providerLogoutURL returns the logout page of g's provider, or "" if we are not
// to go there. The provider hands returnTo back to our own page, as the state.
func (f *Flows) providerLogoutURL(ctx context.Context, g *grant.Grant, returnTo string) string {
	if g == nil || f.signIns[g.Provider] == nil || !f.config.LogoutAtProvider {
		return ""
	}
	state := base64.RawURLEncoding.EncodeToString([]byte(returnTo))
	// If the provider cannot be reached, our own session has ended all the same.
	address, _ := f.signIns[g.Provider].LogoutURLFor(ctx, g.ID, f.url("/logout"), state)
	return address
}

// returnFromProvider returns where a browser that is back from the provider's logout page was to go, or "".
func (f *Flows) returnFromProvider(r *http.Request) string {
	returnTo, err := base64.RawURLEncoding.DecodeString(r.URL.Query().Get("state"))
	if err != nil {
		return ""
	}
	return f.returnTo(r.Context(), string(returnTo))
}

// signOutOfRefusal returns where "Sign out" leads for someone whom the callback
// refuses. They have a session at g's provider, and usually none here.
func (f *Flows) signOutOfRefusal(r *http.Request, g *grant.Grant, t *authRequest) string {
	ours := f.logoutURL(t.returnTo)
	if t.errand != "" {
		ours = withParam(ours, errandParam, t.errand)
	}
	if f.sessions.User(r.Context()) != "" {
		return ours
	}
	return cmp.Or(f.providerLogoutURL(r.Context(), g, t.returnTo), ours)
}

func (f *Flows) logoutURL(returnTo string) string {
	returnTo = f.shorten(context.Background(), returnTo) // or a proxy might refuse the URL
	if returnTo == "" {
		return f.url("/logout")
	}
	return f.url("/logout?rd=" + url.QueryEscape(returnTo))
}

// leave sends on a browser that has signed out, and whose grant was g, if it had one.
func (f *Flows) leave(w http.ResponseWriter, r *http.Request, g *grant.Grant, returnTo string) {
	location := cmp.Or(f.providerLogoutURL(r.Context(), g, returnTo), returnTo)
	if location == "" && !pages.IsPageLoad(r) {
		w.WriteHeader(http.StatusNoContent)
		return
	}
	// A script would follow a redirect by itself, to a page that it may not read.
	isScript := r.Header.Get("Sec-Fetch-Dest") == "empty" || strings.HasPrefix(r.Header.Get("Accept"), "application/json")
	if isScript && location != "" {
		if strings.HasPrefix(location, "/") {
			location = f.public.String() + location // the script's page may be on another origin
		}
		pages.JSON(w, http.StatusOK, map[string]string{"location": location})
		return
	}
	// Not the home page: that would send the browser to the provider, and straight back in.
	pages.Redirect(w, http.StatusSeeOther, cmp.Or(location, f.config.Prefix+"/logout"))
}

// urgently serves a request that ends sessions. When the store is busy, even
// its first read goes ahead of ordinary ones.
func urgently(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		next.ServeHTTP(w, r.WithContext(record.Urgent(r.Context())))
	})
}
