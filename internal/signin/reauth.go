package signin

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/web/cookies"
)

// A provider remembers its users, and would sign an ended device straight back
// in. This file prevents that in two ways:
//
//   - After a revocation, the store has its time, and each sign-in of that user
//     must show an authentication that is newer. No cookie is involved.
//   - After a plain sign-out, a cookie makes that browser's next sign-in ask.

// A demand is what an authorization request asks about the user's authentication.
// A sign-in that falls short is sent back with a higher one, so it cannot loop.
type demand int

const (
	demandNothing demand = iota
	demandTime           // say when it was, and repeat it only if it is too old
	demandLogin          // repeat it
)

// A verdict is what to do with a sign-in, given the user's last revocation.
type verdict int

const (
	accept         verdict = iota
	acceptUnproven         // the provider does not say when, and has been asked all that it can be
	askForTime
	askForLogin
	refuse // the provider was asked for a new authentication, and gave none
)

// unprovenPeriod is how long after a revocation each sign-in is sent back to a
// provider that never says when its user authenticated.
const unprovenPeriod = 30 * 24 * time.Hour

var errOldAuthentication = errors.New("the provider was asked to authenticate the user again after a revocation, and its auth_time claim " +
	"does not show that it did; if it cannot, set --silent-sign-in")

// judgeAuthentication decides on a sign-in that began at started, with the given demand.
func judgeAuthentication(a oauth.Authentication, asked demand, started, revoked, now time.Time) verdict {
	switch {
	case revoked.IsZero():
		return accept
	case revoked.After(now) && asked != demandLogin:
		return askForLogin
	case revoked.After(now):
		revoked = started // it was noted by a clock that is ahead of ours
	case started.Before(revoked):
		asked = demandNothing
	}

	if !a.Time.IsZero() {
		switch {
		case !a.Time.Before(revoked):
			return accept
		case asked != demandLogin:
			return askForLogin
		case !a.Time.Before(revoked.Truncate(time.Second)): // the claim is in whole seconds
			return accept
		default:
			return refuse
		}
	}
	switch {
	case asked == demandLogin && a.Promised:
		return refuse
	case asked == demandLogin:
		return acceptUnproven
	case asked == demandNothing && a.CanAsk:
		return askForTime
	case !a.Promised && now.Sub(revoked) > unprovenPeriod:
		return acceptUnproven
	default:
		return askForLogin
	}
}

// authentication returns what a sign-in's tokens say of the user's authentication, by the engine's clock.
func (f *Flows) authentication(ctx context.Context, p *oauth.Provider, token oauth.Token) (oauth.Authentication, error) {
	a, err := p.Authentication(ctx, token)
	if !a.Time.IsZero() {
		a.Time = a.Time.Add(f.clock.Error)
	}
	return a, err
}

// checkAuthentication judges a sign-in, and returns the time of the user's last revocation too.
func (f *Flows) checkAuthentication(ctx context.Context, p *oauth.Provider, t *authRequest, user string, a oauth.Authentication) (verdict, time.Time, error) {
	if f.config.SilentSignIn {
		return accept, time.Time{}, nil
	}
	revoked, err := f.engine.RevokedAt(ctx, user)
	if err != nil {
		return refuse, revoked, err
	}
	v := judgeAuthentication(a, t.demand, t.started, revoked, f.clock.Now())
	if v == acceptUnproven && f.firstWarning("auth_time", p) {
		err := errors.New("its ID tokens have no auth_time claim, so after a revocation we can ask it to authenticate a user again, but cannot check that it did")
		f.engine.Emit(ctx, event.Event{Kind: event.Warning, Reason: "auth_time", Provider: p.Name(), Err: err})
	}
	return v, revoked, nil
}

// The signed-out cookie says "device" or "all", a dot, and the time in Unix
// milliseconds. It is not sealed: forging it only makes a sign-in ask for more.
const (
	signedOutSuffix   = "-signed-out"
	signedOutLifetime = 400 * 24 * time.Hour
)

// A pastSignOut is a browser's last sign-out, if it has not signed in since.
type pastSignOut struct {
	happened, everywhere bool
	at                   time.Time
}

func (f *Flows) setSignedOut(h http.Header, everywhere bool) {
	scope := "device"
	if everywhere {
		scope = "all"
	}
	cookies.Set(h, f.ownCookie(signedOutSuffix, fmt.Sprint(scope, ".", f.clock.Now().UnixMilli()), cookies.MaxAge(signedOutLifetime)))
}

// noteSignOut sets the cookie for any sign-out, the app's own too, unless the response has it already.
func (f *Flows) noteSignOut(h http.Header) {
	for _, line := range h["Set-Cookie"] {
		if strings.HasPrefix(line, f.cookie.Name+signedOutSuffix+"=") {
			return
		}
	}
	if !f.config.SilentSignIn {
		f.setSignedOut(h, false)
	}
}

func (f *Flows) lastSignOut(r *http.Request) pastSignOut {
	for name, value := range cookies.All(r.Header) {
		if name == f.cookie.Name+signedOutSuffix {
			scope, when, _ := strings.Cut(value, ".")
			ms, _ := strconv.ParseInt(when, 10, 64) // junk is long ago
			return pastSignOut{happened: true, everywhere: scope == "all", at: time.UnixMilli(ms)}
		}
	}
	return pastSignOut{}
}

// beganBeforeSignOut reports whether t was left open in a tab while its browser signed out.
func (f *Flows) beganBeforeSignOut(r *http.Request, t *authRequest) bool {
	at := f.lastSignOut(r).at
	// A time in our future is another clock's, and would send every sign-in back.
	return !f.config.SilentSignIn && at.After(t.started) && !at.After(f.clock.Now())
}

func (f *Flows) clearSignedOut(w http.ResponseWriter, r *http.Request) {
	if f.lastSignOut(r).happened {
		cookies.Set(w.Header(), f.ownCookie(signedOutSuffix, "", -1))
	}
}
