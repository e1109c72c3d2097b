package oauth

import (
	"errors"
	"fmt"
	"net/url"
	"strings"
)

// This file says whom a client assertion names as its audience.
//
// The issuer alone is the safe answer (draft-ietf-oauth-rfc7523bis). A dishonest
// provider can give another's token endpoint as its own, and so be sent an
// assertion that the other accepts. It cannot do that with its issuer.

const (
	audienceIssuer        = "issuer"
	audienceTokenEndpoint = "token_endpoint"
	audienceCalled        = "the endpoint that is called" // Okta's habit, and no setting
)

// settleAudience checks the setting, or else chooses for the provider.
func (p *Provider) settleAudience() error {
	switch given := p.config.ClientKeyAudience; {
	case given == "":
		p.config.ClientKeyAudience = p.usualAudience()
	case p.signer == nil:
		return errors.New("a client key audience needs a client key")
	case given != audienceIssuer && given != audienceTokenEndpoint:
		return fmt.Errorf(`unknown client key audience %q: write "client_key_audience: issuer" or "client_key_audience: token_endpoint"`, given)
	case given == audienceIssuer && !p.IsOIDC():
		return errors.New(`"client_key_audience: issuer" needs an issuer`)
	}
	return nil
}

func (p *Provider) usualAudience() string {
	issuer, err := url.Parse(p.stated.Issuer)
	if err != nil || !p.IsOIDC() {
		issuer = new(url.URL)
	}
	isUnder := func(domains ...string) bool {
		for _, domain := range domains {
			if strings.HasSuffix("."+strings.ToLower(issuer.Hostname()), "."+domain) {
				return true
			}
		}
		return false
	}
	isOkta := p.preset.assertsToEndpoint || isUnder("okta.com", "oktapreview.com", "okta-emea.com")
	isEntra := p.preset.tenantsAt != "" || isUnder("microsoftonline.com", "microsoftonline.us", "sts.windows.net", "ciamlogin.com")
	switch {
	case isOkta:
		return audienceCalled
	case isEntra, !p.IsOIDC():
		return audienceTokenEndpoint
	}
	return audienceIssuer
}

// audience returns that of an assertion which is sent to target.
func (p *Provider) audience(e endpoints, target string) string {
	switch p.config.ClientKeyAudience {
	case audienceIssuer:
		return e.Issuer
	case audienceTokenEndpoint:
		return e.Token
	}
	return target
}

// audienceAdvice is for a refusal of our client. We never try the other
// audience unasked, since a dishonest provider could then refuse on purpose.
func (p *Provider) audienceAdvice() string {
	switch {
	case p.signer == nil, !p.IsOIDC():
		return ""
	case p.config.ClientKeyAudience == audienceIssuer:
		return `; if it wants assertions to name its token endpoint, as Hydra does, set "client_key_audience: token_endpoint"`
	}
	return `; if it wants assertions to name its issuer, set "client_key_audience: issuer"`
}
