package admission

import (
	"context"
	"errors"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/oauth/oauthjson"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/secret"
)

var (
	errIDTokenNotRenewed = errors.New("the session's ID token has expired, and refreshes bring no new one, so the user must sign in again: " +
		"lengthen its life at the provider, or do without --pass-id-token")
	errIDTokenBornExpired = errors.New("the provider's ID tokens have expired when they come: check this machine's clock")
)

// IDToken returns the user's ID token, which has not expired. It refreshes that in time, even
// if the access token lasts longer. It is empty if the provider does not speak OpenID Connect.
func (p *Principal) IDToken(ctx context.Context) (secret.String, error) {
	if p.IsBearer() {
		return p.jwt, nil
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.grant.ID == "" {
		return "", nil
	}
	issued, expires := idTokenLifetime(p.grant.ID)
	var outage error
	if p.gate.Grants.ProviderOf(p.grant) != nil && idTokenDue(p.grant, issued, expires, p.gate.clock.Now()) {
		g, err := p.gate.Grants.Renew(ctx, p.session.Key, p.grant, grant.Need{Rejected: true})
		switch {
		case err == nil:
			p.grant = g
			_, expires = idTokenLifetime(g.ID)
		case errors.Is(err, record.ErrUnavailable):
			outage = err
		case errors.Is(err, grant.ErrStuck):
			outage = ErrGrantStuck
		default:
			return "", ErrGrantOver
		}
	}

	g, now := p.grant, p.gate.clock.Now()
	switch {
	case now.Before(expires):
		return g.ID, nil
	case outage != nil:
		return "", outage
	case g.ClaimsMayReturn():
		return "", &record.Outage{Cause: errStaleClaims, RetryAfter: g.NotBefore.Sub(now)}
	case g.NotBefore.IsZero() && !expires.After(g.Issued): // it was never refreshed
		return "", record.Unavailable(errIDTokenBornExpired) // a new sign-in would bring another such, in a loop
	default:
		p.gate.Engine.Emit(ctx, event.Event{Kind: event.Warning, Reason: "id_token", Provider: g.Provider, User: g.User, Err: errIDTokenNotRenewed})
		return "", session.ErrEnded
	}
}

// idTokenDue reports whether to refresh g for its ID token, which has the given life.
func idTokenDue(g *grant.Grant, issued, expires, now time.Time) bool {
	margin := min(30*time.Second, expires.Sub(issued)/2)
	switch {
	case !g.Refreshable(now):
		return false
	case g.ClaimsMayReturn():
		return !now.Before(expires) && !now.Before(g.NotBefore)
	default:
		// If it was due already at the last refresh, that brought none, and nor would another.
		due := expires.Add(-margin)
		return g.Issued.Before(due) && !now.Before(due)
	}
}

// idTokenLifetime returns the iat and exp claims of an ID token that was checked.
func idTokenLifetime(idToken secret.String) (issued, expires time.Time) {
	claims := oauthjson.Claims(idToken)
	return claims.Time("iat"), claims.Time("exp")
}
