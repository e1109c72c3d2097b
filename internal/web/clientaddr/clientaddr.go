// Package clientaddr finds who sent a request, behind proxies or not.
package clientaddr

import (
	"net/http"
	"net/netip"
	"slices"
	"strings"
)

// Proxies are the networks whose X-Forwarded-* headers are believed.
type Proxies []netip.Prefix

// Sent reports whether r came straight from one of the proxies.
func (p Proxies) Sent(r *http.Request) bool { return len(p) > 0 && p.trust(parse(r.RemoteAddr)) }

// Client returns the nearest address on r's way that is not a trusted proxy.
// Whatever stands left of it in X-Forwarded-For, the client wrote itself.
func (p Proxies) Client(r *http.Request) netip.Addr {
	client, _ := p.follow(r)
	return client
}

// follow goes back through X-Forwarded-For while it can be believed, and
// reports whether it stopped short of the start.
func (p Proxies) follow(r *http.Request) (client netip.Addr, stoppedShort bool) {
	client = parse(r.RemoteAddr)
	for _, line := range slices.Backward(r.Header["X-Forwarded-For"]) {
		for line != "" {
			if !p.trust(client) {
				return client, true
			}
			comma := strings.LastIndexByte(line, ',')
			hop := parse(strings.TrimSpace(line[comma+1:]))
			if !hop.IsValid() {
				return client, true
			}
			client, line = hop, line[:max(comma, 0)]
		}
	}
	return client, false
}

// HidesClient reports whether [Proxies.Client] seems to be a proxy's address,
// which many clients share. A client can make it true of its own requests, so
// it is a reason to refuse, and never to skip a limit.
func (p Proxies) HidesClient(r *http.Request) bool {
	client, forwards := p.follow(r)
	if r.Header.Get("X-Forwarded-For") == "" {
		others := []string{"Forwarded", "X-Real-Ip", "X-Forwarded-Proto", "X-Forwarded-Host"}
		forwards = slices.ContainsFunc(others, func(name string) bool { return r.Header.Get(name) != "" })
	}
	// Once the app has named its proxies, a further one on the internet is the client's own.
	clientsOwn := len(p) > 0 && isPublic(client) && !p.trust(client)
	return forwards && !clientsOwn
}

// ShowsClient reports whether [Proxies.Client] is known to be the client's own: it is public,
// or a trusted proxy gave it. A private peer may be a proxy that says nothing of itself.
func (p Proxies) ShowsClient(r *http.Request) bool {
	client := p.Client(r)
	if p.trust(client) || p.HidesClient(r) {
		return false
	}
	return isPublic(client) || p.Sent(r)
}

func isPublic(a netip.Addr) bool {
	shared := netip.MustParsePrefix("100.64.0.0/10") // RFC 6598, which clusters and VPNs use
	return a.IsGlobalUnicast() && !a.IsPrivate() && !shared.Contains(a)
}

func (p Proxies) trust(a netip.Addr) bool {
	return slices.ContainsFunc(p, func(network netip.Prefix) bool { return network.Contains(a) })
}

func parse(s string) netip.Addr {
	withPort, err := netip.ParseAddrPort(s)
	a := withPort.Addr()
	if err != nil {
		a, _ = netip.ParseAddr(strings.Trim(s, "[]")) // the zero address says that it failed
	}
	return a.Unmap().WithZone("")
}

// Text returns a as text, or "" if it is unknown.
func Text(a netip.Addr) string {
	if !a.IsValid() {
		return ""
	}
	return a.String()
}

// Network returns what one client can be assumed to control: an IPv4 address,
// or an IPv6 /64.
func Network(a netip.Addr) netip.Prefix {
	return netip.PrefixFrom(a, min(a.BitLen(), 64)).Masked()
}
