package admission

import (
	"context"
	"errors"

	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/session"
)

// A stream is admitted once, and then stays open. So it asks again every few seconds, and
// is closed at the first reason, but for an outage within the grace period. It does not keep its session alive.

// Await waits until the next such question is due, and reads the session again.
// It fails if the credential has ended, or ctx has. Only one goroutine may call it.
func (p *Principal) Await(ctx context.Context) error {
	p.mu.Lock()
	engine, known, bearer := p.gate.Engine, p.session, p.bearer
	p.mu.Unlock()
	if p.IsBearer() {
		if err := record.Sleep(ctx, min(session.WatchInterval, engine.Clock().Until(bearer.expires))); err != nil {
			return err
		}
		if engine.Clock().Until(bearer.expires) <= 0 {
			return session.ErrEnded
		}
		return nil
	}
	s := *known
	left := engine.Clock().Until(s.Ends())
	if left <= 0 {
		return session.ErrEnded
	}
	read := engine.Watch(&s, min(left, session.WatchInterval))
	if err := read.Wait(ctx); err != nil {
		return err
	}
	// While the store is down we go by what we last read.
	if err := read.Apply(&s); errors.Is(err, session.ErrEnded) {
		return err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.session = &s
	return nil
}

// Recheck returns why p is no longer admitted, or nil. After a reload, g is a newer gate than the one that admitted it.
func (g *Gate) Recheck(ctx context.Context, p *Principal) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.gate = g
	if p.IsBearer() {
		return p.recheckBearer(ctx)
	}
	return p.recheckSession(ctx)
}

// Recheck is [Gate.Recheck] for a caller who reads the session itself. Whatever the reason, the stream has ended.
func (p *Principal) Recheck(ctx context.Context, s *session.Session) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.session = s
	err := p.recheckSession(ctx)
	if errors.Is(err, ErrNotAllowed) {
		return session.ErrEnded
	}
	return err
}

func (p *Principal) recheckSession(ctx context.Context) error {
	known := p.grant
	if err := p.readGrant(); err != nil {
		p.grant = known
		return err
	}
	err := p.admit(ctx)
	if !errors.Is(err, record.ErrUnavailable) {
		return err
	}
	// A stream outlasts an outage, for as long as its user's claims count.
	now, grace := p.gate.clock.Now(), p.gate.Grace
	withinGrace := p.grant.Valid(now) || now.Sub(p.grant.Expires) < grace
	if withinGrace && p.grant.ClaimsCount(now, grace) {
		return p.applyRules()
	}
	return err
}

func (p *Principal) recheckBearer(ctx context.Context) error {
	// If its issuer is down, the token is as good as it was.
	again, err := p.gate.verify(ctx, p.jwt)
	if err == nil {
		p.bearer = again
	} else if !errors.Is(err, record.ErrUnavailable) {
		return err
	}
	// While the store is down we go by what we last read.
	if err := p.gate.checkNotRevoked(ctx, p.bearer); errors.Is(err, errRevoked) {
		return err
	}
	return p.applyRules()
}
