package grant

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/secret"
)

// A ClaimsState says whether a grant's account is as new as its tokens.
// The numbers are stored.
type ClaimsState int64

// The states.
const (
	ClaimsCurrent     ClaimsState = iota
	ClaimsRenewing                // the tokens are stored, and the claims are on their way
	ClaimsUnreachable             // the key set or userinfo did not answer
	ClaimsUnrenewable             // only a new sign-in can bring them
	ClaimsTooLarge                // they did not fit in the record, and are gone
)

const (
	// claimsCallTimeout bounds each of the two calls that renew claims, for which callers wait.
	claimsCallTimeout = 3 * time.Second
	// renewalTime is how long both calls and the write after them can take.
	renewalTime = 10 * time.Second
)

// ClaimsCount reports whether g's account may still admit its user. Claims
// that a refresh could not renew count for the grace period.
func (g *Grant) ClaimsCount(now time.Time, grace time.Duration) bool {
	switch g.Claims {
	case ClaimsCurrent:
		return true
	case ClaimsRenewing:
		return now.Sub(g.ClaimsStaleSince) < max(grace, renewalTime)
	case ClaimsUnreachable, ClaimsUnrenewable:
		return now.Sub(g.ClaimsStaleSince) < grace
	default:
		return false
	}
}

// ClaimsMayReturn reports whether another refresh could renew stale claims.
func (g *Grant) ClaimsMayReturn() bool {
	return g.Claims == ClaimsRenewing || g.Claims == ClaimsUnreachable
}

// A renewal is what the provider says of an account after a refresh.
type renewal struct {
	account oauth.Identity
	// idToken is empty unless a new one was checked.
	idToken       secret.String
	groupsInToken bool
	// err says why some or all of the claims are not renewed.
	err error
}

var (
	errOtherUser = errors.New("the provider now names another user")
	errNoIDToken = errors.New("the refresh brought no ID token")
)

// mustRenewClaims reports whether g's claims admit a user, and came from the
// provider. Those of an adopted session came from the old system.
func (f *flight) mustRenewClaims(g *Grant) bool {
	byProfile := f.provider.CanSignIn() && !f.provider.IsOIDC()
	fromProvider := g.Account.Issuer != "" || byProfile
	return f.slot.Admits() && fromProvider
}

// fetchClaims checks the answer's ID token, and asks userinfo for whatever
// admits the user and is not in it.
func (f *flight) fetchClaims(ctx context.Context, before *Grant, answer oauth.Token) renewal {
	r := renewal{err: errNoIDToken}
	if answer.ID != "" && before.Account.Issuer != "" {
		ctx, cancel := context.WithTimeout(ctx, claimsCallTimeout)
		r.account, r.err = f.provider.VerifyIDToken(ctx, answer.ID)
		cancel()
	}
	if r.err == nil {
		if !before.sameAccount(r.account) {
			return renewal{err: errOtherUser}
		}
		r.idToken, r.groupsInToken = answer.ID, before.GroupsInToken || r.account.Groups != nil
		if !r.lacksClaimsOf(before) {
			return r
		}
	}
	if !f.mustRenewClaims(before) {
		return r
	}

	ctx, cancel := context.WithTimeout(ctx, claimsCallTimeout)
	defer cancel()
	info, err := f.provider.Userinfo(ctx, answer.Access)
	switch {
	case err != nil:
		r.err = errors.Join(r.err, err)
	case !before.sameAccount(info) && before.Account.Issuer == "":
		// An adopted session, whose user the old system named in its own way.
		return renewal{account: before.Account}
	case !before.sameAccount(info):
		return renewal{err: errOtherUser}
	case r.idToken != "":
		r.fillFrom(f.provider, info)
	case before.GroupsInToken && info.Groups == nil && len(before.Account.Groups) > 0:
		// Many providers list groups only in ID tokens, so this silence proves nothing.
		r.err = fmt.Errorf("%w, and userinfo lists no groups", r.err)
	default:
		return renewal{account: info, groupsInToken: before.GroupsInToken}
	}
	return r
}

// lacksClaimsOf reports whether before had claims that the new ID token is silent on.
func (r *renewal) lacksClaimsOf(before *Grant) bool {
	old, now := &before.Account, &r.account
	hadGroups := len(old.Groups) > 0 || before.Claims == ClaimsTooLarge
	lacksGroups := hadGroups && !r.groupsInToken
	lacksEmail := old.Email != "" && now.Email == ""
	lacksVerification := old.EmailVerified && !now.EmailVerified
	return lacksGroups || lacksEmail || lacksVerification
}

