package signin

import (
	"cmp"
	"errors"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/web/pages"
)

// This file answers a callback that did not work. Each answer has a way on.

var (
	errUnknownState = errors.New("the browser has no sign-in under way with this state")
	errOtherAccount = errors.New("the user signed in with another account than the one whose page they were on")
	errPageExpired  = errors.New("the provider's login page was left open for too long")
)

// isSpent reports whether a callback came twice, or too late.
func isSpent(err error) bool {
	refusal, ok := errors.AsType[*oauth.Error](err)
	codeIsSpent := ok && refusal.Reason == "invalid_grant"
	return codeIsSpent || errors.Is(err, errUnknownState)
}

// recoverRequest answers a callback that failed with err. One that is only stale
// is no error of the user's, and shows none if that can be helped.
func (f *Flows) recoverRequest(w http.ResponseWriter, r *http.Request, t *authRequest, err error) {
	errandHasLapsed := t.purpose == toConnect && t.errand != "" && errors.Is(err, session.ErrEnded)
	isStale := isSpent(err) || errors.Is(err, errPageExpired) || errandHasLapsed
	if !isStale || t.purpose == toFollowLink {
		f.failRequest(w, r, t, err)
		return
	}
	if outage := f.storeOutage(r); outage != nil {
		f.sessions.Error(w, r, outage)
		return
	}
	signedIn := f.signedInAs(r.Context()) != ""
	p := f.providerOf(t)
	if t.provider == "" && t.purpose == toSignIn && len(f.signIns) == 1 {
		p = f.config.Providers[0]
	}
	isKeyForm := r.Method == http.MethodPost && r.PathValue("provider") != ""
	switch {
	case t.purpose == toConnect && p == nil && isKeyForm:
		pages.Message{
			Title: "That did not work", Text: "This page is too old, so your key was not stored. Start again from your MCP client.",
			Links: []pages.Link{f.wayBack("")},
		}.Refuse(w, r, http.StatusBadRequest)
	case t.purpose == toConnect && p == nil:
		f.arrive(w, f.config.Prefix+"/account")
	case t.purpose == toConnect && t.errand != "":
		f.arrive(w, t.returnTo) // that page knows the client's user, and offers to try again
	case t.purpose == toSignIn && signedIn && isSpent(err) && !t.signOutEverywhere && !t.wantsFresh:
		f.arrive(w, cmp.Or(t.returnTo, f.cookie.Path))
	case t.restarted() || len(f.signIns) == 0 || !pages.IsPageLoad(r):
		f.failRequest(w, r, t, err)
	case p == nil:
		pages.Redirect(w, http.StatusFound, f.loginURLFor(t)) // the user chooses a provider there
	default:
		f.engine.Emit(r.Context(), event.Event{Kind: event.SignInFailed, Reason: "state", Provider: p.Name(), Err: err})
		again := f.repeatRequest(t, p)
		again.markRestarted()
		f.askIfSignedOut(r, again)
		f.sendToProvider(w, r, p, again)
	}
}

// failRequest says what went wrong, and offers to start again.
func (f *Flows) failRequest(w http.ResponseWriter, r *http.Request, t *authRequest, err error) {
	status, reason, m := describeFailure(f.providerName(t), err)
	f.engine.Emit(r.Context(), event.Event{Kind: event.SignInFailed, Reason: reason, Provider: t.provider, Err: err})
	declined := reason == "access_denied"
	if cause := f.causeToTell(t); declined && cause != "" {
		pages.Redirect(w, http.StatusFound, withParam(t.returnTo, "error", cause))
		return
	}
	if t.provider != "" {
		f.keepForReload(w, r, t)
	}
	if status == http.StatusServiceUnavailable {
		w.Header().Set("Retry-After", "1")
	}
	again := *t
	again.chooseAccount = t.chooseAccount || declined || errors.Is(err, errOtherAccount)
	switch {
	case t.provider == "" && t.purpose == toFollowLink:
		m.Text, m.Links = "This is too old, was already used, or began in another browser. Open the link again, or ask the app for a new one.", nil
	case t.provider == "":
		m.Links = f.signInLinks("Start again", "")
	case t.signOutEverywhere:
		m.Text += " Nothing was signed out."
		m.Links = []pages.Link{f.everywhereButton("Start again", "", &again)}
	default:
		m.Links = []pages.Link{{Text: "Start again", URL: f.retryURL(&again)}}
	}
	m.Links = append(m.Links, f.waysOut(t)...)
	m.Write(w, status)
}

// hasChoice reports whether t's user could sign in with another provider.
func (f *Flows) hasChoice(t *authRequest) bool {
	return t.purpose == toSignIn && len(f.signIns) > 1 && t.provider != "" && !t.signOutEverywhere && !t.wantsFresh
}

