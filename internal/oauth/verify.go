package oauth

import (
	"context"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/internal/oauth/oauthjson"
	"github.com/coatcheck/coatcheck/secret"
)

const (
	clockSkew = time.Minute
	// anyTenant stands in the issuer of Entra's endpoints for many tenants.
	anyTenant = "{tenantid}"
)

// VerifyIDToken checks an ID token that came with a refresh, and returns what
// the token itself says. A bad token is Dead; an unreachable key set is not.
// The caller must check that the subject has not changed.
func (p *Provider) VerifyIDToken(ctx context.Context, raw secret.String) (Identity, error) {
	claims, err := p.idClaims(ctx, raw)
	if err != nil {
		return Identity{}, err
	}
	return p.idTokenIdentity(ctx, claims), nil
}

func (p *Provider) idClaims(ctx context.Context, raw secret.String) (oauthjson.Object, error) {
	return p.verify(ctx, "ID token", raw.Reveal(), p.idTokenFault)
}

func (s *server) servesManyTenants() bool { return strings.Contains(s.Issuer, anyTenant) }
