package oauth2proxy

import (
	"cmp"
	"net"
	"net/url"
	"slices"
	"strings"

	"github.com/coatcheck/coatcheck/internal/web/origin"
)

func (c *converter) convertListeners() {
	out := &c.out
	out.TLSCert, out.TLSKey = c.text("tls_cert_file"), c.text("tls_key_file")
	if out.TLSCert != "" {
		out.Listen = cmp.Or(c.address("https_address"), ":443")
	} else {
		out.Listen = c.address("http_address")
	}
	if c.has("metrics_secure_address") {
		out.AdminListen, out.AdminTLSCert, out.AdminTLSKey = c.address("metrics_secure_address"), c.text("metrics_tls_cert_file"), c.text("metrics_tls_key_file")
	} else {
		out.AdminListen = c.address("metrics_address")
	}
	out.Prefix = c.text("proxy_prefix")
	c.convertRedirectURL()

	if !c.isOn("reverse_proxy") {
		return
	}
	out.TrustedProxies = c.list("trusted_proxy_ips")
	if len(out.TrustedProxies) == 0 {
		out.TrustedProxies = []string{"127.0.0.0/8", "::1", "10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "fc00::/7"}
		c.note("reverse_proxy", "it believed every sender, and trusted_proxy now lists the private networks. Put your proxy's own address there.")
	}
}

// convertLog keeps the line that oauth2-proxy logs for each request, unless some paths were kept out of it: they may hold secrets.
func (c *converter) convertLog() {
	c.out.AccessLog = c.text("request_logging") != "false" && !c.has("exclude_logging_paths")
}

func (c *converter) address(key string) string {
	address := strings.TrimPrefix(strings.TrimPrefix(c.text(key), "http://"), "https://")
	if address == "" || address == "-" {
		return ""
	}
	if _, _, err := net.SplitHostPort(address); err != nil || strings.HasPrefix(address, "unix:") || strings.HasPrefix(strings.ToLower(address), "fd:") {
		c.note(key, "not carried over. Give a TCP address, like 127.0.0.1:4180.")
		return ""
	}
	return address
}

func (c *converter) convertRedirectURL() {
	u, err := url.Parse(c.text("redirect_url"))
	if err != nil || !origin.IsWeb(u) {
		c.note("redirect_url", "it names no host, and we do not take one from each request. Set COATCHECK_PUBLIC_URL to the address that browsers use.")
		return
	}
	c.out.PublicURL = u.Scheme + "://" + u.Host
	if callback := cmp.Or(c.out.Prefix, "/oauth2") + "/callback"; u.Path != callback && u.Path != "" {
		c.note("redirect_url", "its path is not carried over. Register %q at the provider.", c.out.PublicURL+callback)
	}
	if u.Scheme == "http" && !origin.IsLoopback(u.Hostname()) {
		c.note("redirect_url", "we serve plain HTTP only to browsers on the same machine. Make public_url an https address.")
	}
}

// convertReturns picks the one cookie domain that we can have: the widest that covers public_url.
func (c *converter) convertReturns() {
	public, _ := url.Parse(c.out.PublicURL) // we made it
	domains := c.list("cookie_domains")
	for _, domain := range domains {
		domain = strings.ToLower(strings.TrimPrefix(strings.TrimSpace(domain), "."))
		covers := public.Host == "" || origin.Under(strings.ToLower(public.Hostname()), domain)
		if covers && (c.out.CookieDomain == "" || len(domain) < len(c.out.CookieDomain)) {
			c.out.CookieDomain = domain
		}
	}
	noneFits := len(domains) > 0 && c.out.CookieDomain == ""
	if len(domains) > 1 || noneFits {
		c.note("cookie_domains", "we have one cookie_domain, which must cover public_url. Run a gateway for each other domain.")
	}
	outside := func(host string) bool {
		host = strings.ToLower(strings.TrimLeft(host, "*."))
		name, _, _ := strings.Cut(host, ":")
		return host != public.Host && !origin.Under(name, c.out.CookieDomain)
	}
	if !slices.ContainsFunc(c.values["whitelist_domains"], outside) {
		c.list("whitelist_domains")
	}
}