// causeToTell returns the error for the program that waits at t's return address, if t's user declines. It is "" if we show a page.
func (f *Flows) causeToTell(t *authRequest) string {
	switch {
	case t.purpose == toFollowLink && t.returnTo != "":
		return "access_denied"
	case t.errand == "" || f.hasChoice(t):
		return ""
	case t.purpose == toConnect:
		return "service_declined"
	default:
		return "sign_in_declined"
	}
}

// waysOut returns the buttons for a user who does not want to try t again.
func (f *Flows) waysOut(t *authRequest) (links []pages.Link) {
	if f.hasChoice(t) {
		links = append(links, pages.Link{Text: "Sign in another way", URL: f.loginURLFor(t)})
	}
	switch {
	case t.errand != "" && t.purpose == toSignIn:
		return append(links, cancelErrand(t, "sign_in_declined"))
	case t.errand != "":
		return append(links, cancelErrand(t, "service_failed"))
	case t.purpose == toConnect, t.pass != nil:
		return append(links, f.wayBack(cmp.Or(t.returnTo, f.config.Prefix+"/account")))
	case t.signOutEverywhere || t.wantsFresh:
		return append(links, f.wayBack(""))
	default:
		return links
	}
}

// providerName names t's provider for a user. They never see the name of the only one to sign in with.
func (f *Flows) providerName(t *authRequest) string {
	if t.purpose == toSignIn && len(f.signIns) == 1 {
		return "your sign-in service"
	}
	if p := f.providerOf(t); p != nil {
		return p.Title()
	}
	return t.provider
}

// describeFailure returns the status, the event's reason and the page for err.
func describeFailure(at string, err error) (status int, reason string, m pages.Message) {
	say := func(text string) pages.Message { return pages.Message{Title: "That did not work", Text: text} }
	stale := say("This sign-in is too old, was already used, or began in another browser. If it keeps happening, let this site set cookies.")
	refusal, fromProvider := errors.AsType[*oauth.Error](err)
	switch {
	case fromProvider && refusal.Reason == "access_denied":
		return http.StatusForbidden, refusal.Reason, say("Access was declined at " + at + ".")
	case fromProvider && refusal.Dead:
		return http.StatusBadRequest, refusal.Reason, say("The answer from " + at + " was too old, or not one that we could accept.")
	case errors.Is(err, errNotFresh):
		return http.StatusForbidden, "old_authentication", say("This page needs you to prove who you are again, and " + at + " did not say that you have.")
	case errors.Is(err, errOtherAccount):
		return http.StatusForbidden, "other_account", say("That is not the account that you began with.")
	case fromProvider:
		return http.StatusServiceUnavailable, refusal.Reason,
			say("We could not finish with " + at + ". If it keeps happening, tell whoever runs this site.")
	case errors.Is(err, errOldAuthentication):
		return http.StatusForbidden, "old_authentication",
			say("One of your sessions was ended, so you must prove who you are again, and " + at + " did not ask you to. Sign out there, and start again.")
	case explainAccount(err) != "":
		return http.StatusBadRequest, "too_many", say(explainAccount(err))
	case errors.Is(err, session.ErrTooManyPasses):
		return http.StatusBadRequest, "too_many", say(tooManyPasses)
	case errors.Is(err, session.ErrTooLarge):
		return http.StatusForbidden, "too_large",
			say("Your account's details from " + at + " are too large for us to keep. Tell whoever runs this site.")
	case errors.Is(err, record.ErrUnavailable):
		return http.StatusServiceUnavailable, "unavailable", pages.Status(http.StatusServiceUnavailable)
	case errors.Is(err, session.ErrEnded):
		return http.StatusBadRequest, "signed_out", say("You were signed out before this could finish.")
	case errors.Is(err, errPageExpired):
		return http.StatusBadRequest, "state", say("The sign-in page was open for too long.")
	case errors.Is(err, errUnknownState):
		return http.StatusBadRequest, "state", stale
	default:
		return http.StatusInternalServerError, "internal", pages.Status(http.StatusInternalServerError)
	}
}

// retryURL returns the address that starts an authorization request like t.
func (f *Flows) retryURL(t *authRequest) string {
	query := url.Values{}
	if t.errand != "" {
		query.Set(errandParam, t.errand)
	} else if t.returnTo != "" {
		query.Set("rd", t.returnTo)
	}
	if t.chooseAccount {
		query.Set("prompt", chooseAccountPrompt)
	}
	if t.wantsFresh {
		query.Set("max_age", strconv.Itoa(int(t.maxAge/time.Second)))
	}
	if t.moreScopes != "" {
		query.Set("scope", t.moreScopes)
	}
	if t.label != "" {
		query.Set(accountParam, t.label)
	}
	if t.pass != nil {
		return f.url("/passes")
	}
	switch t.purpose {
	case toSignIn:
		query.Set("provider", t.provider)
		return f.url("/login?" + query.Encode())
	case toConnect:
		if t.errand != "" {
			return t.returnTo
		}
		return f.url("/connect/" + t.provider + "?" + query.Encode())
	default:
		return f.url("/link/" + t.link)
	}
}
