package admission

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/secret"
)

// A Principal is a user whom the gate has admitted, for one request. It is safe for concurrent use.
type Principal struct {
	// jwt is set, and bearer with it, for a user who has no session.
	jwt secret.String
	// pass is set for an agent that has come with one. It is as it was then.
	pass *session.Pass

	mu      sync.Mutex
	gate    *Gate
	bearer  *bearer
	session *session.Session
	grant   *grant.Grant
	// tried is when this request last asked for a refresh, and waited how long that took.
	tried  time.Time
	waited time.Duration
	// excused is whether the grace period let that try end without its result.
	excused bool
}

func (p *Principal) engine() *session.Engine {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.gate.Engine
}

// IsBearer reports whether the user came with a JWT, and so has no session.
func (p *Principal) IsBearer() bool { return p.jwt != "" }

// Account returns the user, as their provider last described them.
func (p *Principal) Account() Account {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.account()
}

func (p *Principal) account() Account {
	if p.IsBearer() {
		return p.bearer.account
	}
	a := Account{p.grant.Provider, p.grant.Identity()}
	if from := p.gate.Grants.ProviderOf(p.grant); from != nil && a.Issuer != "" {
		a.Personal = from.IsPersonal(a.Email, p.grant.ID)
	}
	return a
}

// User returns the id under which the user's sessions and connections are kept.
func (p *Principal) User() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.IsBearer() {
		return p.bearer.account.User()
	}
	return p.session.User
}

// SessionID returns "" for a bearer.
func (p *Principal) SessionID() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.IsBearer() {
		return ""
	}
	return p.gate.Engine.ID(p.session.Key)
}

// AuthTime returns when the user last proved who they are, or zero if their provider did not say.
func (p *Principal) AuthTime() time.Time {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.IsBearer() {
		return p.bearer.authTime
	}
	return p.grant.AuthTime
}

// Claims returns the bearer's token, or the session's last ID token. It needs no provider.
func (p *Principal) Claims() secret.String {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.IsBearer() {
		return p.jwt
	}
	return p.grant.ID
}

// retryGap keeps an ordinary request to one try at refreshing, and lets a
// stream that runs for hours have more.
const retryGap = 30 * time.Second

// refresh replaces the grant if it is due.
func (p *Principal) refresh(ctx context.Context, need grant.Need) error {
	g, now := p.gate, p.gate.clock.Now()
	isDue := p.grant.Due(now) || need.Rejected
	if !isDue || g.Grants.ProviderOf(p.grant) == nil {
		return nil
	}
	// A caller who needs the token waits for the refresh that admission did not wait for.
	resumes := p.excused && need.Grace == 0
	if now.Sub(p.tried) < min(retryGap, p.grant.Life()/2, g.ClaimsInterval) && !resumes {
		return nil
	}
	if resumes {
		need.Waited = p.waited
	}
	next, err := g.Grants.Renew(ctx, p.session.Key, p.grant, need)
	p.tried, p.waited = now, g.clock.Since(now)
	p.excused = need.Grace > 0 && next == p.grant && !next.Valid(g.clock.Now())
	if errors.Is(err, grant.ErrDead) || errors.Is(err, grant.ErrGone) {
		return ErrGrantOver
	}
	if errors.Is(err, grant.ErrStuck) {
		return ErrGrantStuck
	}
	if err == nil {
		p.grant = next
	}
	return err
}

var errNoToken = errors.New("the provider has not refreshed the session's token")

// Token returns a valid access token, and the last ID token that was checked, but no refresh token.
func (p *Principal) Token(ctx context.Context) (oauth.Token, error) {
	return p.tokenOtherThan(ctx, "")
}

// tokenOtherThan is [Principal.Token] for a caller whose access token an API has refused.
func (p *Principal) tokenOtherThan(ctx context.Context, rejected secret.String) (oauth.Token, error) {
	if p.IsBearer() {
		return oauth.Token{Access: p.jwt, ID: p.jwt}, nil
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	isRejected := rejected != "" && rejected == p.grant.Access
	if isRejected {
		p.tried = time.Time{} // admission may have made do with that token
	}
	if err := p.refresh(ctx, grant.Need{Rejected: isRejected}); err != nil {
		return oauth.Token{}, err
	}
	g, now := p.grant, p.gate.clock.Now()
	// Such a token is good, whatever our clock makes of it.
	justRefreshed := g.Failures == 0 && g.Lease == "" && g.Issued.After(p.tried.Add(-retryGap))
	switch {
	case g.IsEmpty():
		return oauth.Token{}, session.ErrNoSession
	case g.Valid(now), justRefreshed:
		return g.Shareable(), nil
	default:
		return oauth.Token{}, &record.Outage{Cause: errNoToken, RetryAfter: g.NotBefore.Sub(now)}
	}
}

// HandOut is [Principal.tokenOtherThan] for a token that leaves us, which is a line in the audit log.
func (p *Principal) HandOut(ctx context.Context, rejected secret.String) (oauth.Token, error) {
	token, err := p.tokenOtherThan(ctx, rejected)
	if err == nil {
		p.engine().Emit(ctx, event.Event{Kind: event.TokenRead, User: p.User(), Provider: p.Account().Provider, Session: p.SessionID()})
	}
	return token, err
}
