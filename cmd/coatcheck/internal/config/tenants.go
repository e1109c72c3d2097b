package config

import (
	"cmp"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"
)

// TrustsEmailFrom reports whether trust_email counts for a user whose ID token had this issuer.
func (p Provider) TrustsEmailFrom(issuer string) bool {
	return p.TrustEmail && p.TrustsTenantOf(issuer)
}

// TrustsTenantOf reports whether we believe the tenant that an issuer names.
// Each Entra tenant can give its users any address, and any groups.
func (p Provider) TrustsTenantOf(issuer string) bool {
	switch {
	case len(p.TrustedTenants) > 0:
		tenant := tenantIn(issuer)
		return slices.ContainsFunc(p.TrustedTenants, func(listed string) bool { return strings.EqualFold(listed, tenant) })
	case p.servesManyTenants():
		// A server that signs with the very address that we know it by has no tenants after all.
		return issuer != "" && tenantIn(issuer) == "" && issuerBase(issuer) == issuerBase(cmp.Or(p.Issuer, p.URL))
	default:
		return true
	}
}

// TrustsNoTenant reports whether trust_email is set, but needs trusted_tenants to count for anyone.
func (p Provider) TrustsNoTenant() bool {
	return p.TrustEmail && p.servesManyTenants() && len(p.TrustedTenants) == 0
}

// servesManyTenants goes by the settings and not by discovery, so that the
// answer is the same while the provider is down. Entra serves many unless its
// address names one.
func (p Provider) servesManyTenants() bool {
	address := cmp.Or(p.Issuer, p.URL)
	if strings.Contains(address, "{tenantid}") {
		return true
	}
	return strings.EqualFold(p.Preset, "entra") && !isOneTenant(tenantIn(address))
}

func isOneTenant(name string) bool {
	return !slices.Contains([]string{"", "common", "organizations", "consumers"}, strings.ToLower(name))
}

// tenantIn returns the tenant in an address like https://HOST/TENANT/v2.0, or in a bare TENANT.
func tenantIn(address string) string {
	u, err := url.Parse(issuerBase(address))
	if err != nil {
		return ""
	}
	return u.Path[strings.LastIndexByte(u.Path, '/')+1:]
}

func issuerBase(address string) string {
	return strings.TrimSuffix(strings.TrimRight(address, "/"), "/v2.0")
}

func (s *Settings) checkTenants() error {
	isNoID := func(tenant string) bool { return !isOneTenant(tenant) || strings.ContainsAny(tenant, "./*@ ") }
	for _, name := range slices.Sorted(maps.Keys(s.Providers)) {
		p := s.Providers[name]
		if slices.ContainsFunc(p.TrustedTenants, isNoID) {
			return s.Errorf("providers", "%s: trusted_tenants must list tenant ids, as in the tid claim, and not domains", quoteKey(name))
		}
		if p.AssumeVerified && p.servesManyTenants() {
			return s.Errorf("providers", "%s: assume_verified would believe every tenant: use trust_email and trusted_tenants", quoteKey(name))
		}
		if p.TrustsNoTenant() {
			s.Notes = append(s.Notes, fmt.Sprintf("the provider %s serves many tenants, so trust_email counts for nobody: list yours under trusted_tenants", name))
		}
	}
	return nil
}
