package signin

import (
	"context"
	"errors"

	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/oauth"
)

// A second sign-in in one browser replaces the first one's tokens. Providers cap
// live tokens, so we revoke those. But at some, such as Keycloak and
// oidc-provider, both sign-ins are one grant, and revoking either ends both.

// revokeReplaced revokes old if next has replaced it in its session. It reports
// whether the provider took next's tokens with it.
func (f *Flows) revokeReplaced(ctx context.Context, p *oauth.Provider, old, next *grant.Grant) (tookBoth bool) {
	_, known := f.oneGrantEach.Load(p.Name())
	if known || old.User != next.User || !grant.CanRevokeApart(p, old, next) {
		return false // another user's session has ended, and was seen to then
	}
	_, before := p.Userinfo(ctx, next.Access)
	f.grants.Revoker.Discard(ctx, old, false)
	if before != nil {
		return false // userinfo cannot tell us
	}
	_, after := p.Userinfo(ctx, next.Access)
	refusal, ok := errors.AsType[*oauth.Error](after)
	if ok && refusal.Dead {
		f.oneGrantEach.Store(p.Name(), true)
		return true
	}
	return false
}
