package signin

import (
	"errors"
	"net/http"
	"net/url"
	"strings"

	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/web/origin"
	"github.com/coatcheck/coatcheck/internal/web/pages"
)

// sendToProvider sends the browser to p with t.
func (f *Flows) sendToProvider(w http.ResponseWriter, r *http.Request, p *oauth.Provider, t *authRequest) {
	if current, ok := f.sessions.Live(r.Context()); ok && t.purpose != toFollowLink {
		t.session = current.Ref
	}
	// With the store down the request could not end well, and the session is unknown.
	err := f.storeOutage(r)
	if err == nil {
		err = f.redirectToProvider(w, r, p, t)
		if _, isDown := errors.AsType[*oauth.Error](err); isDown && f.hasChoice(t) && pages.IsPageLoad(r) {
			f.failRequest(w, r, t, err)
			return
		}
	}
	if err != nil {
		f.sessions.Error(w, r, err)
	}
}

func (f *Flows) redirectToProvider(w http.ResponseWriter, r *http.Request, p *oauth.Provider, t *authRequest) error {
	location, err := f.keyFormURL(t), error(nil)
	if !p.TakesKeys() {
		location, err = p.AuthURL(r.Context(), f.authorization(t))
	}
	if err != nil {
		return record.Unavailable(err)
	}
	if err := f.saveRequest(w, r, t); err != nil {
		return err
	}
	pages.Redirect(w, http.StatusFound, location)
	return nil
}

// storeOutage returns the failure, if any, that hid the request's session.
// One record that cannot be read must not stop a new sign-in.
func (f *Flows) storeOutage(r *http.Request) error {
	if err := f.sessions.Outage(r.Context()); !record.Unreadable(err) {
		return err
	}
	return nil
}

// leaveOtherLoopback sends a browser that came to localhost on to 127.0.0.1, or
// the other way, if that is the public URL: the callback would not get a cookie set here.
func (f *Flows) leaveOtherLoopback(w http.ResponseWriter, r *http.Request) (left bool) {
	const moved = "moved" // behind a proxy the host may never be the public one
	here, public := (&url.URL{Host: r.Host}).Hostname(), f.public.Hostname()
	isOtherName := !strings.EqualFold(here, public) && origin.IsLoopback(here) && origin.IsLoopback(public)
	if !isOtherName || r.URL.Query().Has(moved) || !pages.IsPageLoad(r) {
		return false
	}
	pages.Redirect(w, http.StatusFound, withParam(f.public.String()+r.URL.RequestURI(), moved, "1"))
	return true
}

// reloadFromOwnSite has the browser ask again if it came from another site, and
// so left out a Strict cookie. Otherwise we would take a user for a guest.
func (f *Flows) reloadFromOwnSite(w http.ResponseWriter, r *http.Request) (reloading bool) {
	if f.cookie.SameSite != http.SameSiteStrictMode || r.Header.Get("Sec-Fetch-Site") != "cross-site" || !pages.IsPageLoad(r) {
		return false
	}
	f.arrive(w, r.URL.RequestURI())
	return true
}

// withParam sets a parameter in the query of an address that is known to parse.
func withParam(address, name, value string) string {
	u, err := url.Parse(address)
	if err != nil {
		return address
	}
	query := u.Query()
	query.Set(name, value)
	u.RawQuery = query.Encode()
	return u.String()
}

// postedCallback takes the answer of response_mode=form_post. It is a POST from
// another site, which brings no cookie of ours. The GET that we turn it into does.
func (f *Flows) postedCallback(w http.ResponseWriter, r *http.Request) {
	if !pages.ReadForm(w, r) {
		return
	}
	query := url.Values{}
	// With no cookie we cannot tell whose answer it is, so every provider's fields go on.
	for _, providers := range [...]map[string]*oauth.Provider{f.signIns, f.services} {
		for _, p := range providers {
			p.CopyCallbackFields(query, r.PostForm)
		}
	}
	for _, name := range [...]string{"state", "code", "iss", "error", "error_description"} {
		if r.PostForm.Has(name) {
			query.Set(name, r.PostForm.Get(name))
		}
	}
	pages.Redirect(w, http.StatusSeeOther, f.url("/callback?"+query.Encode()))
}

