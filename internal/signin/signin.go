package signin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/web/pages"
)

// chooseAccountPrompt is the value of our prompt parameter that offers another account.
const chooseAccountPrompt = "select_account"

// StartSignIn is /login for a route of another name, which has found its own return address.
func (f *Flows) StartSignIn(w http.ResponseWriter, r *http.Request, rd string) {
	f.sessions.Serve(w, r, always, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		f.startWith(w, r, url.Values{"rd": {rd}, fragmentParam: {""}})
	}))
}

func (f *Flows) start(w http.ResponseWriter, r *http.Request) { f.startWith(w, r, r.URL.Query()) }

func (f *Flows) startWith(w http.ResponseWriter, r *http.Request, query url.Values) {
	if f.leaveOtherLoopback(w, r) || askForFragment(w, r, query) || f.reloadFromOwnSite(w, r) {
		return
	}
	maxAge, wantsFresh := parseMaxAge(query.Get("max_age"))
	if !wantsFresh && query.Get("max_age") != "" {
		pages.Message{Title: "Bad request", Text: "max_age must be a number of seconds.", Links: []pages.Link{f.wayBack("")}}.Refuse(w, r, http.StatusBadRequest)
		return
	}
	returnTo := f.returnTo(r.Context(), withFragment(query))
	requestTo := func(p *oauth.Provider) *authRequest {
		t := f.newRequest(toSignIn, p, returnTo)
		t.chooseAccount = query.Get("prompt") == chooseAccountPrompt
		t.maxAge, t.wantsFresh = maxAge, wantsFresh
		f.takeErrand(t, query.Get(errandParam))
		return t
	}
	p := f.signIns[query.Get("provider")]
	if wantsFresh && !query.Has("provider") && query.Get("prompt") == "" {
		p = f.providerOfSession(r.Context()) // a user who is only to prove who they are has no choice to make
	}
	switch {
	case p != nil:
	case len(f.signIns) == 0 || query.Get("provider") != "":
		links := append(f.signInLinks("Sign in another way", returnTo), f.wayBack(""))
		pages.Message{Title: "Not found", Text: "There is no such way to sign in here.", Links: links}.Refuse(w, r, http.StatusNotFound)
		return
	case len(f.signIns) == 1:
		p = f.config.Providers[0]
	default:
		choice := pages.Message{Title: "Sign in", Text: "Choose the account to continue with."}
		for _, p := range f.config.Providers {
			choice.Links = append(choice.Links, pages.Link{Text: "Continue with " + p.Title(), URL: f.retryURL(requestTo(p))})
		}
		if t := requestTo(f.config.Providers[0]); t.errand != "" {
			choice.Links = append(choice.Links, cancelErrand(t, "sign_in_declined"))
		}
		choice.Write(w, http.StatusOK)
		return
	}
	t := requestTo(p)
	f.askIfSignedOut(r, t)
	f.sendToProvider(w, r, p, t)
}

// sessionGrant returns the grant with which the request's session signed in, or nil.
func (f *Flows) sessionGrant(ctx context.Context) *grant.Grant {
	current, _ := f.sessions.Live(ctx)
	g, _ := grant.Decode(current.Grant) // one that cannot be read is of no use to us
	if g != nil && g.FromApp {
		return nil
	}
	return g
}

func (f *Flows) providerOfSession(ctx context.Context) *oauth.Provider {
	if g := f.sessionGrant(ctx); g != nil {
		return f.signIns[g.Provider]
	}
	return nil
}

// askIfSignedOut makes the first sign-in after a sign-out involve the user.
func (f *Flows) askIfSignedOut(r *http.Request, t *authRequest) {
	if f.lastSignOut(r).happened && !f.config.SilentSignIn && t.purpose == toSignIn && !t.chooseAccount {
		t.demand = demandLogin
	}
}

