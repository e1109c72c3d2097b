package policy

import (
	"fmt"
	"strings"

	"github.com/coatcheck/coatcheck/internal/oauth"
)

// A Person is a user, with only those claims that we believe.
type Person struct {
	Provider, Subject string
	// Address is their email if that is verified, and otherwise empty.
	Address string
	// Groups is empty unless their tenant is trusted.
	Groups []string

	// FromApp is whether an app has signed them in by itself. Subject is then its id for them, and there are no claims.
	FromApp bool

	// personal is whether the account is not its domain's, whatever its address.
	personal bool
	// machine is whether it is a bearer token's, with no address to verify.
	machine bool
}

// ID returns the user's id.
func (p *Person) ID() string {
	if p.FromApp {
		return p.Subject
	}
	return p.Provider + ":" + p.Subject
}

// Person returns what we believe of an account at the named provider.
func (p *Policy) Person(providerName string, id *oauth.Identity, isBearer bool) Person {
	settings := p.providers[providerName]
	who := Person{Provider: providerName, Subject: id.Subject, personal: id.Personal, machine: isBearer && id.Email == ""}
	if id.EmailVerified || settings.TrustsEmailFrom(id.Issuer) {
		who.Address = id.Email
	}
	if len(id.Groups) > 0 && settings.TrustsTenantOf(id.Issuer) {
		who.Groups = id.Groups
	}
	return who
}

// Admits reports whether who meets the site's own rules.
func (p *Policy) Admits(who *Person) bool {
	if p.Require != nil && !p.Require.Admit(who) {
		return false
	}
	return p.Allow != nil && p.Allow.Admit(who)
}

// WhyRefused tells an operator which claim keeps who out of the site, its value, and the setting that would let them in.
func (p *Policy) WhyRefused(who *Person, id *oauth.Identity) error {
	settings := p.providers[who.Provider]
	trusted, managed, grouped := *who, *who, *who
	trusted.Address, managed.personal, grouped.Groups = id.Email, false, id.Groups
	switch {
	case p.Admits(&trusted) && settings.TrustEmail:
		return fmt.Errorf("the address %.200q is from the issuer %.200q, whose tenant is not in trusted_tenants", id.Email, id.Issuer)
	case p.Admits(&trusted):
		return fmt.Errorf("the address %.200q would be allowed, but the claim email_verified is missing or false: "+
			"if users cannot choose their addresses at this provider, set --trust-email (trust_email)", id.Email)
	case p.Admits(&managed):
		return fmt.Errorf("the address %.200q has no hd claim for its domain, so it is a personal Google account: to let it in, --allow that address", id.Email)
	case p.Admits(&grouped):
		return fmt.Errorf("the groups are from the issuer %.200q, whose tenant is not in trusted_tenants", id.Issuer)
	}

	rules := "--allow"
	if p.Allow != nil && p.Allow.Admit(who) {
		rules = "--require"
	}
	email := fmt.Sprintf("the email is %.200q", id.Email)
	if id.Email == "" {
		email = "no address came (see --scope and --email-claim)"
	}
	groups := fmt.Sprintf("the %d groups are %.500q", len(id.Groups), strings.Join(id.Groups, ","))
	if len(id.Groups) == 0 {
		groups = "no groups came (see --scope and --groups-claim)"
	}
	if !settings.SignIn {
		groups += fmt.Sprintf("; nobody signs in with %[1]s, so a wildcard or a group counts for it only by name, as in user:%[1]s:* or %[1]s:group:NAME", who.Provider)
	}
	return fmt.Errorf("no %s rule matches: %s, and %s", rules, email, groups)
}
