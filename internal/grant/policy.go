package grant

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/secret"
)

const (
	// dueMargin is how long before its expiry a token is refreshed.
	dueMargin = 30 * time.Second
	// leastGap is the rate limit: the time between calls for one grant.
	leastGap       = time.Second
	longestBackOff = 30 * time.Second
	// clockSkew is how far replicas' clocks may differ.
	clockSkew = time.Minute

	// A call ends callTimeout after its lease was written, so a lease that one
	// process has watched for leaseTime has lost its owner, if the store took
	// writes. One that says it is over staleLease old needs only to outlast a
	// holder's retries.
	callTimeout    = 20 * time.Second
	leaseTime      = 30 * time.Second
	staleLease     = 5 * time.Minute
	staleLeaseTime = 3 * time.Second
)

// A generation tells one access token from the next, even where a provider
// hands out the same text again. Where a token stays, it tells one renewal of its claims from the next.
type generation struct {
	access                       secret.String
	issued, expires, claimsAsked int64
}

func (g *Grant) generation() generation {
	return generation{g.Access, g.Issued.UnixMilli(), g.Expires.UnixMilli(), g.ClaimsAskedAt.UnixMilli()}
}

// assumedLife is that of an access token which can be refreshed, and came with no expiry.
const assumedLife = time.Hour

// FillTimes says when an access token that has just been handed to us was issued, and expires.
func FillTimes(t *oauth.Token, now time.Time) {
	t.Issued = cmp.Or(t.Issued, now)
	if t.Expires.IsZero() && t.Refresh != "" {
		t.Expires = t.Issued.Add(assumedLife)
	}
}

// Life returns the access token's full lifetime, or zero if it is unknown.
func (g *Grant) Life() time.Duration {
	if g.Expires.IsZero() || g.Issued.IsZero() {
		return 0
	}
	return max(0, g.Expires.Sub(g.Issued))
}

// Valid reports whether the access token can be used at now.
func (g *Grant) Valid(now time.Time) bool {
	unexpired := g.Expires.IsZero() || now.Before(g.Expires)
	return !g.Dead && g.Access != "" && unexpired
}

// Due reports whether g should go to [Refresher.Fresh] before it is used.
func (g *Grant) Due(now time.Time) bool {
	switch {
	case g.Dead, g.Access == "" && g.Refresh != "":
		return true
	case g.Expires.IsZero():
		return false
	case !g.Refreshable(now):
		return !now.Before(g.Expires)
	default:
		return !now.Before(g.Expires.Add(-min(dueMargin, g.Life()/2)))
	}
}

// Refreshable reports whether it is worth asking the provider. Close to the
// refresh token's expiry we ask, since our clock may be the one that is wrong.
func (g *Grant) Refreshable(now time.Time) bool {
	unexpired := g.RefreshExpires.IsZero() || now.Before(g.RefreshExpires.Add(clockSkew))
	return g.Refresh != "" && unexpired
}

// merge applies the provider's answer to g, which was as in before when we
// asked. What someone else has changed since, they meant, and it stays.
func (g *Grant) merge(before *Grant, answer oauth.Token, now time.Time) {
	if g.Access == before.Access {
		g.Access, g.Issued, g.Expires = answer.Access, answer.Issued, answer.Expires
	}
	rotated := answer.Refresh != "" && answer.Refresh != g.Refresh
	if rotated || !answer.RefreshExpires.IsZero() {
		g.Refresh, g.RefreshExpires = cmp.Or(answer.Refresh, g.Refresh), answer.RefreshExpires
	}
	if len(answer.Scopes) > 0 && slices.Equal(g.Scopes, before.Scopes) {
		g.Scopes = answer.Scopes
	}
	if len(answer.Extra) > 0 {
		extra := maps.Clone(answer.Extra)
		for name, value := range g.Extra {
			if _, answered := extra[name]; !answered || value != before.Extra[name] {
				extra[name] = value
			}
		}
		g.Extra = extra
	}
	g.Dead, g.Imported, g.Schedule = false, false, Schedule{NotBefore: now.Add(leastGap)}
}

// fail records a call that failed, and gives up the lease. Only a clear refusal destroys anything.
func (g *Grant) fail(e *oauth.Error, now time.Time) {
	if e.Dead {
		g.kill()
		return
	}
	wait := min(leastGap<<min(g.Failures, 5), longestBackOff)
	if e.RetryAfter > 0 {
		wait = max(e.RetryAfter, leastGap)
	}
	g.Schedule = Schedule{NotBefore: now.Add(wait), Failures: g.Failures + 1, FailingSince: cmp.Or(g.FailingSince, now)}
}

func (g *Grant) kill() {
	g.Dead, g.Token, g.Schedule = true, oauth.Token{Scopes: g.Scopes}, Schedule{}
}

// takeClaims applies a checked ID token. Claims that it lacks may have come
// from userinfo, and stay; so do those that were changed since before.
func (g *Grant) takeClaims(before *Grant, raw secret.String, claims oauth.Identity) {
	a := &g.Account
	g.ID = raw
	if claims.Email != "" && a.Email == before.Account.Email {
		verifiedEarlier := a.EmailVerified && strings.EqualFold(a.Email, claims.Email)
		a.EmailVerified = isVerified(claims, *a) || verifiedEarlier
		a.Email = claims.Email
	}
	if a.Username == before.Account.Username {
		a.Username = cmp.Or(claims.Username, a.Username)
	}
	if a.Name == before.Account.Name {
		a.Name = cmp.Or(claims.Name, a.Name)
	}
	if claims.Groups != nil || g.GroupsInToken {
		a.Groups, g.GroupsInToken = claims.Groups, true
	}
}

// sameAccount reports whether claims are those of g's account.
func (g *Grant) sameAccount(claims oauth.Identity) bool {
	return g.Account.Subject == claims.Subject
}
