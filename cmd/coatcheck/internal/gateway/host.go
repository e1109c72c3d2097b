package gateway

import (
	"net/http"
	"slices"
	"strings"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/policy"
	"github.com/coatcheck/coatcheck/internal/web/origin"
)

// host returns the host that the browser asked for.
func (g *Gateway) host(r *http.Request) string {
	values := r.Header["X-Forwarded-Host"]
	if len(values) == 0 || !g.proxies.Sent(r) {
		return r.Host
	}
	// Each of a chain of proxies may add the host that it was asked for.
	if first, _, _ := strings.Cut(values[0], ","); first != "" {
		return strings.TrimSpace(first)
	}
	return r.Host
}

// forwardedHostsDiffer reports whether proxies name several hosts. The first may then be the client's own word.
func (g *Gateway) forwardedHostsDiffer(r *http.Request) bool {
	values := r.Header["X-Forwarded-Host"]
	if values == nil || !g.proxies.Sent(r) {
		return false
	}
	return slices.ContainsFunc(strings.Split(strings.Join(values, ","), ","), func(host string) bool {
		return policy.Lower(strings.TrimSpace(host)) != policy.Lower(g.host(r))
	})
}

// hasOddHost reports whether routes go by the host, and the request's is not plain.
func (g *Gateway) hasOddHost(r *http.Request) bool {
	if !g.policy.HasHosts() {
		return false
	}
	return !policy.IsPlainHost(r.Host) || !policy.IsPlainHost(g.host(r)) || g.forwardedHostsDiffer(r)
}

// isOurHost reports whether host is one that browsers use, and not just the
// address at which a front proxy reaches us.
func (g *Gateway) isOurHost(host string) bool {
	name := policy.Hostname(host)
	isPublic := name == g.public.Hostname() && !origin.IsLoopback(name)
	return isPublic || origin.Under(name, g.settings.CookieDomain) || g.policy.NamesHost(name)
}
