package oauth

import (
	"net/url"
	"strings"

	"github.com/coatcheck/coatcheck/internal/oauth/oauthjson"
	"github.com/coatcheck/coatcheck/secret"
)

// Google has no prompt that asks for a password, and its account chooser is the nearest.
var googlePrompts = prompts{login: "select_account", account: "select_account"}

// namesGoogle goes by the preset, the issuer, or the parameter that only Google has.
func namesGoogle(c Config) bool {
	issuer, err := url.Parse(c.Issuer)
	atGoogle := err == nil && strings.EqualFold(issuer.Hostname(), "accounts.google.com")
	return atGoogle || strings.EqualFold(c.Preset, "google") || c.AuthParams["hd"] != ""
}

// IsPersonal returns [Identity.Personal] for an address, given the last ID token
// that was checked. It is for callers that store the token and not the field.
func (p *Provider) IsPersonal(email string, checked secret.String) bool {
	return p.google && isPersonalAtGoogle(email, oauthjson.Claims(checked).Text("hd"))
}

// isPersonalAtGoogle applies Google's rule: anyone who once had an address can
// keep an account under it, and only the hd claim says that the domain's owner
// manages the account.
func isPersonalAtGoogle(email, hostedDomain string) bool {
	domain := strings.ToLower(email[strings.LastIndexByte(email, '@')+1:])
	hostedDomain = strings.ToLower(hostedDomain)
	switch {
	case domain == "gmail.com", domain == "googlemail.com":
		return false
	case hostedDomain == "":
		return true
	default:
		return domain != hostedDomain && !strings.HasSuffix(domain, "."+hostedDomain)
	}
}
