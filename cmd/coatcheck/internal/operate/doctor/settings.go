package doctor

import (
	"net/url"
	"slices"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/serve"
	"github.com/coatcheck/coatcheck/internal/web/origin"
)

func (d *checker) cookie() {
	s := d.s
	public, err := url.Parse(serve.PublicURL(s, s.Listen))
	switch {
	case err != nil || len(s.SignIns()) == 0:
		return
	case public.Scheme == "http":
		d.add(Warn, "cookie", "over plain HTTP the cookie is not Secure", "in production, set --public-url to an https address")
	case s.TLSCert == "" && len(s.TrustedProxies) == 0:
		d.add(Warn, "cookie", "TLS ends at a proxy that is not trusted, so every client seems to have its address", "set --trusted-proxy")
	default:
		d.add(OK, "cookie", "Secure, HttpOnly and SameSite="+s.CookieSameSite, "")
	}
	if s.CookieSameSite == "none" && s.Compat != "" {
		d.add(Warn, "cookie", "any site can send the app requests as the user: SameSite is None, and --compat refuses none for its origin",
			"use --cookie-same-site lax, unless the app has a CSRF defence of its own")
	}
	if origin.Under(public.Hostname(), s.CookieDomain) {
		d.add(Warn, "cookie", "every host under "+s.CookieDomain+" gets the cookie", "drop --cookie-domain, unless you trust them all")
	}
}

func (d *checker) rules() {
	s := d.s
	if len(s.SignIns()) == 0 && !s.AcceptsBearers() {
		return
	}
	narrowed := len(s.Require) > 0 && !slices.Contains(s.Require, "*")
	if slices.Contains(s.Allow, "*") && !narrowed {
		d.add(Warn, "allow", "everyone whom the provider knows can come in", "with a public provider, use @domain or group:NAME")
	}
}

func (d *checker) privateAPI() {
	if d.s.AdminListen == "" {
		return
	}
	local := d.s.AdminSocket() != "" || origin.IsLoopback((&url.URL{Host: d.s.AdminListen}).Hostname())
	if !local && d.s.AdminTLSCert == "" {
		d.add(Warn, "private API", "it hands out tokens over plain HTTP, beyond loopback", "set --admin-tls-cert, or let only your backends reach "+d.s.AdminListen)
	}
	for _, t := range d.s.AllAdminTokens() {
		if len(t.Token) < 32 {
			d.add(Warn, "private API", "the token "+t.Name+" is under 32 characters", `use the output of "coatcheck keys new"`)
		}
	}
}
