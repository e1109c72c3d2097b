package provider

import (
	"github.com/coatcheck/coatcheck/internal/hidden"
	"github.com/coatcheck/coatcheck/internal/oauth/calllimit"
)

// internals is what login, vault and the binary need from a [Provider], and
// applications do not. They reach it and its methods with [hidden.Of].
type internals struct {
	p *Provider
	// Gate bounds the refreshes of every login and vault that share the provider.
	Gate calllimit.Gate
}

// internalConfig is the part of a [Config] that only the binary sets.
type internalConfig struct {
	// BearerAudiences are those for which VerifyBearer accepts a JWT.
	// For that alone, a provider needs an issuer and no client.
	BearerAudiences []string
	// KeycloakRoles counts the roles in an access token among the groups.
	KeycloakRoles bool
}

// These are embedded under these names so that they are not exported fields.
type (
	hiddenPart   = hidden.Part[internals]
	hiddenConfig = hidden.Part[internalConfig]
)

func (p *Provider) readsRoles() bool { return hidden.Of(&p.config).KeycloakRoles }

func (p *Provider) bearerAudiences() []string { return hidden.Of(&p.config).BearerAudiences }
