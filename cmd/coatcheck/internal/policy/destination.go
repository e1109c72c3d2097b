package policy

import (
	"cmp"
	"net"
	"net/url"
	"strings"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/internal/web/origin"
)

// A Destination is where requests go.
type Destination struct {
	// URL is the upstream, or nil if there is none.
	URL *url.URL
	// Status is the answer of a static upstream, or zero.
	Status int

	// The upstream's own path, dir, stands in for the start of a request's, replaces. Neither has a final slash.
	dir, replaces string
	// app is the same for all destinations that lead to one app.
	app string
}

func newDestination(r *config.Route, upstream string) (d *Destination, err error) {
	d = &Destination{Status: config.StaticStatus(upstream)}
	if upstream == "" || d.Status != 0 {
		return d, nil
	}
	d.URL, err = url.Parse(upstream)
	if err != nil {
		return nil, err
	}
	d.dir, d.app = strings.TrimSuffix(d.URL.Path, "/"), serverOf(d.URL)
	if d.URL.Path != "" {
		d.replaces = strings.TrimSuffix(r.Path, "/")
	}
	if r.Tokens != nil && !r.MCP {
		d.app += " " + strings.Join(r.Tokens, " ") // another token makes it another API
	}
	return d, nil
}

// serverOf returns one text for all the ways to write a server's address.
func serverOf(u *url.URL) string {
	host, port := Hostname(u.Host), "80"
	if u.Scheme == "https" {
		port = "443"
	}
	if origin.IsLoopback(host) || host == "0.0.0.0" {
		host = "localhost"
	}
	return net.JoinHostPort(host, cmp.Or(strings.TrimLeft(u.Port(), "0"), port))
}

// pathFor returns the upstream's path for one that is under d.replaces.
func (d *Destination) pathFor(path string) string { return d.dir + path[len(d.replaces):] }

// Rewrite points u at the upstream, and keeps the path's own encoding.
func (d *Destination) Rewrite(u *url.URL) {
	u.Scheme, u.Host = d.URL.Scheme, d.URL.Host
	if d.replaces == "" && d.dir == "" {
		return
	}
	rest := RawPath(u)
	for range len(d.replaces) {
		// Drop one byte of the decoded path, which may be written as an escape.
		if rest[0] == '%' {
			rest = rest[len("%2F"):]
		} else {
			rest = rest[1:]
		}
	}
	if rest == "" {
		u.Path, u.RawPath = d.URL.Path, d.URL.RawPath
		return
	}
	if rest[0] == '%' { // an encoded slash ended the match
		rest = "/" + rest[len("%2F"):]
	}
	u.Path, u.RawPath = d.pathFor(u.Path), strings.TrimSuffix(d.URL.EscapedPath(), "/")+rest
}

// MapBack returns what a client must ask for, to reach an address that the upstream has named in a
// Location header. Site is our origin, as the client has it. Our own routes are under prefix.
func (r *Route) MapBack(location string, site *url.URL, prefix string) string {
	d := r.To
	u, err := url.Parse(location)
	if err != nil || u.Opaque != "" {
		return location
	}
	isRooted := u.Host == "" && strings.HasPrefix(u.Path, "/")
	atUpstream := u.Host != "" && serverOf(d.URL.ResolveReference(u)) == serverOf(d.URL)
	// The app was given our host, and so may have put its own path after that.
	atSite := u.Host != "" && strings.EqualFold(u.Host, site.Host) && !r.IsThirdParty()
	// An app that knows of the path in front of its own writes that itself.
	isMapped := len(d.replaces) > len(d.dir) && isUnder(u.Path, d.replaces)
	isOurs := isUnder(u.Path, prefix) && d.dir == ""
	inRoute := isUnder(u.Path, d.dir)
	switch {
	case atUpstream && inRoute:
	case atUpstream && !r.IsThirdParty():
		u.Scheme, u.Host, u.User = site.Scheme, site.Host, nil
		return u.String()
	case !isRooted && !atSite, !inRoute, isMapped, isOurs, d.dir == d.replaces:
		return location
	}
	rest := strings.TrimPrefix(u.EscapedPath(), strings.TrimSuffix(d.URL.EscapedPath(), "/"))
	mapped := url.URL{
		Scheme: site.Scheme, Host: site.Host, Path: d.replaces + u.Path[len(d.dir):], RawPath: (&url.URL{Path: d.replaces}).EscapedPath() + rest,
		RawQuery: u.RawQuery, Fragment: u.Fragment, RawFragment: u.RawFragment,
	}
	return mapped.String()
}
