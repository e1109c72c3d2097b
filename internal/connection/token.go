package connection

import (
	"context"
	"errors"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/secret"
)

// Token returns a user's grant with an access token that has not expired, refreshing it if that is due.
func (v *Vault) Token(ctx context.Context, user, providerName string) (Grant, error) {
	return v.Refresh(ctx, user, providerName, "")
}

// Refresh is [Vault.Token] for a caller whose access token an API has refused.
func (v *Vault) Refresh(ctx context.Context, user, providerName string, rejected secret.String) (Grant, error) {
	g, err := v.fresh(ctx, Ask{User: user, Provider: providerName, Rejected: rejected})
	if err != nil {
		return Grant{}, err
	}
	return Grant{g.Shareable(), g.Identity()}, nil
}

// An Ask is a request for a connection's token.
type Ask struct {
	User, Provider string
	// Subject, if set, refuses the token of an account that is known to be another.
	Subject string
	// Rejected is an access token that an API has refused, or "".
	Rejected secret.String
}

// A Loan is a connection's access token, for one request.
type Loan struct {
	Access secret.String
	// Subject is whose it is, if the provider says.
	Subject string
	// CanRefresh is whether a refusal could be cured without its user.
	CanRefresh bool
}

// Lend is [Vault.Refresh] for a caller who only puts the token into a request.
func (v *Vault) Lend(ctx context.Context, ask Ask) (Loan, error) {
	g, err := v.fresh(ctx, ask)
	if err != nil {
		return Loan{}, err
	}
	return Loan{g.Access, g.Account.Subject, g.Refresh != ""}, nil
}

func (v *Vault) fresh(ctx context.Context, ask Ask) (*grant.Grant, error) {
	s, err := v.slot(ask.User, ask.Provider)
	if err != nil {
		return nil, err
	}
	v.revoker.Wake()
	g, err := s.use(ctx)
	if err == nil {
		err = ask.check(g)
	}
	if err != nil {
		return nil, err
	}
	need := grant.Need{Rejected: ask.Rejected != "" && ask.Rejected == g.Access}
	switch {
	case s.provider.TakesKeys():
		err = s.checkKey(ctx, g, need.Rejected, v.clock.Now())
	case need.Rejected, g.Due(v.clock.Now()):
		g, err = v.refresher.Fresh(ctx, s, s.provider, g, need)
		if err == nil {
			v.planFor(ctx, g)  // the provider may have told of a lapse only now
			err = ask.check(g) // another account may have been connected meanwhile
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
	v.events.Emit(ctx, event.Event{Kind: event.TokenRead, User: ask.User, Provider: ask.Provider, Account: g.Label})
	return g, nil
}

func (ask Ask) check(g *grant.Grant) error {
	switch {
	case g == nil:
		return ErrNotConnected
	case !MayBeSame(ask.Subject, g.Account.Subject):
		return ErrOtherAccount
	default:
		return nil
	}
}

// checkKey fails for a pasted key that its service has refused, now or before. Such a key is kept: a
// service can refuse a good one, and its user may have no other copy. See [Vault.RetryKey].
func (s slot) checkKey(ctx context.Context, g *grant.Grant, isRefused bool, now time.Time) error {
	if isRefused && !g.Stuck {
		err := s.Update(ctx, func(stored *grant.Grant) error {
			if stored.Access != g.Access {
				return record.ErrUnchanged
			}
			stored.Stuck = true
			return nil
		})
		if err != nil {
			return err
		}
	}
	if isRefused || g.Stuck || !g.Valid(now) {
		return grant.ErrStuck
	}
	return nil
}

// RetryKey puts a pasted key that its service has refused back into use.
func (v *Vault) RetryKey(ctx context.Context, user, providerName string) error {
	s, err := v.slot(user, providerName)
	if err != nil {
		return err
	}
	err = s.Update(ctx, func(stored *grant.Grant) error {
		stored.Stuck = false
		return nil
	})
	if errors.Is(err, grant.ErrGone) {
		return ErrNotConnected
	}
	return err
}