// fillFrom completes an ID token's claims from userinfo.
func (r *renewal) fillFrom(p *oauth.Provider, info oauth.Identity) {
	if r.groupsInToken {
		info.Groups = nil // a token that lists none now means that there are none
	}
	r.account = p.Complete(r.account, info)
}

// isVerified reports whether the address in claims counts. An assumption does
// not overrule what the provider said of that address earlier.
func isVerified(claims, earlier oauth.Identity) bool {
	if claims.EmailAssumed && strings.EqualFold(claims.Email, earlier.Email) {
		return earlier.EmailVerified
	}
	return claims.EmailVerified
}

// applyToSession stores a renewal in a grant that admits its user.
func (r *renewal) applyToSession(g, before *Grant, now time.Time) {
	if r.err != nil {
		if r.idToken != "" {
			g.takeClaims(before, r.idToken, r.account)
		}
		g.markStale(r.err, now)
		return
	}
	a := &g.Account
	a.Email, a.EmailVerified, a.Groups = r.account.Email, isVerified(r.account, *a), r.account.Groups
	a.Username, a.Name = cmp.Or(r.account.Username, a.Username), cmp.Or(r.account.Name, a.Name)
	g.ID, g.GroupsInToken = cmp.Or(r.idToken, g.ID), r.groupsInToken
	g.Claims, g.ClaimsStaleSince = ClaimsCurrent, time.Time{}
}

func (g *Grant) markStale(cause error, now time.Time) {
	if g.Claims == ClaimsTooLarge {
		return
	}
	g.Claims, g.ClaimsStaleSince = ClaimsUnrenewable, cmp.Or(g.ClaimsStaleSince, now)
	if mayPass(cause) {
		g.Claims, g.NotBefore = ClaimsUnreachable, now.Add(renewalTime)
	}
}

// mayPass reports whether any of the provider's failures in err could end by itself.
func mayPass(err error) bool {
	if joined, ok := err.(interface{ Unwrap() []error }); ok {
		return slices.ContainsFunc(joined.Unwrap(), mayPass)
	}
	failure, ok := errors.AsType[*oauth.Error](err)
	return ok && !failure.Dead && failure.Reason != "misconfigured"
}

// renewClaims brings the account up to date, now that the answer's tokens are safe.
func (f *flight) renewClaims(ctx context.Context, before, stored *Grant, answer oauth.Token) outcome {
	asStored := outcome{grant: stored, refreshed: true}
	admits := f.mustRenewClaims(before)
	hasIDToken := answer.ID != "" && before.Account.Issuer != ""
	if !admits && !hasIDToken {
		return asStored
	}
	r := f.fetchClaims(ctx, before, answer)
	otherUser := errors.Is(r.err, errOtherUser)
	switch {
	case otherUser:
		f.emit(ctx, stored, event.Event{Kind: event.RefreshFailed, Reason: "invalid_token", Err: r.err})
		asStored = outcome{err: ErrDead}
	case r.err != nil && admits:
		err := fmt.Errorf("the user's claims were not renewed, and count only for the grace period (--refresh-grace): %w", r.err)
		f.emit(ctx, stored, event.Event{Kind: event.Warning, Reason: "id_token", Err: err})
	case r.err != nil:
		f.emit(ctx, stored, event.Event{Kind: event.Warning, Reason: "id_token", Err: fmt.Errorf("keeping the old claims: %w", r.err)})
		return asStored
	}

	latest := stored
	change := func(g *Grant) error {
		latest = g
		switch {
		case g.Refresh != stored.Refresh:
			return record.ErrUnchanged
		case otherUser:
			g.kill()
		case admits:
			r.applyToSession(g, before, f.r.clock.Now())
		default:
			g.takeClaims(before, r.idToken, r.account)
		}
		return nil
	}
	var err error
	if otherUser {
		err = f.persist(ctx, change)
	} else {
		err = f.slot.Update(record.Urgent(ctx), change)
	}
	switch {
	case errors.Is(err, ErrGone):
		return outcome{err: err}
	case err != nil:
		// The stored grant still says that its claims are stale, which limits them to the grace period.
		f.emit(ctx, stored, event.Event{Kind: event.Warning, Reason: "claims", Err: fmt.Errorf("storing the user's new claims: %w", err)})
		return asStored
	case latest.Dead:
		return outcome{err: ErrDead}
	case latest.Claims == ClaimsTooLarge:
		err := errors.New("the user's claims and tokens are too large to store, so they admit nobody: have the provider send fewer groups")
		f.emit(ctx, stored, event.Event{Kind: event.Warning, Reason: "claims", Err: err})
	}
	return outcome{grant: latest, refreshed: true}
}
