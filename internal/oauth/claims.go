package oauth

import (
	"cmp"
	"context"
	"strings"

	"github.com/coatcheck/coatcheck/internal/oauth/oauthjson"
)

// profileFields are the paths that a provider has in place of standard claims.
type profileFields struct{ subject, username, name string }

func (p *Provider) idTokenIdentity(ctx context.Context, claims oauthjson.Object) Identity {
	id := p.readIdentity(ctx, claims)
	id.Issuer, id.SessionID = claims.Text("iss"), claims.Text("sid")
	return id
}

func (p *Provider) subjectOf(claims oauthjson.Object) string {
	return cmp.Or(claims.Text("sub"), claims.Text(cmp.Or(p.preset.profile.subject, "id")))
}

// emailOf returns the address in the configured claim. B2C's is a list of one.
func (p *Provider) emailOf(claims oauthjson.Object) (email string, verified bool) {
	addresses := claims.List(p.config.EmailClaim)
	if len(addresses) != 1 {
		return "", false
	}
	email = addresses[0]
	// The claims that vouch for an address speak of the one in the email claim.
	standard := claims.Text("email")
	if !strings.EqualFold(email, standard) {
		return email, false
	}
	if disownsEmail(claims) {
		return "", false
	}
	return email, claims.IsTrue("email_verified") || claims.IsTrue(domainOwnerVerified)
}

func (p *Provider) readIdentity(ctx context.Context, claims oauthjson.Object) Identity {
	own := p.preset.profile
	email, verified := p.emailOf(claims)
	assumed := p.config.AssumeVerified && email != "" && !verified && !callsUnverified(claims, email)
	return Identity{
		Subject:       p.subjectOf(claims),
		Email:         email,
		EmailVerified: verified || assumed,
		EmailAssumed:  assumed,
		Username:      cmp.Or(claims.Text("preferred_username"), claims.Text(cmp.Or(own.username, "username"))),
		Name:          claims.Text(cmp.Or(own.name, "name")),
		Groups:        p.readGroups(ctx, claims),
	}
}

func callsUnverified(claims oauthjson.Object, email string) bool {
	said := string(claims.Find("email_verified"))
	return said != "" && said != "null" && !claims.IsTrue("email_verified") && strings.EqualFold(email, cmp.Or(claims.Text("email"), email))
}

// domainOwnerVerified is Entra's claim that the address is in a domain which the
// user's own tenant has proved to own. Any tenant can give its users any address.
const domainOwnerVerified = "xms_edov"

// disownsEmail reports whether the provider says that the address is not to be believed.
func disownsEmail(claims oauthjson.Object) bool {
	return claims.Find(domainOwnerVerified) != nil && !claims.IsTrue(domainOwnerVerified)
}
