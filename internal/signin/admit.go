package signin

import (
	"context"
	"errors"
	"net/http"

	"github.com/coatcheck/coatcheck/internal/admission"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/secret"
)

// This file is the entrance for cookies.

// Admit puts the request's session through the gate. Where guests may come in, or the sign-in is over,
// a session that does not pass leaves the request a guest's, and there is neither a principal nor an error.
func (f *Flows) Admit(ctx context.Context) (*admission.Principal, error) {
	s := f.sessions.Session(ctx)
	if s == nil {
		return nil, nil
	}
	if s.Grant == nil {
		if f.config.ProvidersOnly {
			f.sessions.TreatAsGuest(ctx)
		}
		return nil, nil
	}
	p, err := f.config.Gate.Session(ctx, s)
	switch {
	case err == nil:
		f.sessions.Admit(ctx, p)
		return p, nil
	case errors.Is(err, admission.ErrUnknownProvider):
		f.sessions.TreatAsGuest(ctx) // who can sign in or out
		return nil, nil
	}
	if optional := f.sessions.Withhold(ctx, err); optional || errors.Is(err, session.ErrEnded) {
		return nil, nil
	}
	return nil, err
}

// admitting is [Flows.Admit] as middleware.
func (f *Flows) admitting(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, err := f.Admit(r.Context())
		refusal, refused := errors.AsType[*admission.NotAllowed](err)
		switch {
		case refused:
			f.Forbid(w, r, &refusal.Account, r.URL.RequestURI())
		case err != nil:
			f.sessions.Error(w, r, err)
		default:
			next.ServeHTTP(w, r)
		}
	})
}

// signedInAs returns the request's user, on a route that does not go through the gate.
func (f *Flows) signedInAs(ctx context.Context) string {
	live, _ := f.sessions.Live(ctx)
	if f.config.ProvidersOnly && f.sessionGrant(ctx) == nil {
		return ""
	}
	return live.User
}

// BrowserAccount returns who has signed in to the request's session with a provider, or nil. It does not ask the gate.
func (f *Flows) BrowserAccount(ctx context.Context) *Account {
	if g := f.sessionGrant(ctx); g != nil {
		return &Account{Provider: g.Provider, Identity: g.Identity()}
	}
	return nil
}

// principal returns whom [Flows.Admit] let in, unless their session has since ended or changed hands.
func (f *Flows) principal(ctx context.Context) *admission.Principal {
	p, _ := f.sessions.Admission(ctx).(*admission.Principal)
	return p
}

// Account returns who signed in with a provider.
func (f *Flows) Account(ctx context.Context) (Account, bool) {
	if p := f.principal(ctx); p != nil {
		return p.Account(), true
	}
	return Account{}, false
}

// Token is [admission.Principal.Token] for the request.
func (f *Flows) Token(ctx context.Context) (oauth.Token, error) {
	p := f.principal(ctx)
	if p == nil {
		return oauth.Token{}, session.ErrNoSession
	}
	token, err := p.Token(ctx)
	if errors.Is(err, admission.ErrGrantOver) {
		f.sessions.Withhold(ctx, err)
	}
	return token, err
}

// IDToken is [admission.Principal.IDToken] for the request.
func (f *Flows) IDToken(ctx context.Context) (secret.String, error) {
	p := f.principal(ctx)
	if p == nil {
		return "", session.ErrNoSession
	}
	token, err := p.IDToken(ctx)
	if errors.Is(err, admission.ErrGrantOver) {
		f.sessions.Withhold(ctx, err)
	}
	return token, err
}
