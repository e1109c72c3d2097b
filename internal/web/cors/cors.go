// Package cors lets pages on other origins read our own answers. Its callers decide which pages may.
package cors

import "net/http"

const (
	allowOrigin      = "Access-Control-Allow-Origin"
	allowCredentials = "Access-Control-Allow-Credentials"
	exposeHeaders    = "Access-Control-Expose-Headers"
)

// AnyOrigin is for an answer that depends on no cookie.
const AnyOrigin = "*"

// Share lets origin read the answer that has the headers h, and of those the exposed ones. A named origin may send cookies.
func Share(h http.Header, origin, exposed string) {
	Unshare(h)
	h.Set(allowOrigin, origin)
	h.Set(exposeHeaders, exposed)
	if origin != AnyOrigin {
		h.Set(allowCredentials, "true")
		h.Add("Vary", "Origin")
	}
}

// Unshare takes that back.
func Unshare(h http.Header) {
	delete(h, allowOrigin)
	delete(h, allowCredentials)
	delete(h, exposeHeaders)
}

// IsPreflight reports whether r has the marks of a preflight, whatever its method. A browser sends those with no body.
func IsPreflight(r *http.Request) bool {
	return r.Header.Get("Origin") != "" && r.Header.Get("Access-Control-Request-Method") != "" && r.ContentLength == 0
}

// AnswerPreflight lets the request that a browser asks about go ahead, if the answer has been shared with its origin.
func AnswerPreflight(w http.ResponseWriter, r *http.Request) {
	if h := w.Header(); h[allowOrigin] != nil {
		h["Access-Control-Allow-Methods"] = r.Header["Access-Control-Request-Method"]
		h["Access-Control-Allow-Headers"] = r.Header["Access-Control-Request-Headers"]
		h.Set("Access-Control-Max-Age", "600")
	}
	w.WriteHeader(http.StatusNoContent)
}
