package oauth

import (
	"context"
	"maps"
	"slices"

	"github.com/coatcheck/coatcheck/internal/oauth/oauthjson"
	"github.com/coatcheck/coatcheck/secret"
)

// WithRoles adds Keycloak's roles to the groups, if the configuration asks for
// that: role:NAME for the realm's, and role:CLIENT:NAME for a client's.
//
// By default Keycloak lists roles only in the access token. Its signature is not
// checked here, so the provider must just have issued or accepted it.
func (p *Provider) WithRoles(ctx context.Context, id Identity, access secret.String) Identity {
	if !p.extras.KeycloakRoles {
		return id
	}
	claims := oauthjson.Claims(access)
	if id.Groups == nil {
		id.Groups = p.readGroups(ctx, claims)
	}
	for _, role := range claims.List("realm_access.roles") {
		id.Groups = append(id.Groups, "role:"+role)
	}
	clients := oauthjson.Parse(claims["resource_access"])
	for _, client := range slices.Sorted(maps.Keys(clients)) {
		for _, role := range oauthjson.Parse(clients[client]).List("roles") {
			id.Groups = append(id.Groups, "role:"+client+":"+role)
		}
	}
	return id
}
