package oauth

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"strings"

	"github.com/coatcheck/coatcheck/internal/web/origin"
)

// An authStyle says where a client's credentials go in a request.
type authStyle string

const (
	styleBasic authStyle = "basic"
	styleBody  authStyle = "body"
)

// endpoints says how to reach a server. The tags are those of OpenID Connect
// Discovery.
type endpoints struct {
	Issuer  string `json:"issuer"`
	Auth    string `json:"authorization_endpoint"`
	Token   string `json:"token_endpoint"`
	Revoke  string `json:"revocation_endpoint"`
	Profile string `json:"userinfo_endpoint"`
	Keys    string `json:"jwks_uri"`
	Logout  string `json:"end_session_endpoint"`
	Push    string `json:"pushed_authorization_request_endpoint"`
	style   authStyle
}

// or fills the gaps in e from other.
func (e endpoints) or(other endpoints) endpoints {
	return endpoints{
		Issuer:  cmp.Or(e.Issuer, other.Issuer),
		Auth:    cmp.Or(e.Auth, other.Auth),
		Token:   cmp.Or(e.Token, other.Token),
		Revoke:  cmp.Or(e.Revoke, other.Revoke),
		Profile: cmp.Or(e.Profile, other.Profile),
		Keys:    cmp.Or(e.Keys, other.Keys),
		Logout:  cmp.Or(e.Logout, other.Logout),
		Push:    cmp.Or(e.Push, other.Push),
		style:   cmp.Or(e.style, other.style),
	}
}

// check refuses an endpoint that a secret should not be sent to.
func (e endpoints) check() error {
	for _, endpoint := range [...]struct{ name, url string }{
		{"issuer", e.Issuer}, {"token URL", e.Token}, {"authorization URL", e.Auth}, {"revocation URL", e.Revoke},
		{"profile URL", e.Profile}, {"key set URL", e.Keys}, {"logout URL", e.Logout}, {"URL for pushed requests", e.Push},
	} {
		if endpoint.url == "" {
			continue
		}
		if u, err := url.Parse(endpoint.url); err != nil || !isSafeURL(u) {
			return fmt.Errorf("the %s must be an https:// URL with no user name or fragment (http:// works only on loopback)", endpoint.name)
		}
	}
	return nil
}

func isSafeURL(u *url.URL) bool {
	if u.Hostname() == "" || u.User != nil || u.Fragment != "" {
		return false
	}
	local := u.Scheme == "http" && origin.IsLoopback(u.Hostname())
	return u.Scheme == "https" || local
}

func sameOrigin(a, b string) bool {
	ua, errA := url.Parse(a)
	ub, errB := url.Parse(b)
	return errA == nil && errB == nil && ua.Scheme == ub.Scheme && strings.EqualFold(ua.Host, ub.Host)
}

// statedEndpoints works out all that is known without discovery.
func statedEndpoints(c Config, p preset) (endpoints, error) {
	style := authStyle(strings.ToLower(c.AuthStyle))
	if style != "" && style != styleBasic && style != styleBody {
		return endpoints{}, fmt.Errorf("unknown auth style %q: use basic or body", c.AuthStyle)
	}
	if c.URL != "" && !p.needsURL() {
		return endpoints{}, errors.New("a URL only completes a preset whose address differs by customer: give an issuer or a token URL instead")
	}

	if c.DiscoveryURL != "" {
		u, err := url.Parse(c.DiscoveryURL)
		if err != nil || !isSafeURL(u) || c.Issuer == "" {
			return endpoints{}, errors.New("a discovery URL must be https, and needs the issuer that its document names")
		}
	}

	base := endpoints{style: p.endpoints.style}
	c.URL = cmp.Or(c.URL, p.defaultURL)
	canExpand := c.URL != "" || !p.needsURL()
	if c.Issuer == "" && canExpand {
		// Tokens from one server must not be sent to another's endpoints.
		if e := p.expand(c.URL, c.ClientID); c.TokenURL == "" || sameOrigin(c.TokenURL, cmp.Or(e.Token, e.Issuer)) {
			base = e
		}
	}
	e := endpoints{
		Issuer: c.Issuer, Auth: c.AuthURL, Token: c.TokenURL, Revoke: c.RevokeURL, Profile: c.ProfileURL,
		Keys: c.KeysURL, Logout: c.LogoutURL, Push: c.PushURL, style: style,
	}.or(base)

	switch {
	case e.Issuer == "" && cmp.Or(c.KeysURL, c.LogoutURL, c.PushURL) != "":
		return e, errors.New("a URL for keys, logout or pushed requests needs an issuer: give the one that its tokens name")
	case e.Issuer != "" || e.Token != "":
		return e, e.check()
	case p.needsURL():
		return e, fmt.Errorf("the preset %s needs a URL: your own address, tenant or realm there", c.Preset)
	default:
		return e, errors.New("there is no server to call: give an issuer, a preset or a token URL")
	}
}

func (p preset) needsURL() bool {
	return strings.HasPrefix(cmp.Or(p.endpoints.Token, p.endpoints.Issuer), "{")
}

// expand fills in the preset's endpoints for one customer.
func (p preset) expand(base, clientID string) endpoints {
	base = strings.TrimRight(base, "/")
	if !strings.Contains(base, "://") {
		base = cmp.Or(p.tenantsAt, "https://") + base
	}
	server := base
	if u, err := url.Parse(base); err == nil && u.Path == "" {
		server += p.defaultPath
	}
	fill := strings.NewReplacer("{url}", base, "{server}", server, "{client}", url.PathEscape(clientID))
	e := p.endpoints
	for _, u := range []*string{&e.Issuer, &e.Auth, &e.Token, &e.Revoke, &e.Profile} {
		*u = fill.Replace(*u)
	}
	return e
}

// withQuery adds params to an endpoint, which may have a query of its own.
func withQuery(endpoint string, params url.Values) string {
	if strings.Contains(endpoint, "?") {
		return endpoint + "&" + params.Encode()
	}
	return endpoint + "?" + params.Encode()
}