func (f *Flows) finishSignIn(w http.ResponseWriter, r *http.Request, p *oauth.Provider, t *authRequest, g *grant.Grant) error {
	ctx := r.Context()
	account := Account{Provider: g.Provider, Identity: g.Account}
	g.User = account.User()
	if !t.signOutEverywhere && !f.config.Gate.Allow(&account, false) {
		f.engine.Emit(ctx, event.Event{Kind: event.SignInFailed, Reason: "not_allowed", Provider: g.Provider, User: g.User})
		f.noteSignOut(w.Header())
		f.keepForReload(w, r, t)
		onward := []pages.Link{pages.AnotherAccount(f.loginURLFor(t)), {Text: "Sign out", URL: f.signOutOfRefusal(r, g, t)}}
		if t.errand != "" {
			onward = append(onward, cancelErrand(t, "not_allowed"))
		}
		forbid(w, r, &account, onward)
		return nil
	}
	if t.user != "" && t.user != Fingerprint(g.User) {
		f.discard(r.Context(), p, g)
		return errOtherAccount
	}
	authentication, err := f.authentication(ctx, p, g.Token)
	if err != nil {
		return err
	}
	g.AuthTime = authentication.Time
	// Where a provider never says when, a pass makes do with its word on who: a stolen cookie of ours cannot get that.
	isAllThatItSays := t.pass != nil && g.AuthTime.IsZero() && !authentication.Promised
	if !t.isFresh(g.AuthTime) && !isAllThatItSays {
		return f.insistOnLogin(w, r, p, t, g.AuthTime) // the tokens are only dropped: they may be one grant with the session's
	}
	v, revoked, err := f.checkAuthentication(ctx, p, t, g.User, authentication)
	if v != refuse && f.beganBeforeSignOut(r, t) {
		v = askForLogin
	}
	switch {
	case err != nil:
		return err
	case v == refuse:
		f.discard(r.Context(), p, g)
		return errOldAuthentication
	case v == askForTime, v == askForLogin:
		f.sendBack(w, r, p, t, g, v, revoked)
		return nil
	case t.signOutEverywhere:
		return f.finishSignOutEverywhere(w, r, t, g)
	}
	f.noteArrival(ctx, p, g)
	if t.errand != "" {
		return f.finishErrand(w, r, t, g, revoked)
	}
	if t.pass != nil {
		return f.finishPass(w, r, t, g, revoked)
	}
	old := f.sessionGrant(ctx)
	if err := f.startSession(ctx, g, revoked); err != nil {
		return err
	}
	f.clearSignedOut(w, r)
	if old != nil && !t.restarted() && f.revokeReplaced(ctx, p, old, g) {
		again := f.newRequest(toSignIn, p, t.returnTo)
		if t.wantsFresh { // the authentication just made still counts
			again.wantsFresh, again.maxAge = true, t.maxAge+f.clock.Since(t.started)+time.Minute
		}
		again.markRestarted()
		f.sendToProvider(w, r, p, again)
		return nil
	}
	f.arrive(w, cmp.Or(t.returnTo, f.cookie.Path))
	return nil
}

// sendBack repeats a sign-in that did not show a new enough authentication.
func (f *Flows) sendBack(w http.ResponseWriter, r *http.Request, p *oauth.Provider, t *authRequest, g *grant.Grant, v verdict, revoked time.Time) {
	again := f.repeatRequest(t, p)
	again.chooseAccount = false
	if v == askForTime {
		// The tokens are only dropped. Revoking them could undo the consent that the user has just given.
		again.demand, again.sinceRevocation = demandTime, max(f.clock.Since(revoked), time.Second)
	} else {
		again.demand = demandLogin
		f.discard(r.Context(), p, g)
	}
	f.sendToProvider(w, r, p, again)
}

// discard revokes tokens that no session will hold, unless that would withdraw the user's consent.
func (f *Flows) discard(ctx context.Context, p *oauth.Provider, g *grant.Grant) {
	if !p.RevokeEndsAll() {
		f.grants.Revoker.Discard(ctx, g, true)
	}
}

// noteArrival completes a grant that is about to be stored.
func (f *Flows) noteArrival(ctx context.Context, p *oauth.Provider, g *grant.Grant) {
	if g.ID != "" && g.Account.Groups != nil {
		own, err := p.VerifyIDToken(ctx, g.ID)
		g.GroupsInToken = err == nil && own.Groups != nil
	}
	f.warnIfUnrefreshable(ctx, p, g)
}

// startSession signs in g's user, whose last revocation was at revoked.
func (f *Flows) startSession(ctx context.Context, g *grant.Grant, revoked time.Time) error {
	if err := f.engine.NoteSID(ctx, g.SID(), g.User, f.clock.Now().Add(f.engine.Lifetime().Max)); err != nil {
		return err
	}
	if err := f.sessions.SignInAs(ctx, session.SignIn{User: g.User, Lifetime: f.engine.UsualLifetime(), Grant: g.Encode(), Window: g.IdleWindow()}); err != nil {
		return err
	}
	err := f.checkNotMissed(ctx, g, revoked)
	if err != nil {
		err = errors.Join(err, f.sessions.SignOut(ctx))
		f.sessions.Withhold(ctx, err)
	}
	return err
}

// checkNotMissed fails if a back-channel logout or a revocation has come since we
// looked, and so may have missed the session that was just made from g.
func (f *Flows) checkNotMissed(ctx context.Context, g *grant.Grant, revoked time.Time) error {
	if err := f.engine.CheckSID(ctx, g.SID()); err != nil {
		return err
	}
	return f.checkNotRevokedSince(ctx, g.User, revoked)
}

func (f *Flows) checkNotRevokedSince(ctx context.Context, user string, known time.Time) error {
	if f.config.SilentSignIn {
		return nil
	}
	latest, err := f.engine.RevokedAt(ctx, user)
	if err == nil && latest.After(known) {
		return session.ErrEnded
	}
	return err
}

// firstWarning reports whether this is the first time that we warn of something about p.
func (f *Flows) firstWarning(of string, p *oauth.Provider) bool {
	_, warned := f.warned.LoadOrStore(of+" "+p.Name(), true)
	return !warned
}

func (f *Flows) warnIfUnrefreshable(ctx context.Context, p *oauth.Provider, g *grant.Grant) {
	if g.Refresh == "" && !g.Expires.IsZero() && f.firstWarning("no_refresh_token", p) {
		err := fmt.Errorf("no refresh token came, so users must come back when their access token expires: %s", p.OfflineHint())
		f.engine.Emit(ctx, event.Event{Kind: event.Warning, Reason: "no_refresh_token", Provider: p.Name(), Err: err})
	}
}
