package pages

import (
	"net/http"
	"strings"
)

// KeepPrivate gives a Cache-Control to a protected response that has none. A page
// gets no-store, so that Back cannot show it after a logout. Anything else gets
// private, or a shared cache could store it (RFC 9111, section 3), with Expires
// or without. Expires still tells the browser how long to keep it.
//
// A response with no Content-Type counts as a page, since net/http or the
// browser may yet sniff it as one. A 304 is left alone: its headers would
// replace those of the stored response, which has been through here already.
func KeepPrivate(h http.Header, status int) {
	if status < http.StatusOK || status == http.StatusNotModified || h.Get("Cache-Control") != "" {
		return
	}
	mediaType, _, _ := strings.Cut(h.Get("Content-Type"), ";")
	switch strings.ToLower(strings.TrimSpace(mediaType)) {
	case "", "text/html", "application/xhtml+xml":
		h.Set("Cache-Control", "no-store")
	default:
		h.Set("Cache-Control", "private")
	}
}
