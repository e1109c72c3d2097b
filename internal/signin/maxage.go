package signin

import (
	"context"
	"errors"
	"net/http"
	"strconv"
	"time"

	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/web/pages"
)

// AuthTime is [admission.Principal.AuthTime] for the request.
func (f *Flows) AuthTime(ctx context.Context) time.Time {
	if p := f.principal(ctx); p != nil {
		return p.AuthTime()
	}
	return time.Time{}
}

var errNotFresh = errors.New("the provider was asked for a fresh authentication, and its auth_time claim is missing or older than max_age: " +
	"have it send the claim, or take max_age off the route")

// parseMaxAge reads a max_age parameter. Zero means an authentication now.
func parseMaxAge(text string) (maxAge time.Duration, ok bool) {
	seconds, err := strconv.ParseUint(text, 10, 32)
	return min(time.Duration(seconds)*time.Second, session.LongestLife), err == nil
}

// isFresh reports whether an authentication meets the max_age that t asked for.
func (t *authRequest) isFresh(authenticated time.Time) bool {
	// The claim is in whole seconds.
	oldest := t.started.Add(-t.maxAge).Truncate(time.Second)
	recent := !authenticated.IsZero() && !authenticated.Before(oldest)
	return !t.wantsFresh || recent
}

// insistOnLogin answers a sign-in whose authentication is too old for t. Some
// providers, such as Cognito, ignore max_age but obey prompt=login, so each gets
// that once. One that gave no time would give none again.
func (f *Flows) insistOnLogin(w http.ResponseWriter, r *http.Request, p *oauth.Provider, t *authRequest, authenticated time.Time) error {
	if authenticated.IsZero() || f.authorization(t).Prompt == oauth.PromptLogin {
		return errNotFresh
	}
	again := f.repeatRequest(t, p)
	again.chooseAccount, again.demand = false, demandLogin
	f.sendToProvider(w, r, p, again)
	return nil
}

// FreshLoginURL is [Flows.LoginURL] for a user who must have authenticated within maxAge.
func (f *Flows) FreshLoginURL(returnTo string, maxAge time.Duration) string {
	return pages.WithQuery(f.LoginURL(returnTo), "max_age="+strconv.FormatInt(int64(maxAge/time.Second), 10))
}
