package connection

import (
	"context"
	"errors"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/secret"
)

// Token returns a user's grant with an access token that has not expired, refreshing it if that is due.
func (v *Vault) Token(ctx context.Context, user, providerName string) (Grant, error) {
	return v.Refresh(ctx, user, providerName, "")
}

// Refresh is [Vault.Token] for a caller whose access token an API has refused.
func (v *Vault) Refresh(ctx context.Context, user, providerName string, rejected secret.String) (Grant, error) {
	g, err := v.fresh(ctx, user, providerName, rejected)
	if err != nil {
		return Grant{}, err
	}
	return Grant{g.Shareable(), g.Identity()}, nil
}

func (v *Vault) fresh(ctx context.Context, user, providerName string, rejected secret.String) (*grant.Grant, error) {
	s, err := v.slot(user, providerName)
	if err != nil {
		return nil, err
	}
	v.revoker.Wake()
	g, err := s.use(ctx)
	if err != nil {
		return nil, err
	}
	if g == nil {
		return nil, ErrNotConnected
	}
	need := grant.Need{Rejected: rejected != "" && rejected == g.Access}
	if need.Rejected || g.Due(v.clock.Now()) {
		if g, err = v.refresher.Fresh(ctx, s, s.provider, g, need); err == nil {
			v.planFor(ctx, g) // the provider may have told of a lapse only now
		}
	}
	switch {
	case errors.Is(err, grant.ErrGone):
		return nil, ErrNotConnected
	case errors.Is(err, grant.ErrDead), errors.Is(err, grant.ErrStuck):
		return nil, ErrNeedsConsent
	case err != nil:
		return nil, err
	}
	v.events.Emit(ctx, event.Event{Kind: event.TokenRead, User: user, Provider: providerName})
	return g, nil
}
