// Package origin compares URLs as browsers do: by scheme, host and port.
package origin

import (
	"net/netip"
	"net/url"
	"strings"
)

// IsWeb reports whether u is an absolute http or https URL with no user name.
func IsWeb(u *url.URL) bool {
	return (u.Scheme == "http" || u.Scheme == "https") && u.Hostname() != "" && u.User == nil
}

// Same reports whether a and b have one origin.
func Same(a, b *url.URL) bool {
	return a.Scheme == b.Scheme && strings.EqualFold(a.Hostname(), b.Hostname()) && port(a) == port(b)
}

// Matches reports whether u has the origin of the URL in text.
func Matches(text string, u *url.URL) bool {
	o, err := url.Parse(text)
	return err == nil && IsWeb(o) && Same(o, u)
}

func port(u *url.URL) string {
	switch {
	case u.Port() != "":
		return u.Port()
	case u.Scheme == "https":
		return "443"
	default:
		return "80"
	}
}

// Under reports whether host is domain, or a host under it.
func Under(host, domain string) bool {
	host, domain = strings.ToLower(host), strings.ToLower(strings.TrimPrefix(domain, "."))
	return domain != "" && (host == domain || strings.HasSuffix(host, "."+domain))
}

// IsLoopback reports whether host names this machine.
func IsLoopback(host string) bool {
	if address, err := netip.ParseAddr(host); err == nil {
		return address.IsLoopback()
	}
	return Under(host, "localhost")
}
