package middleware

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"strings"
)

// Cookie is the root package's, which documents it.
type Cookie struct {
	Name               string
	Domain             string
	Path               string
	SameSite           http.SameSite
	Insecure           bool
	UnsafeAllowScripts bool
}

const (
	hostPrefix    = "__Host-"
	securePrefix  = "__Secure-"
	maxNameLength = 64
)

func (c *Cookie) bareName() string {
	return cmp.Or(strings.TrimPrefix(strings.TrimPrefix(c.Name, hostPrefix), securePrefix), "session")
}

// template returns the cookie without a value or an expiry.
func (c *Cookie) template(name string) *http.Cookie {
	t := &http.Cookie{ //nolint:gosec // the attributes are safe unless switched off by name
		Domain:   c.Domain,
		Path:     cmp.Or(c.Path, "/"),
		SameSite: cmp.Or(c.SameSite, http.SameSiteLaxMode),
		Secure:   !c.Insecure,
		HttpOnly: !c.UnsafeAllowScripts,
	}
	switch {
	case c.Insecure:
		t.Name = name
	case t.Domain == "" && t.Path == "/":
		t.Name = hostPrefix + name
	default:
		t.Name = securePrefix + name
	}
	return t
}

func (c *Cookie) check() error {
	name := c.bareName()
	t := c.template(name)
	switch {
	case len(name) > maxNameLength:
		return fmt.Errorf("coatcheck: the cookie's name is over %d characters", maxNameLength)
	case t.SameSite != http.SameSiteLaxMode && t.SameSite != http.SameSiteStrictMode && t.SameSite != http.SameSiteNoneMode:
		return errors.New("coatcheck: the cookie's SameSite must be Lax, Strict or None")
	case t.SameSite == http.SameSiteNoneMode && c.Insecure:
		return errors.New("coatcheck: browsers drop a SameSite=None cookie that is not Secure: serve HTTPS, and unset Cookie.Insecure")
	case !strings.HasPrefix(t.Path, "/"):
		return errors.New("coatcheck: the cookie's path must start with a slash")
	}
	if err := t.Valid(); err != nil {
		return fmt.Errorf("coatcheck: %w", err)
	}
	return nil
}
