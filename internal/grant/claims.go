package grant

import (
	"cmp"
	"context"
	"errors"
	"fmt"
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

// A UserinfoState is what userinfo has said of a grant's user. Some providers, such as Gitea,
// go on refreshing a disabled user's tokens, and only userinfo tells. The numbers are stored.
type UserinfoState int64

// The states.
const (
	UserinfoUnknown  UserinfoState = iota // it has never named them, as when the token is for another API
	UserinfoNames                         // its last clear answer named them
	UserinfoDisowned                      // it once named them, and has stopped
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

// ClaimsDue reports whether to ask the provider about g's user now: the claims
// are as old as interval, or they no longer count and may return.
func (g *Grant) ClaimsDue(now time.Time, interval, grace time.Duration) bool {
	if g.IsEmpty() || now.Before(g.NotBefore) {
		return false
	}
	old := now.Sub(g.Issued) >= interval && now.Sub(g.ClaimsAskedAt) >= interval
	ranOut := !g.ClaimsCount(now, grace) && g.ClaimsMayReturn()
	return old || ranOut
}

// beginRenewal is stored before the provider is asked, so that a crash limits the old claims to the grace period.
func (g *Grant) beginRenewal(now time.Time) {
	g.ClaimsAskedAt = now
	if g.Claims == ClaimsCurrent {
		g.Claims, g.ClaimsStaleSince = ClaimsRenewing, now
	}
}

// A renewal is what the provider says of an account after a refresh.
type renewal struct {
	account oauth.Identity
	// idToken is empty unless a new one was checked.
	idToken       secret.String
	groupsInToken bool
	userinfo      UserinfoState
	// aboutAnother marks an adopted session whose user the old system named in its own way. Its claims stay.
	aboutAnother bool
	// err says why some or all of the claims are not renewed.
	err error
	// mayPass is whether err could end by itself.
	mayPass bool
}

var (
	errOtherUser = errors.New("the provider now names another user")
	errNoIDToken = errors.New("no new ID token came")
	errDisowned  = errors.New("userinfo no longer names the user, who may be disabled")
)

// fetchClaims checks the answer's ID token. If the claims admit a user, it asks userinfo too.
func (f *flight) fetchClaims(ctx context.Context, before *Grant, answer oauth.Token) renewal {
	r := f.readIDToken(ctx, before, answer.ID)
	if r.aboutAnother || errors.Is(r.err, errOtherUser) {
		return r
	}
	if f.slot.Admits() {
		timeout := claimsCallTimeout
		if answer.ID == "" {
			timeout *= 2 // it has the ID token's time too: GitHub needs four calls or more
		}
		limited, cancel := context.WithTimeout(ctx, timeout)
		info, err := f.provider.Userinfo(limited, answer.Access)
		cancel()
		r.addUserinfo(f.provider, before, info, err)
	}
	// Roles alone must not take the place of groups that were not renewed.
	whole := r.err == nil && f.slot.Admits()
	if whole || r.groupsInToken {
		r.account = f.provider.WithRoles(ctx, r.account, answer.Access)
	}
	return r
}

func (f *flight) readIDToken(ctx context.Context, before *Grant, raw secret.String) renewal {
	if raw == "" || !f.provider.IsOIDC() {
		return renewal{err: errNoIDToken}
	}
	ctx, cancel := context.WithTimeout(ctx, claimsCallTimeout)
	defer cancel()
	account, err := f.provider.VerifyIDToken(ctx, raw)
	switch {
	case err != nil:
		return renewal{err: err, mayPass: mayPass(err)}
	case !before.sameAccount(account):
		return ofAnotherSubject(before)
	default:
		return renewal{account: account, idToken: raw, groupsInToken: before.GroupsInToken || account.Groups != nil}
	}
}

// ofAnotherSubject is the renewal when the provider's subject is not g's.
func ofAnotherSubject(g *Grant) renewal {
	if g.Account.Issuer == "" && g.Userinfo == UserinfoUnknown {
		return renewal{aboutAnother: true}
	}
	return renewal{err: errOtherUser}
}

// addUserinfo adds what userinfo answered to what the ID token said, if there was one.
func (r *renewal) addUserinfo(p *oauth.Provider, before *Grant, info oauth.Identity, err error) {
	tokenSuffices := r.err == nil && !r.lacksClaimsOf(before)
	namesAnother := err == nil && !before.sameAccount(info)
	namedOnce := before.Userinfo != UserinfoUnknown
	// A failure that says nothing of the user does not take back an answer that did.
	disowns := namesAnother || oauth.NamesNobody(err) || before.Userinfo == UserinfoDisowned
	r.userinfo = before.Userinfo
	switch {
	case err == nil && !namesAnother:
		r.userinfo = UserinfoNames
		r.takeUserinfo(p, before, info)
	case namesAnother && !tokenSuffices:
		*r = ofAnotherSubject(before)
	case namedOnce && disowns:
		r.userinfo, r.err, r.mayPass = UserinfoDisowned, errors.Join(errDisowned, err), false
	case !tokenSuffices:
		r.err, r.mayPass = errors.Join(r.err, err), r.mayPass || namedOnce || mayPass(err)
	}
}

func (r *renewal) takeUserinfo(p *oauth.Provider, before *Grant, info oauth.Identity) {
	switch {
	case r.idToken != "" && r.lacksClaimsOf(before):
		r.fillFrom(p, info)
	case r.idToken != "":
		r.fillFrom(p, oauth.Identity{Groups: info.Groups})
	case before.GroupsInToken && info.Groups == nil && len(before.Account.Groups) > 0:
		// Many providers list groups only in ID tokens, so this silence proves nothing.
		r.err = fmt.Errorf("%w, and userinfo lists no groups", r.err)
	default:
		r.account, r.groupsInToken, r.err = info, before.GroupsInToken, nil
	}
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
	g.Userinfo = r.userinfo
	if r.err != nil {
		if r.idToken != "" {
			g.takeClaims(before, r.idToken, r.account)
		}
		r.markStale(g, now)
		return
	}
	g.Claims, g.ClaimsStaleSince = ClaimsCurrent, time.Time{}
	if r.aboutAnother {
		return
	}
	a := &g.Account
	a.Issuer = cmp.Or(a.Issuer, r.account.Issuer)
	a.Email, a.EmailVerified, a.Groups = r.account.Email, isVerified(r.account, *a), r.account.Groups
	a.Username, a.Name = cmp.Or(r.account.Username, a.Username), cmp.Or(r.account.Name, a.Name)
	g.ID, g.GroupsInToken = cmp.Or(r.idToken, g.ID), r.groupsInToken
}

func (r *renewal) markStale(g *Grant, now time.Time) {
	if g.Claims == ClaimsTooLarge {
		return
	}
	g.Claims, g.ClaimsStaleSince = ClaimsUnrenewable, cmp.Or(g.ClaimsStaleSince, now)
	if r.mayPass {
		g.Claims, g.NotBefore = ClaimsUnreachable, now.Add(renewalTime)
	}
}

// mayPass reports whether a failure of the provider's could end by itself.
func mayPass(err error) bool {
	failure, ok := errors.AsType[*oauth.Error](err)
	return ok && !failure.Dead && failure.Reason != "misconfigured"
}

// renewClaimsAlone asks userinfo with a token that nothing can refresh. It spends no token, so it needs
// no lease: of all the replicas that saw g, the one that stores the time asks. It reports false if another has.
func (f *flight) renewClaimsAlone(ctx context.Context, g *Grant) (outcome, bool) {
	now := f.r.clock.Now()
	var stored *Grant
	err := f.slot.Update(ctx, func(s *Grant) error {
		stored = nil
		if s.generation() != g.generation() {
			return record.ErrUnchanged
		}
		s.beginRenewal(now)
		s.NotBefore = now.Add(leastGap)
		stored = s
		return nil
	})
	if err != nil {
		return outcome{err: f.r.noteStoreFailure(err)}, true
	}
	if stored == nil {
		return outcome{}, false
	}
	f.calling.Store(true)
	f.waitOnProvider(stored.ClaimsStaleSince)
	return f.renewClaims(ctx, g, stored, oauth.Token{Access: g.Access}), true
}

// renewClaims brings the account up to date, now that the answer's tokens are safe.
func (f *flight) renewClaims(ctx context.Context, before, stored *Grant, answer oauth.Token) outcome {
	asStored := outcome{grant: stored, refreshed: true}
	admits := f.slot.Admits()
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
