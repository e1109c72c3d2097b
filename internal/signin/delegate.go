package signin

import (
	"errors"
	"net/http"
	"net/url"
	"time"

	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/web/pages"
)

// A Delegate has users sign in for a program, such as an MCP client. All that a browser's
// sign-in must meet applies, but the session that comes of it is the program's.
//
// It calls each such occasion an errand, and gives it an id. Every trip for an errand ends at its address.
type Delegate interface {
	// AddressOf returns the path of the page that takes an errand on from there.
	AddressOf(errand string) string
	// Start makes the program's session, or returns [session.ErrEnded] if this browser has agreed to no such errand.
	Start(w http.ResponseWriter, r *http.Request, errand string, in session.SignIn) (session.Ref, error)
	// Describe says which of a session's calls wait for approval. If a client holds it,
	// it also says what that was allowed, and names the providers that it needs.
	Describe(sessionID string, s *session.State) (access pages.Access, services []string)
}

// errandParam is the parameter of /login that names an errand.
const errandParam = "for"

// maxErrandLength is above that of any id that a delegate makes.
const maxErrandLength = 64

// Delegate lets d send users on errands. Call it before the first request.
func (f *Flows) Delegate(d Delegate) { f.delegate = d }

// ErrandURL returns the address that signs a user in for an errand.
func (f *Flows) ErrandURL(errand string) string {
	return f.url("/login?" + url.Values{errandParam: {errand}}.Encode())
}

// cancelErrand returns the button that ends t's errand, and tells its program the cause.
func cancelErrand(t *authRequest, cause string) pages.Link {
	return pages.Link{Text: "Cancel", URL: withParam(t.returnTo, "error", cause)}
}

// takeErrand makes t the trip for an errand, if there is one.
func (f *Flows) takeErrand(t *authRequest, errand string) {
	if errand != "" && len(errand) <= maxErrandLength && f.delegate != nil {
		t.errand, t.returnTo = errand, f.delegate.AddressOf(errand)
	}
}

// MoveToCookies has the browser ask again, if the way that it came hides our cookies from a delegate's first page.
func (f *Flows) MoveToCookies(w http.ResponseWriter, r *http.Request) (moved bool) {
	return f.leaveOtherLoopback(w, r) || f.reloadFromOwnSite(w, r)
}

// A Wanted is an account that is to be connected: the one with a label, or with IsNew one that the user does not have yet.
type Wanted struct {
	Service *oauth.Provider
	Label   string
	IsNew   bool
}

// ConnectFor sends the browser to connect an account, which a program's session then gets.
func (f *Flows) ConnectFor(w http.ResponseWriter, r *http.Request, errand string, wanted Wanted, held *session.Session) {
	p := wanted.Service
	scopes, err := f.moreScopes(r.Context(), p, held.User, wanted.Label, nil)
	if err == nil {
		t := f.newRequest(toConnect, p, "")
		t.session, t.moreScopes = held.Ref(), scopes
		t.label, t.addsAccount, t.chooseAccount = wanted.Label, wanted.IsNew, wanted.IsNew
		f.takeErrand(t, errand)
		err = f.redirectToProvider(w, r, p, t)
	}
	if err != nil {
		f.sessions.Error(w, r, err)
	}
}

// finishErrand gives a program the session of g's user, whose last revocation was at revoked.
func (f *Flows) finishErrand(w http.ResponseWriter, r *http.Request, t *authRequest, g *grant.Grant, revoked time.Time) error {
	if f.delegate == nil {
		return errUnknownState // the settings have changed since
	}
	ctx := r.Context()
	if err := f.engine.NoteSID(ctx, g.SID(), g.User, f.clock.Now().Add(session.LongestLife)); err != nil {
		return err
	}
	ref, err := f.delegate.Start(w, r, t.errand, session.SignIn{User: g.User, Grant: g.Encode()})
	if errors.Is(err, session.ErrEnded) {
		f.arrive(w, t.returnTo) // that page says why
		return nil
	}
	if err != nil {
		return err
	}
	if err := f.checkNotMissed(ctx, g, revoked); err != nil {
		w.Header().Del("Set-Cookie") // the browser must not learn of the session, which we may fail to end
		return errors.Join(err, f.engine.End(ctx, ref.Key, "sign_out"))
	}
	f.clearSignedOut(w, r)
	f.arrive(w, t.returnTo)
	return nil
}
