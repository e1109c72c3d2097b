package mcp

import (
	"crypto/sha256"
	"net/url"
	"slices"
	"strings"
)

const maxRedirectLength = 1024

// notAnAppsScheme has the schemes that a browser handles by itself, or that run code.
var notAnAppsScheme = []string{
	"about", "blob", "chrome", "chrome-untrusted", "content", "data", "devtools", "file", "filesystem", "ftp", "intent", "jar",
	"javascript", "mailto", "resource", "sms", "tel", "vbscript", "view-source", "ws", "wss",
}

// parseRedirect accepts HTTPS, HTTP on loopback, and an app's own scheme (RFC 8252, section 7).
func parseRedirect(address string) (*url.URL, error) {
	u, err := url.Parse(address)
	// Browsers read a backslash as a slash, and show a host that is not ASCII as something else.
	unclear := strings.ContainsFunc(address, func(r rune) bool { return r <= ' ' || r > '~' || r == '\\' || r == '#' })
	switch {
	case err != nil || unclear || len(address) > maxRedirectLength || u.Scheme == "" || u.User != nil || u.Opaque != "" || strings.Contains(u.Host, "%"):
		return nil, refuse(invalidRedirect, "a redirect_uri must be a whole address of at most 1,024 ASCII characters, with no user name or fragment")
	case u.Scheme == "http" && !isLoopback(u), u.Scheme == "https" && !isPlainHost(u.Hostname()), slices.Contains(notAnAppsScheme, u.Scheme):
		return nil, refuse(invalidRedirect, "a redirect_uri must use https, http on loopback, or an app's own scheme")
	}
	return u, nil
}

const invalidRedirect = "invalid_redirect_uri"

func isPlainHost(name string) bool {
	return name != "" && strings.Trim(strings.ToLower(name), "abcdefghijklmnopqrstuvwxyz0123456789.-_:") == ""
}

func isLoopback(u *url.URL) bool {
	host := strings.ToLower(u.Hostname())
	local := host == "localhost" || host == "127.0.0.1" || host == "::1"
	return u.Scheme == "http" && local
}

// opensApp reports whether an address that [parseRedirect] has accepted has an app's own scheme.
func opensApp(address string) bool {
	scheme, _, _ := strings.Cut(strings.ToLower(address), ":")
	return scheme != "https" && scheme != "http"
}

// A redirectHash stands for a redirect address, so that a registration fits in an id.
type redirectHash [16]byte

// hashRedirect takes an address that [parseRedirect] has accepted. Addresses must match
// exactly, but for a loopback port: a local program takes whichever is free.
func hashRedirect(address string, u *url.URL) redirectHash {
	if isLoopback(u) {
		address = "loopback " + strings.ToLower(u.Hostname()) + " " + u.RequestURI()
	}
	hash := sha256.Sum256([]byte(address))
	return redirectHash(hash[:len(redirectHash{})])
}

// hasRedirect reports whether c has registered an address, in any spelling that leads to the same place.
func (c *client) hasRedirect(address string, u *url.URL) bool {
	hashes := []redirectHash{hashRedirect(address, u)}
	switch site := "https://" + u.Host; {
	case isLoopback(u): // clients register one name of this machine, and then use another
		for _, host := range [...]string{"localhost", "127.0.0.1", "[::1]"} {
			renamed := *u
			renamed.Host = host
			hashes = append(hashes, hashRedirect(address, &renamed))
		}
	case address == site, address == site+"/":
		hashes = append(hashes, hashRedirect(site, u), hashRedirect(site+"/", u))
	}
	return slices.ContainsFunc(hashes, func(hash redirectHash) bool { return slices.Contains(c.redirects, hash) })
}

// destination is what the user and the redirect_hosts setting know an address by:
// a host, "localhost" for all of loopback, or an app's scheme with its colon.
func destination(u *url.URL) string {
	switch {
	case isLoopback(u):
		return "localhost"
	case u.Scheme == "https":
		return strings.ToLower(u.Hostname())
	default:
		return u.Scheme + ":"
	}
}

var errOtherDestination = refuse(invalidRedirect, "its redirect_uri is not among the redirect_hosts in this site's mcp settings")

// checkRedirect returns address, parsed, if c has registered it and the settings allow it.
func (s *Server) checkRedirect(c *client, address string) (*url.URL, error) {
	u, err := parseRedirect(address)
	switch {
	case err != nil:
		return nil, err
	case !c.hasRedirect(address, u):
		return nil, refuse(invalidRedirect, "its redirect_uri is not one that it has registered")
	case !s.config.Settings.AcceptsRedirectTo(destination(u)):
		return nil, errOtherDestination
	}
	return u, nil
}
