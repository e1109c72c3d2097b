package config

import "testing"

func TestWhoseAddressesAreTrusted(t *testing.T) {
	const entra = "https://login.microsoftonline.com/"
	const ours, theirs = entra + "aa-11/v2.0", entra + "bb-22/v2.0"
	for _, c := range []struct {
		provider Provider
		issuer   string
		want     bool
	}{
		{Provider{Preset: "entra", URL: "common"}, ours, false},
		{Provider{Preset: "entra", URL: "common"}, "", false},
		{Provider{Preset: "entra", URL: "Organizations/"}, ours, false},
		{Provider{Preset: "entra", URL: entra + "consumers"}, ours, false},
		{Provider{Preset: "entra", Issuer: entra + "common/v2.0/"}, ours, false},
		{Provider{Preset: "entra", Issuer: entra}, ours, false},
		{Provider{Issuer: entra + "{tenantid}/v2.0"}, ours, false},
		{Provider{Preset: "entra", URL: "common", TrustedTenants: []string{"AA-11"}}, ours, true},
		{Provider{Preset: "entra", URL: "common", TrustedTenants: []string{"aa-11"}}, theirs, false},
		{Provider{Preset: "entra", URL: "common", TrustedTenants: []string{"aa-11"}}, "", false},
		{Provider{Preset: "entra", URL: "aa-11"}, ours, true},
		{Provider{Preset: "entra", URL: "example.onmicrosoft.com"}, ours, true},
		{Provider{Preset: "entra", Issuer: "https://id.example.com"}, "https://id.example.com", true},
		{Provider{Issuer: "https://id.example.com/realms/common"}, "https://id.example.com/realms/common", true},
	} {
		if c.provider.TrustsEmailFrom(c.issuer) {
			t.Errorf("%+v trusts %q without trust_email", c.provider, c.issuer)
		}
		c.provider.TrustEmail = true
		if got := c.provider.TrustsEmailFrom(c.issuer); got != c.want {
			t.Errorf("%+v trusts %q: %v", c.provider, c.issuer, got)
		}
	}
}

func TestTrustedTenantsMustBeIDs(t *testing.T) {
	for _, tenant := range []string{"", "*", "common", "example.onmicrosoft.com"} {
		s := Defaults()
		s.Providers = map[string]Provider{"work": {Preset: "entra", URL: "common", TrustedTenants: []string{tenant}}}
		if s.check() == nil {
			t.Errorf("%q was accepted", tenant)
		}
	}
}
