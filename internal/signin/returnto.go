package signin

import (
	"context"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/web/origin"
)

// maxReturnLength lets the longest address fit in an authorization request's cookie.
const maxReturnLength = 3000

// returnTo returns rd if a browser sent there stays on our site or a trusted origin, or else "".
func (f *Flows) returnTo(ctx context.Context, rd string) string {
	return f.shorten(ctx, safeReturn(rd, f.public, f.cookie.Domain, f.sessions.TrustedOrigins()))
}

// shorten cuts an address that is too long down to its path, or to "" if that is too long as well.
func (f *Flows) shorten(ctx context.Context, address string) string {
	if len(address) <= maxReturnLength {
		return address
	}
	kept, lost := address, "its query and fragment were"
	if end := strings.IndexAny(address, "?#"); end >= 0 {
		kept = address[:end]
	}
	if len(kept) > maxReturnLength {
		kept, lost = "", "it was"
	}
	// The address may hold a secret, so it is not quoted.
	err := fmt.Errorf("a return address has %d bytes, and the limit is %d: %s dropped", len(address), maxReturnLength, lost)
	f.engine.Emit(ctx, event.Event{Kind: event.Warning, Reason: "long_return_address", Err: err})
	return kept
}

func safeReturn(rd string, public *url.URL, cookieDomain string, trustedOrigins []string) string {
	// Browsers drop tabs and newlines, and read a backslash before the query as a slash.
	beforeQuery, _, _ := strings.Cut(rd, "?")
	if strings.ContainsFunc(rd, func(r rune) bool { return r < ' ' || r == 0x7f }) || strings.Contains(beforeQuery, `\`) {
		return ""
	}
	rd = escapeUnsafe(rd)
	if strings.HasPrefix(rd, "/") && !strings.HasPrefix(rd, "//") {
		return rd
	}
	u, err := url.Parse(rd)
	if err != nil || !origin.IsWeb(u) {
		return ""
	}
	if slices.ContainsFunc(trustedOrigins, func(trusted string) bool { return origin.Matches(trusted, u) }) {
		return rd
	}
	isAsSecure := u.Scheme == public.Scheme || u.Scheme == "https"
	sharesCookie := isAsSecure && isHostname(u.Hostname()) && origin.Under(u.Hostname(), cookieDomain)
	if sharesCookie || origin.Same(u, public) {
		return rd
	}
	return ""
}

// isHostname rules out what a browser might map to other letters or to a delimiter.
func isHostname(host string) bool {
	return strings.Trim(strings.ToLower(host), "abcdefghijklmnopqrstuvwxyz0123456789.-_") == ""
}

// escapeUnsafe percent-encodes the bytes that a header cannot carry.
func escapeUnsafe(s string) string {
	var out strings.Builder
	for _, c := range []byte(s) {
		if c == ' ' || c > '~' {
			fmt.Fprintf(&out, "%%%02X", c)
		} else {
			out.WriteByte(c)
		}
	}
	return out.String()
}
