package admission

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"time"

	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/oauth/oauthjson"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/secret"
)

// This file lets API clients in by a JWT. They have no session.

const (
	maxBearerBytes = 64 << 10
	// A good token is remembered for rememberFor, unless it is very large. So they take at most 32 MiB.
	rememberFor     = time.Minute
	mostRemembered  = 4096
	largestToRecall = 8 << 10
)

type tokenHash = [sha256.Size]byte

// A bearer is what a good token says. It never changes.
type bearer struct {
	account                   Account
	issued, authTime, expires time.Time
	verified                  time.Time
}

// AcceptsBearers reports whether some provider's JWTs are accepted.
func (g *Gate) AcceptsBearers() bool { return len(g.Issuers) > 0 }

// Bearer admits the user of a JWT.
func (g *Gate) Bearer(ctx context.Context, jwt secret.String) (*Principal, error) {
	b, err := g.verify(ctx, jwt)
	if err != nil {
		return nil, err
	}
	p := &Principal{gate: g, jwt: jwt, bearer: b}
	if err := p.applyRules(); err != nil {
		return nil, err
	}
	// This comes last, so that a stranger with a token of a shared issuer costs the store nothing.
	if err := g.checkNotRevoked(ctx, b); err != nil {
		return nil, err
	}
	return p, nil
}

// verify returns an outage if the token may be good, and otherwise [ErrInvalidToken].
func (g *Gate) verify(ctx context.Context, jwt secret.String) (*bearer, error) {
	if len(jwt) > maxBearerBytes || !g.AcceptsBearers() {
		return nil, fmt.Errorf("%w: it is over 64 KiB, or none is accepted", ErrInvalidToken)
	}
	hash, now := sha256.Sum256([]byte(jwt)), time.Now()
	if b, ok := g.verified.Get(hash); ok && now.Sub(b.verified) < rememberFor && now.Before(b.expires) {
		return b, nil
	}
	var refusals, outages error
	for _, issuer := range g.Issuers {
		id, err := issuer.VerifyBearer(ctx, jwt)
		if failure, ok := errors.AsType[*oauth.Error](err); ok && failure.Dead {
			refusals = errors.Join(refusals, err)
			continue
		}
		if err != nil {
			outages = errors.Join(outages, err)
			continue
		}
		claims := oauthjson.Claims(jwt)
		b := &bearer{account: Account{issuer.Name(), id}, verified: now}
		b.issued, b.authTime, b.expires = claims.Time("iat"), claims.Time("auth_time"), claims.Time("exp")
		if len(jwt) <= largestToRecall {
			g.verified.Add(hash, b)
		}
		return b, nil
	}
	if outages != nil {
		return nil, record.Unavailable(outages)
	}
	return nil, fmt.Errorf("%w: %w", ErrInvalidToken, refusals)
}
