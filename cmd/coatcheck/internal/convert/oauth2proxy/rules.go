package oauth2proxy

import (
	"regexp"
	"slices"
	"strings"
)

// oauth2-proxy demands both an address and a group. Those become allow and require.

// Anything else matches nobody there, but could be a rule of ours: "@example.com" or "a,b".
var isDomain = regexp.MustCompile(`^[^\s@*:,.][^\s@*:,]*$`).MatchString

// forEveryIssuer returns a rule that covers only the sign-in provider, and its like
// for each extra issuer. oauth2-proxy holds them all to the same rules.
func (c *converter) forEveryIssuer(rule string) []string {
	rules := []string{rule}
	for _, name := range c.extraIssuers {
		if c.fits(name, rule) {
			rules = append(rules, name+":"+rule)
		}
	}
	return rules
}

func (c *converter) convertAddresses() {
	for _, domain := range c.exact("email_domains") {
		parent, under := strings.CutPrefix(strings.TrimPrefix(domain, "*"), ".")
		switch {
		case domain == "*":
			c.out.Allow = append(c.out.Allow, c.forEveryIssuer("@*")...)
		case under && isDomain(parent):
			c.out.Allow = append(c.out.Allow, "@*."+parent)
		case isDomain(domain):
			c.out.Allow = append(c.out.Allow, "@"+domain)
		default:
			c.note("email_domains", "%.80q is left out, since it is no domain and matched nobody.", domain)
		}
	}
	if c.signIn.Preset == "google" && len(c.out.Allow) > 0 && !slices.Contains(c.out.Allow, "@*") {
		c.note("email_domains", "a personal Google account is not admitted by its domain. List such addresses under allow.")
	}
	if path := c.text("authenticated_emails_file"); path != "" {
		c.out.Allow = append(c.out.Allow, "file:"+path)
	}
	if len(c.out.Allow) == 0 {
		c.block("email_domains", "no address would be admitted. Give a domain, or a file of addresses.")
	}
}

// rolePrefix marks a Keycloak role among a user's groups.
const rolePrefix = "role:"

func (c *converter) convertGroups() {
	key := "allowed_groups"
	hasOwnOption := c.kind == "gitlab" || c.kind == "keycloak"
	if own := c.kind + "_groups"; hasOwnOption && c.has(own) {
		key = own // it replaces the other
	}
	groups := c.exact(key)
	if c.signIn.KeycloakRoles {
		for _, role := range c.exact("allowed_roles") {
			groups = append(groups, rolePrefix+role)
		}
		if len(c.values[key]) == 0 {
			key = "allowed_roles"
		}
	}
	if len(groups) == 0 && len(c.values[key]) > 0 {
		c.block(key, "none of its items is left, which would let more people in.")
	}
	for _, group := range groups {
		c.out.Require = append(c.out.Require, c.forEveryIssuer("group:"+group)...)
	}
	switch {
	case c.kind == "github" && len(groups) == 0:
		c.requireAtGitHub()
	case c.kind == "gitlab" && len(groups) > 0:
		c.dropAlternative("gitlab_projects", "Add a group of theirs under require.")
	case c.hasManyTenants() && len(groups) > 0:
		c.trustTenants()
	}
	// This is its default, so it restricts nothing.
	if slices.Equal(c.values["oidc_audience_claims"], []string{"aud"}) {
		c.list("oidc_audience_claims")
	}
}

// dropAlternative takes an option that, beside the rule that was carried over, only lets more people in.
func (c *converter) dropAlternative(key, advice string) {
	if c.text(key) != "" {
		c.note(key, "not carried over, so those whom it alone admitted are refused. %s", advice)
	}
}

// trustTenants names the tenants whose groups count. Since a group is required, that also keeps the others out.
func (c *converter) trustTenants() {
	p := c.signIn
	p.TrustedTenants = c.exact("entra_id_allowed_tenants")
	p.TrustEmail = len(p.TrustedTenants) > 0
	if !p.TrustEmail {
		c.block("allowed_groups", `groups count only from tenants that you name, so nobody would get in. Under the provider, write "trusted_tenants: [TENANT_ID]" and "trust_email: true".`)
	}
}

// requireAtGitHub carries over the organisation and its teams. oauth2-proxy checks them at sign-in, so no bearer needs one.
func (c *converter) requireAtGitHub() {
	groups := c.githubGroups()
	if len(groups) == 0 {
		return
	}
	for _, group := range groups {
		c.out.Require = append(c.out.Require, "group:"+group)
	}
	for _, name := range c.extraIssuers {
		c.out.Require = append(c.out.Require, name+":*")
	}
}

func (c *converter) githubGroups() (groups []string) {
	org := c.text("github_org")
	for team := range strings.SplitSeq(c.text("github_team"), ",") {
		team = strings.TrimSpace(team)
		switch {
		case team == "", !c.fits(org, team):
		case org != "":
			groups = append(groups, org+":"+team)
		case strings.Contains(team, ":"):
			groups = append(groups, team)
		default:
			c.block("github_team", "without github_org, each must be like ORG:TEAM.")
		}
	}
	switch {
	case groups == nil && c.has("github_team"):
		c.block("github_team", "it names no team that we can require, which would let more people in.")
	case groups == nil && org != "":
		groups = []string{org}
	}
	if org != "" {
		c.dropAlternative("github_users", "Add user:github:ID under require, with each one's numeric id.")
	}
	if scopes := c.signIn.Scopes; len(scopes) > 0 && groups != nil && !slices.Contains(scopes, "read:org") {
		c.signIn.Scopes = append(c.signIn.Scopes, "read:org")
	}
	return groups
}
