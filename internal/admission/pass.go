package admission

import (
	"context"
	"errors"

	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/secret"
)

// Pass admits the user of a pass's session. What the pass is good for is its caller's to judge.
func (g *Gate) Pass(ctx context.Context, token secret.String) (*Principal, error) {
	s, err := g.Engine.LoadPass(ctx, token.Reveal())
	if errors.Is(err, session.ErrNoSession) {
		return nil, session.ErrEnded
	}
	if err != nil {
		return nil, err
	}
	p := &Principal{gate: g, session: s, pass: s.Pass}
	if err := p.readGrant(); err != nil {
		return nil, err
	}
	if err := p.admit(ctx); err != nil {
		return nil, err
	}
	return p, nil
}

// Pass returns the one that the user's agent came with, or nil.
func (p *Principal) Pass() *session.Pass { return p.pass }

// NotePassUse is [session.Engine.NotePassUse].
func (p *Principal) NotePassUse(ctx context.Context) *session.Touch {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.gate.Engine.NotePassUse(ctx, p.session)
}

// IsFromApp reports whether an app has signed the user in by itself, so that no provider has told us who they are.
func (p *Principal) IsFromApp() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return !p.IsBearer() && p.grant.FromApp
}

// HoldsAppsToken reports whether an app has left the user's tokens for a provider in the session.
func (p *Principal) HoldsAppsToken(provider string) (holds, canRefresh bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.IsBearer() || !p.grant.FromApp || p.grant.Provider != provider {
		return false, false
	}
	return true, p.grant.Refresh != ""
}

// Binding returns the account that the credential has been given at a provider. See [session.Session.Bound].
func (p *Principal) Binding(provider string) (b session.Binding, keepsToIt bool) {
	if p.IsBearer() {
		return session.Binding{Provider: provider}, false
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	list, keepsToIt := p.session.Bound()
	b, _ = list.At(provider)
	return b, keepsToIt
}

// Pin is [session.Engine.Pin].
func (p *Principal) Pin(ctx context.Context, found session.Binding) (subject string, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	subject, err = p.gate.Engine.Pin(ctx, p.session, found)
	if errors.Is(err, session.ErrNoSession) {
		return "", session.ErrEnded
	}
	return subject, err
}
