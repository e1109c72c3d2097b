package signin

import (
	"context"
	"net/http"
	"net/url"
	"time"

	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/web/pages"
)

// repeatTime is how long after a sign-out on all devices the same form counts as a double click.
const repeatTime = time.Minute

// justSignedOutEverywhere reports whether the form's user has just done that, and has no session since.
func (f *Flows) justSignedOutEverywhere(ctx context.Context, form url.Values) bool {
	owner, _, err := f.engine.Sealer("form", "owner").Open(form.Get("owner"))
	if err != nil {
		return false
	}
	at, err := f.engine.AllRevokedAt(ctx, string(owner))
	if err != nil || f.clock.Since(at) > repeatTime {
		return false
	}
	left, err := f.engine.List(ctx, string(owner))
	return err == nil && len(left) == 0
}

// signInToSignOut answers a visitor who asks to sign out on all devices, as from
// a page whose session has run out. We must first learn whose devices those are.
func (f *Flows) signInToSignOut(w http.ResponseWriter, r *http.Request, wanted *authRequest) {
	if err := f.storeOutage(r); err != nil {
		f.sessions.Error(w, r, err)
		return
	}
	p := f.signIns[r.Form.Get("provider")]
	if len(f.signIns) == 1 {
		p = f.config.Providers[0]
	}
	if p != nil && pages.IsPageLoad(r) {
		t := f.repeatRequest(wanted, p)
		t.signOutEverywhere = true
		f.askIfSignedOut(r, t)
		f.sendToProvider(w, r, p, t)
		return
	}
	m := pages.Message{Title: "Sign in first", Text: "You are not signed in here, so nothing was ended. Sign in, to sign out on all devices."}
	for _, p := range f.config.Providers {
		m.Links = append(m.Links, f.everywhereButton("Continue with "+p.Title(), p.Name(), wanted))
	}
	m.Links = append(m.Links, f.wayBack(""))
	m.Refuse(w, r, http.StatusUnauthorized)
}

// everywhereButton posts, so that no link on another site can end a user's sessions.
func (f *Flows) everywhereButton(text, providerName string, t *authRequest) pages.Link {
	fields := map[string]string{"everywhere": "1", "provider": providerName, "rd": t.returnTo, "user": t.user}
	if t.chooseAccount {
		fields["prompt"] = chooseAccountPrompt
	}
	return pages.Link{Text: text, URL: f.url("/logout"), Post: fields}
}

// finishSignOutEverywhere ends the sessions of the user who has just proved who they are, and starts none.
func (f *Flows) finishSignOutEverywhere(w http.ResponseWriter, r *http.Request, t *authRequest, g *grant.Grant) error {
	if err := f.sessions.RevokeAll(r.Context(), g.User); err != nil {
		return err
	}
	if err := f.sessions.SignOut(r.Context()); err != nil {
		return err
	}
	f.grants.Revoker.Discard(r.Context(), g, false)
	f.setSignedOut(w.Header(), true)
	f.leave(w, r, g, t.returnTo)
	return nil
}
