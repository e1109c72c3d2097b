package mcp

import (
	"errors"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/internal/web/origin"
)

// Several processes of a local client may share one grant, and an idle one sends a refresh token that
// another replaced hours ago. Codex 0.154 does so when it exits, and when its stream drops. A thief looks
// the same, but for their address. So the address that replaced a token may send it again for a day.

// lateWindow is how long after a token was replaced that holds.
const lateWindow = 24 * time.Hour

// Why a replaced token was taken for a stolen one.
var (
	errNotLocal       = errors.New("the client's redirect address is not on loopback")
	errUnknownAddress = errors.New("we cannot tell the client's address from a proxy's: if there is a proxy, name it in trusted_proxy")
	errTooLate        = errors.New("it was replaced more than 24 hours or 128 refreshes ago")
	errOtherAddress   = errors.New("it did not come from the address that replaced it")
)

// ownAddress returns the address of r's client, or the zero one if it may be a proxy's, which strangers share.
func (s *Server) ownAddress(r *http.Request) netip.Addr {
	address, isOwn := s.config.Sessions.ClientAddress(r)
	if isOwn || isOnThisMachine(s.config.Public) {
		return address
	}
	return netip.Addr{}
}

// isOnThisMachine goes by the public address, since a listener on loopback may have a proxy before it.
func isOnThisMachine(public *url.URL) bool {
	return origin.IsLoopback(strings.ToLower(public.Hostname()))
}

func (h *holder) isLocal() bool {
	redirect, err := url.Parse(h.Redirect)
	return err == nil && isLoopback(redirect)
}

// checkLate says why a spent refresh token may not have the newest pair. Shown is the index of its own, or -1.
func (c *clientState) checkLate(shown int, from netip.Addr, now time.Time) error {
	switch {
	case !c.isLocal():
		return errNotLocal
	case !from.IsValid():
		return errUnknownAddress
	case shown < 0, c.pairs[shown].isSpent(lateWindow, now):
		return errTooLate
	case c.replacers()[c.pairs[shown].id()] != from:
		return errOtherAddress
	default:
		return nil
	}
}
