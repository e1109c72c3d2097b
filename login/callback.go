package login

import (
	"errors"
	"net/http"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/pages"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/provider"
)

// depart sends the browser on a trip to p.
func (f *Flows) depart(w http.ResponseWriter, r *http.Request, p *provider.Provider, t *trip) {
	if current, ok := f.inner.Current(r.Context()); ok && t.purpose != toFollowLink {
		t.session = current.Ref
	}
	// With the store down the trip could not end well, and the session is unknown.
	err := f.storeOutage(r)
	var location string
	if err == nil {
		if location, err = p.AuthURL(r.Context(), f.authorization(t)); err != nil {
			err = record.Unavailable(err)
		}
	}
	if err == nil {
		err = f.saveTrip(w, r, t)
	}
	if err != nil {
		f.sessions.Error(w, r, err)
		return
	}
	pages.Redirect(w, http.StatusFound, location)
}

// storeOutage returns the failure, if any, that hid the request's session.
// One record that cannot be read must not stop a new sign-in.
func (f *Flows) storeOutage(r *http.Request) error {
	if err := f.inner.Outage(r.Context()); !record.Unreadable(err) {
		return err
	}
	return nil
}

var errUnknownTrip = errors.New("the browser has no sign-in under way with this state")

// callback ends a trip of any purpose.
func (f *Flows) callback(w http.ResponseWriter, r *http.Request) {
	t, err := f.findTrip(r, r.URL.Query().Get("state"))
	if err == nil && t != nil {
		if err = f.storeOutage(r); err == nil {
			err = f.inner.Resume(r.Context(), t.session)
		}
	}
	if err != nil {
		// The code is not spent, so reloading the page will work.
		f.sessions.Error(w, r, err)
		return
	}
	if t == nil {
		f.failTrip(w, r, &trip{}, errUnknownTrip)
		return
	}
	f.dropTrip(w, t.state)
	if err := f.finish(w, r, t); err != nil {
		f.failTrip(w, r, t, err)
	}
}

func (f *Flows) finish(w http.ResponseWriter, r *http.Request, t *trip) (err error) {
	ctx := r.Context()
	p := f.services[t.provider]
	if t.purpose == toSignIn {
		p = f.signIns[t.provider]
	}
	if p == nil {
		return errUnknownTrip
	}
	current, _ := f.inner.Current(ctx)
	if t.purpose == toConnect && current.Key != t.session.Key {
		return coatcheck.ErrEnded
	}
	g := &grant.Grant{Provider: t.provider}
	if g.Token, err = p.Exchange(ctx, f.authorization(t), r.URL.Query()); err != nil {
		return err
	}
	if g.Account, err = p.Identify(ctx, g.Token, t.nonce); err != nil {
		return err
	}
	switch t.purpose {
	case toSignIn:
		return f.finishSignIn(w, r, p, t, g)
	case toConnect:
		return f.finishConnect(w, r, p, t, g, current.User)
	default:
		return f.finishLink(w, r, p, t, g)
	}
}

// arrive sends the browser on from the callback. A redirect would still count
// as cross-site, and go without a Strict cookie; a page's own refresh does not.
func (f *Flows) arrive(w http.ResponseWriter, location string) {
	if f.parts.Cookie.SameSite != http.SameSiteStrictMode {
		pages.Redirect(w, http.StatusFound, location)
		return
	}
	pages.Message{Title: "Done", Text: "Taking you back…", Next: location, Links: []pages.Link{{Text: "Continue", URL: location}}}.Write(w, http.StatusOK)
}

// failTrip says what went wrong, and offers to start again.
func (f *Flows) failTrip(w http.ResponseWriter, r *http.Request, t *trip, err error) {
	status, reason := http.StatusBadRequest, "state"
	m := pages.Message{Title: "That did not work", Text: "This sign-in is too old, was already used, or began in another browser."}
	refusal, fromProvider := errors.AsType[*provider.Error](err)
	switch {
	case fromProvider && refusal.Reason == "access_denied":
		status, reason, m.Text = http.StatusForbidden, refusal.Reason, "Access was declined at "+t.provider+"."
	case fromProvider && refusal.Dead:
		reason = refusal.Reason
	case fromProvider:
		status, reason = http.StatusServiceUnavailable, refusal.Reason
		m.Text = "We could not finish with " + t.provider + ". If it keeps happening, tell whoever runs this site."
	case errors.Is(err, coatcheck.ErrUnavailable):
		status, reason, m = http.StatusServiceUnavailable, "unavailable", pages.Status(http.StatusServiceUnavailable)
	case errors.Is(err, coatcheck.ErrEnded):
		reason, m.Text = "signed_out", "You were signed out before this could finish."
	case !errors.Is(err, errUnknownTrip):
		status, reason, m = http.StatusInternalServerError, "internal", pages.Status(http.StatusInternalServerError)
	}
	f.inner.Emit(r.Context(), event.Event{Kind: event.SignInFailed, Reason: reason, Provider: t.provider, Err: err})
	if status == http.StatusServiceUnavailable {
		w.Header().Set("Retry-After", "1")
	}
	if t.provider == "" {
		m.Links = f.signInLinks("Start again", "")
	} else if again := f.retryURL(t); again != "" {
		m.Links = []pages.Link{{Text: "Start again", URL: again}}
	}
	m.Write(w, status)
}
