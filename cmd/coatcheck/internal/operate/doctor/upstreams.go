package doctor

import (
	"cmp"
	"context"
	"net"
	"net/http"
	"net/url"
	"time"
)

// upstreams connects to each app, and sends it nothing.
func (d *checker) upstreams(ctx context.Context) {
	targets := []string{d.s.Upstream}
	for _, route := range d.s.Routes {
		targets = append(targets, route.Upstream)
	}
	tried := map[string]bool{}
	for _, target := range targets {
		u, err := url.Parse(target)
		if err != nil || u.Host == "" || u.Scheme == "static" || tried[u.Host] {
			continue
		}
		tried[u.Host] = true
		if proxy, _ := http.ProxyFromEnvironment(&http.Request{URL: u}); proxy != nil {
			continue // only the proxy need reach it
		}
		port := cmp.Or(u.Port(), map[string]string{"https": "443"}[u.Scheme], "80")
		conn, err := (&net.Dialer{Timeout: 5 * time.Second}).DialContext(ctx, "tcp", net.JoinHostPort(u.Hostname(), port))
		if err != nil {
			d.add(Fail, "upstream", u.Host+" does not answer, so its requests get 502: "+err.Error(), "start the app, or correct the address")
			continue
		}
		_ = conn.Close()
		d.add(OK, "upstream", u.Host+" accepts connections", "")
	}
}
