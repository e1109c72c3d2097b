package oauth

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/internal/oauth/oauthjson"
	"github.com/coatcheck/coatcheck/secret"
)

// VerifyBearer checks a JWT that an API client has presented: its signature,
// its issuer, its expiry, and that it is for one of the BearerAudiences.
// A bad token is Dead; an unreachable key set is not.
func (p *Provider) VerifyBearer(ctx context.Context, raw secret.String) (Identity, error) {
	// A token that is meant for someone else must not cost a call, or wait for one.
	unchecked := oauthjson.Claims(raw)
	if !slices.ContainsFunc(unchecked.List("aud"), func(aud string) bool { return slices.Contains(p.extras.BearerAudiences, aud) }) {
		return Identity{}, p.refuseBearer(fmt.Sprintf("is no JWT for an audience in --bearer-audience: its aud is %.200q", strings.Join(unchecked.List("aud"), " ")))
	}
	s, err := p.server(ctx)
	if err != nil {
		return Identity{}, err
	}
	if fault := bearerFault(s, unchecked); fault != "" {
		return Identity{}, p.refuseBearer(fault)
	}
	claims, err := p.verify(ctx, "bearer token", raw.Reveal(), bearerFault)
	if err != nil {
		return Identity{}, err
	}
	id := p.idTokenIdentity(ctx, claims)
	id.Personal = p.IsPersonal(id.Email, raw)
	return p.WithRoles(ctx, id, raw), nil
}

func (p *Provider) refuseBearer(fault string) error {
	failure := invalidToken("the bearer token " + fault)
	failure.provider, failure.op = p.Name(), opVerify
	return failure
}

func bearerFault(s *server, claims oauthjson.Object) string {
	switch {
	case claims.Text("sub") == "":
		return "has no subject (sub)"
	case claims["events"] != nil:
		return "is a logout token, or tells of another event"
	}
	return cmp.Or(s.issuerFault(claims), expiryFault(claims, time.Now()))
}
