// Package admission is the one gate that every entrance leads to: a credential goes in,
// and a [Principal] or a reason comes out. It knows nothing of HTTP.
//
// An entrance only finds the credential in its request, and words the reason for its caller.
// What lies between is the same for all, and is here: refresh the sign-in if that is due,
// see that its claims still count, and apply the site's rules.
//
//	a cookie, an MCP token                    [Gate.Session], for the session that it stands for
//	the session API                           [Gate.AppSession]
//	a pass                                    [Gate.Pass]
//	a bearer JWT                              [Gate.Bearer]
//	an open stream, of any of those           [Principal.Await] and [Gate.Recheck], again and again
//
// The reasons are:
//
//	[session.ErrEnded]       the sign-in is over, and only a new one helps
//	[ErrUnknownProvider]     we cannot judge it, though another replica might: end nothing
//	[ErrInvalidToken]        it is no JWT that we accept, or was issued before a revocation
//	[NotAllowed]             the rules refuse its user
//	[record.ErrUnavailable]  an outage, which says nothing of the user
package admission

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/sync/singleflight"

	"github.com/coatcheck/coatcheck/internal/clock"
	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/session"
)

// An Account is who a provider says that a user is.
type Account struct {
	// Provider is the provider's configured name.
	Provider string
	oauth.Identity
}

// User returns the account's user id.
func (a *Account) User() string { return a.Provider + ":" + a.Subject }

// These are reasons.
var (
	ErrUnknownProvider = errors.New("login: the session is from a provider that is not configured")
	ErrInvalidToken    = errors.New("the bearer token is not valid")
	ErrNotAllowed      = errors.New("login: the account is not allowed")

	// ErrGrantOver is the [session.ErrEnded] of a session that went with its grant.
	ErrGrantOver = fmt.Errorf("%w, with its grant", session.ErrEnded)

	// ErrGrantStuck is that for a session whose record stays, in case its grant recovers.
	ErrGrantStuck = fmt.Errorf("%w: its provider keeps refusing to refresh it", ErrGrantOver)

	errStaleClaims = errors.New("the user's claims have not been renewed within the grace period")
)

// NotAllowed is [ErrNotAllowed], with the account that was refused.
type NotAllowed struct{ Account } //nolint:errname // it is a verdict, and no failure

func (*NotAllowed) Error() string { return ErrNotAllowed.Error() }
func (*NotAllowed) Unwrap() error { return ErrNotAllowed }

// Config sets up a gate.
type Config struct {
	Engine *session.Engine
	Grants *grant.Keeper
	// Issuers are the providers whose JWTs are accepted.
	Issuers []*oauth.Provider
	// Allow is the site's rules.
	Allow func(a *Account, isBearer bool) bool
	// Grace is how long a user carries on while their provider fails.
	Grace time.Duration
	// ClaimsInterval is how old claims may be before they are renewed. The default is an hour.
	ClaimsInterval time.Duration
}

// A Gate admits users. It is safe for concurrent use.
type Gate struct {
	Config
	clock    clock.Clock
	verified *lru.Cache[tokenHash, *bearer]
	// revocations and revocationReads are by user.
	revocations     *lru.Cache[string, revocation]
	revocationReads singleflight.Group
}

// New returns a gate. It calls neither the store nor a provider.
func New(config Config) *Gate {
	config.ClaimsInterval = cmp.Or(config.ClaimsInterval, time.Hour)
	g := &Gate{Config: config, clock: config.Engine.Clock()}
	if len(config.Issuers) > 0 {
		g.verified, _ = lru.New[tokenHash, *bearer](mostRemembered) // it fails only for a size below 1
		g.revocations, _ = lru.New[string, revocation](mostRemembered)
	}
	return g
}

// Session admits the user of s, which a provider has signed in. The principal keeps s.
func (g *Gate) Session(ctx context.Context, s *session.Session) (*Principal, error) {
	p := &Principal{gate: g, session: s}
	if err := p.readGrant(); err != nil {
		return nil, err
	}
	if p.grant.FromApp {
		return nil, ErrUnknownProvider // no provider has told us who this is
	}
	if err := p.admit(ctx); err != nil {
		return nil, err
	}
	return p, nil
}

// AppSession is [Gate.Session] for an app, which may have signed its user in by itself. There is
// no principal if the session has no tokens, or has a sign-in's while nobody signs in here.
func (g *Gate) AppSession(ctx context.Context, s *session.Session) (*Principal, error) {
	if s.Grant == nil {
		return nil, nil
	}
	p := &Principal{gate: g, session: s}
	if err := p.readGrant(); err != nil {
		return nil, err
	}
	if !p.grant.FromApp && !g.Grants.HasSignIns() {
		return nil, nil
	}
	if err := p.admit(ctx); err != nil {
		return nil, err
	}
	return p, nil
}

func (p *Principal) readGrant() (err error) {
	switch {
	case p.session.Status != session.Live:
		err = session.ErrEnded
	case p.session.Grant != nil:
		p.grant, err = grant.Decode(p.session.Grant)
	case p.pass != nil: // an app has made the session, and handed over no tokens
		p.grant = &grant.Grant{FromApp: true}
	default:
		err = session.ErrEnded
	}
	return err
}

// admit renews the grant and its claims if that is due, and decides whether its user may come in.
func (p *Principal) admit(ctx context.Context) error {
	g := p.gate
	// An adopted session may have no tokens, and then needs no provider.
	if !p.grant.IsEmpty() && g.Grants.ProviderOf(p.grant) == nil {
		return ErrUnknownProvider
	}
	if p.grant.FromApp { // the app has rules of its own, and we have no claims
		return p.refresh(ctx, grant.Need{Grace: g.Grace})
	}
	// Claims come with a refresh, so claims that are due call for one, whatever the token's life.
	claimsDue := p.grant.ClaimsDue(g.clock.Now(), g.ClaimsInterval, g.Grace)
	if err := p.refresh(ctx, grant.Need{Grace: g.Grace, Rejected: claimsDue, Claims: claimsDue}); err != nil {
		return err
	}
	now := g.clock.Now()
	switch {
	case p.grant.ClaimsCount(now, g.Grace):
		return p.applyRules()
	case p.grant.Stuck:
		return ErrGrantStuck
	case p.grant.ClaimsMayReturn():
		return &record.Outage{Cause: errStaleClaims, RetryAfter: p.grant.NotBefore.Sub(now)}
	default:
		return session.ErrEnded // until a sign-in brings new claims
	}
}

func (p *Principal) applyRules() error {
	if a := p.account(); !p.gate.Allow(&a, p.bearer != nil) {
		return &NotAllowed{a}
	}
	return nil
}
