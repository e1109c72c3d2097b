package policy

import (
	"strings"
	"testing"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/internal/oauth"
)

var (
	signIn = config.Provider{SignIn: true}
	issuer = config.Provider{BearerAudiences: []string{"api"}}
)

func compileRule(providers map[string]config.Provider, rule string) (*Policy, error) {
	onlyAda := func(string) (func(string) bool, error) {
		return func(address string) bool { return address == "ada@example.com" }, nil
	}
	return Compile(&config.Settings{Providers: providers, Allow: []string{rule}}, onlyAda)
}

func admits(t *testing.T, providers map[string]config.Provider, rule, from string, id oauth.Identity) bool {
	t.Helper()
	p, err := compileRule(providers, rule)
	if err != nil {
		t.Fatalf("%s: %v", rule, err)
	}
	return p.Admits(new(p.Person(from, &id, !providers[from].SignIn)))
}

func TestRules(t *testing.T) {
	for _, c := range []struct {
		rule, address string
		want          bool
	}{
		{"*", "", true},
		{"@example.com", "Ada@EXAMPLE.com", true},
		{"@example.com", "", false},
		{"@example.com", "example.com", false},
		{"@example.com", "ada@notexample.com", false},
		{"@example.com", "ada@eu.example.com", false},
		{"@example.com", `"ada@example.com"@evil.test`, false},
		{"@.example.com", "ada@eu.example.com", true},
		{"@.example.com", "ada@notexample.com", false},
		{"@*", "ada@example.com", true},
		{"@*", "", false},
		{"@*.example.com", "ada@eu.Example.com", true},
		{"@*.example.com", "ada@example.com", false},
		{"@*.example.com", "ada@notexample.com", false},
		{"kim@example.com", "KIM@example.com", true},
		{"kim@example.com", "\u212Aim@example.com", false},
		{"bob@example.com, ada@example.com", "ada@example.com", true},
		{"group:ops", "", true},
		{"group:Ops", "", false},
		{"group:cn=a,dc=b", "", true},
		{"oidc:group:cn=a,dc=b", "", true},
		{"user:oidc:7", "", true},
		{"user:7", "", false},
		{"file:a,b.txt", "Ada@example.com", true},
		{"file:a,b.txt", "bob@example.com", false},
	} {
		id := oauth.Identity{Subject: "7", Groups: []string{"ops", "cn=a,dc=b"}, Email: c.address, EmailVerified: true}
		if got := admits(t, map[string]config.Provider{"oidc": signIn}, c.rule, "oidc", id); got != c.want {
			t.Errorf("%s admits %q: %v, want %v", c.rule, c.address, got, c.want)
		}
	}
}

func TestANewIssuerWidensNoRule(t *testing.T) {
	providers := map[string]config.Provider{"work": signIn, "ci": issuer}
	id := oauth.Identity{Subject: "7", Groups: []string{"admins"}, Email: "eve@evil.test", EmailVerified: true}
	for rule, want := range map[string]string{
		"*": "work", "@*": "work", "group:admins": "work", "work:group:admins": "work", "user:work:*": "work",
		"user:ci:*": "ci", "ci:*": "ci", "ci:@*": "ci", "ci:group:admins": "ci", "user:ci:7": "ci", "ci:eve@evil.test": "ci",
	} {
		for from := range providers {
			if got := admits(t, providers, rule, from, id); got != (from == want) {
				t.Errorf("%s admits a user of %s: %v", rule, from, got)
			}
		}
	}
}

func TestARuleThatCouldMeanSeveralProvidersIsRefused(t *testing.T) {
	two, bearersOnly := map[string]config.Provider{"home": signIn, "work": signIn}, map[string]config.Provider{"ci": issuer}
	for _, c := range []struct {
		providers  map[string]config.Provider
		rule, want string
	}{
		{two, "group:100%", `write "home:group:100%" or "work:group:100%"`},
		{two, "user:labs:*", "not configured"},
		{two, "labs:group:admins", `not configured, write "home:group:admins" or`},
		{bearersOnly, "*", `write "user:ci:*"`},
		{bearersOnly, "group:admins", `write "ci:group:admins"`},
	} {
		if _, err := compileRule(c.providers, c.rule); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v, want %s", c.rule, err, c.want)
		}
	}
}

func TestGroupsCountOnlyFromTrustedTenants(t *testing.T) {
	for _, c := range []struct {
		url, listed, tenant string
		want                bool
	}{{"common", "ours", "ours", true}, {"common", "ours", "theirs", false}, {"organizations", "", "theirs", false}, {"ours", "", "ours", true}} {
		entra := config.Provider{SignIn: true, Preset: "entra", URL: c.url, TrustedTenants: strings.Fields(c.listed)}
		id := oauth.Identity{Issuer: "https://login.example/" + c.tenant + "/v2.0", Groups: []string{"admins"}}
		if got := admits(t, map[string]config.Provider{"work": entra}, "group:admins", "work", id); got != c.want {
			t.Errorf("%+v: got %v", c, got)
		}
	}
}

func TestGitHubsTeamsHaveNoCase(t *testing.T) {
	github := map[string]config.Provider{"gh": {SignIn: true, Preset: "github"}}
	if !admits(t, github, "group:acme:OPS", "gh", oauth.Identity{Groups: []string{"Acme:ops"}}) {
		t.Error("refused")
	}
}

func TestMisspeltRulesAreRefused(t *testing.T) {
	for _, text := range []string{
		"", "@", "example.com", "*@example.com", "@*.", "@*example.com", "@*.*.com", "group:", "groups:ops", "a@b@c", "a@b.test c@d.test",
		"@example.com,", "file:", "oidc:", "oidc:user:7",
	} {
		if _, err := compileRule(map[string]config.Provider{"oidc": signIn}, text); err == nil {
			t.Errorf("%q was accepted", text)
		}
	}
}

func TestAPersonalAccountMeetsNoDomainRule(t *testing.T) {
	id := oauth.Identity{Email: "ada@example.com", EmailVerified: true, Personal: true}
	for rule, want := range map[string]bool{"@example.com": false, "@.example.com": false, "ada@example.com": true} {
		if got := admits(t, map[string]config.Provider{"oidc": signIn}, rule, "oidc", id); got != want {
			t.Errorf("%s: got %v", rule, got)
		}
	}
}