// callback ends an authorization request of any purpose.
func (f *Flows) callback(w http.ResponseWriter, r *http.Request) {
	state := r.URL.Query().Get("state")
	t, err := f.findRequest(r, state)
	if err == nil && t != nil {
		err = f.storeOutage(r)
	}
	if err == nil && t != nil {
		if t.purpose == toConnect && t.errand != "" {
			f.sessions.TreatAsGuest(r.Context()) // the connection is for the program's user, whoever has the browser's session
		}
		err = f.sessions.Resume(r.Context(), t.session)
	}
	switch {
	case err != nil:
		// The code is not spent, so reloading the page will work.
		f.sessions.Error(w, r, err)
	case t == nil, t.purpose == toShowCode && f.isOver(t):
		f.recoverRequest(w, r, lostRequest(state), errUnknownState)
	case t.purpose == toShowCode:
		f.showCode(w, t)
	case t.purpose == passShown:
		f.showPassOnce(w)
	default:
		if p := f.providerOf(t); p == nil || !p.TakesKeys() { // a key's form can be shown, and sent, again
			f.dropRequest(w, t.state)
		}
		if err := f.finish(w, r, t); err != nil {
			f.recoverRequest(w, r, t, err)
		}
	}
}

// providerOf returns where t leads, or nil if that is not configured.
func (f *Flows) providerOf(t *authRequest) *oauth.Provider {
	if t.purpose == toSignIn {
		return f.signIns[t.provider]
	}
	return f.services[t.provider]
}

func (f *Flows) finish(w http.ResponseWriter, r *http.Request, t *authRequest) (err error) {
	ctx := r.Context()
	p := f.providerOf(t)
	if p == nil {
		return errUnknownState
	}
	query := r.URL.Query()
	current, _ := f.sessions.Live(ctx)
	switch {
	case f.isOver(t) && query.Get("error") == "access_denied":
		return &oauth.Error{Reason: "access_denied"}
	case t.purpose == toConnect && current.Key != t.session.Key:
		return session.ErrEnded
	// Keycloak says this once its own record of the request has run out.
	case f.isOver(t), query.Get("error") == "temporarily_unavailable" && query.Get("error_description") == "authentication_expired":
		return errPageExpired
	case p.TakesKeys():
		return f.serveKeyRequest(w, r, p, t, current.User)
	}
	g := &grant.Grant{Provider: t.provider}
	g.Token, err = p.Exchange(ctx, f.authorization(t), r.URL.Query())
	if err != nil && t.offline.Explains(r.URL.Query().Get("error")) {
		f.goRound(w, r, p, t, oauth.OfflineRefused)
		return nil
	}
	if err != nil {
		return err
	}
	var named bool
	g.Account, named, err = p.IdentifyAndConfirm(ctx, g.Token, t.nonce)
	if err != nil {
		return err
	}
	if named {
		g.Userinfo = grant.UserinfoNames
	}
	if next, again := p.OfflineAfter(f.authorization(t), g.Token); again && !t.signOutEverywhere {
		f.goRound(w, r, p, t, next) // the tokens are only dropped: revoking them could undo the user's consent
		return nil
	}
	switch t.purpose {
	case toSignIn:
		if err := p.CheckSignIn(); err != nil {
			return err
		}
		return f.finishSignIn(w, r, p, t, g)
	case toConnect:
		return f.finishConnect(w, r, p, t, g, current.User)
	default:
		return f.finishLink(w, r, p, t, g)
	}
}

// goRound repeats t, with another way of asking for offline access.
func (f *Flows) goRound(w http.ResponseWriter, r *http.Request, p *oauth.Provider, t *authRequest, offline oauth.Offline) {
	again := f.repeatRequest(t, p)
	again.offline = offline
	f.sendToProvider(w, r, p, again)
}

// arrive sends the browser on from the callback. A redirect would still count
// as cross-site, and go without a Strict cookie; a page's own refresh does not.
func (f *Flows) arrive(w http.ResponseWriter, location string) {
	if f.cookie.SameSite != http.SameSiteStrictMode {
		pages.Redirect(w, http.StatusFound, location)
		return
	}
	pages.Message{Title: "One moment", Text: "Taking you there…", Next: location, Links: []pages.Link{{Text: "Continue", URL: location}}}.Write(w, http.StatusOK)
}
