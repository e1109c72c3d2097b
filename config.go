package coatcheck

import (
	"net/http"
	"net/netip"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/middleware"
	"github.com/coatcheck/coatcheck/internal/middleware/attempts"
	"github.com/coatcheck/coatcheck/internal/seal"
	"github.com/coatcheck/coatcheck/keyring"
	"github.com/coatcheck/coatcheck/secret"
	"github.com/coatcheck/coatcheck/store"
)

// Config sets up sessions. Store and Keys are required, and the zero value of
// every other field is the safe default.
type Config struct {
	Store store.Store
	Keys  *keyring.Keyring
	// IDSalt keys the hash under which a user's records are grouped. Without
	// it, someone with a copy of the store can confirm a guessed user id.
	// It must never change: sessions from before could no longer be revoked.
	IDSalt secret.String

	Cookie   Cookie
	Lifetime Lifetime
	Rolling  Rolling
	// MaxSessions limits how many sessions one user has. A sign-in past it ends
	// those that signed in longest ago. The default is no limit.
	MaxSessions int

	// InCookie keeps each session sealed in the browser's cookie. The store is
	// then optional, and only records what has ended. Without one, signing out
	// clears the cookie but cannot kill a copy of it. Either way, of two
	// overlapping updates the later response wins.
	InCookie bool

	// Bearer takes the session from "Authorization: Bearer TOKEN", and sets no
	// cookie. A new token goes out in the Session-Token response header. Two
	// managers that differ only in this field share their sessions.
	Bearer bool

	// SignOn is a single sign-on that this app shares with others: a manager
	// with InCookie, a cookie name and domain, and keys and a store of its own.
	// Whoever is signed in there is signed in here, and only for as long.
	// Signing in, signing out and revoking here do the same there.
	SignOn *Manager

	// Route says how to treat a request. Nil gives each the zero [Route].
	Route func(*http.Request) Route
	// ErrorPage replaces the plain text that [Manager.Error] writes. It must
	// write the status. Retry-After is already set, where it applies.
	ErrorPage func(w http.ResponseWriter, r *http.Request, status int, err error)

	// TrustedOrigins, such as "https://shop.example.com", may send unsafe
	// requests and open WebSockets. All other foreign origins get 403. Package login
	// also returns to them after a sign-in or a sign-out.
	TrustedOrigins []string
	// TrustedProxies are the networks whose X-Forwarded-For is believed.
	TrustedProxies []netip.Prefix
	// Attempts limits failed sign-ins and forged cookies.
	Attempts AttemptLimit

	// Codec encodes the session's data. The default is JSON.
	Codec  Codec
	Events event.Handler
}

// A Codec encodes session data, as encoding/json does.
type Codec interface {
	Marshal(v any) ([]byte, error)
	Unmarshal(data []byte, v any) error
}

// Cookie has the attributes of the session cookie. The zero value gives
// __Host-session, HttpOnly, Secure and SameSite=Lax.
type Cookie struct {
	// Name is "session" by default. It also starts the names of records, so
	// apps with different names can share a store. The strongest prefix that
	// the other attributes allow, __Host- or __Secure-, is put in front.
	Name string
	// Domain shares the cookie with every host under it, and trusts them all.
	Domain string
	Path   string
	// SameSite is Lax by default, or Strict. None has browsers send the cookie
	// with other sites' requests too, and cannot go with Insecure.
	SameSite http.SameSite
	// Insecure drops Secure and the prefix, for development over plain HTTP.
	Insecure bool
	// UnsafeAllowScripts drops HttpOnly, so that any script on the site can
	// steal the cookie. It is for cookies that sign nobody in.
	UnsafeAllowScripts bool
}

// A Route says how one request is treated.
type Route struct {
	// Passive requests, such as polling, do not keep a session alive.
	Passive bool
	// Optional requests go on as a guest when their session cannot be read,
	// instead of getting 503, or 429 for a forged cookie. While the store is
	// down they change nothing and set no cookie. Mark the sign-in page so:
	// then it works even for a user whose record needs a key that is lost.
	Optional bool
	// AllowCrossOrigin exempts a request from the CSRF defence.
	AllowCrossOrigin bool
	// RequireCSRFToken refuses an unsafe request that fails [Manager.CheckCSRFToken].
	RequireCSRFToken bool
	// Cookie, if not nil, replaces the configured attributes, except the name.
	// Its prefix follows them, so a cookie with a Domain or Path and one
	// without are different cookies.
	Cookie *Cookie
}

// A Lifetime says when a session ends.
type Lifetime struct {
	// Idle ends a session that has had no active request for so long. The
	// default is 2 hours; with package login, twice the access token's life.
	Idle time.Duration
	// Max ends it so long after sign-in, whatever the traffic. The default is
	// 7 days, and the most is 400 days, which is all that browsers allow.
	Max time.Duration
	// UntilBrowserCloses makes the browser forget the cookie when it closes.
	UntilBrowserCloses bool
}

// Rolling says how often activity is written down. Between writes a request
// costs one read, and a session can time out up to Interval early.
type Rolling struct {
	// Off stops activity from extending sessions, so that Idle counts from sign-in.
	Off bool
	// Interval is the most time between writes. The default is a minute; with
	// InCookie, it is to go by Threshold alone.
	Interval time.Duration
	// Threshold forces a write when less than this part of the idle window is
	// left. The default is 0.5, and 1 writes on every request.
	Threshold float64
}

// An AttemptLimit allows so many failures in any period of the given length.
// The default is 5 an hour.
type AttemptLimit struct {
	Failures int
	Per      time.Duration
}

func (c *Config) inner() middleware.Config {
	inner := middleware.Config{
		Store: c.Store, Ring: (*seal.Ring)(c.Keys), IDSalt: c.IDSalt, Cookie: middleware.Cookie(c.Cookie),
		Lifetime: middleware.Lifetime(c.Lifetime), Rolling: middleware.Rolling(c.Rolling), MaxSessions: c.MaxSessions,
		InCookie: c.InCookie, Bearer: c.Bearer, SignOn: c.SignOn.inner(), ErrorPage: c.ErrorPage,
		TrustedOrigins: c.TrustedOrigins, TrustedProxies: c.TrustedProxies, Attempts: attempts.Limit(c.Attempts), Codec: c.Codec, Events: c.Events,
	}
	if route := c.Route; route != nil {
		inner.Route = func(r *http.Request) middleware.Route { return route(r).inner() }
	}
	return inner
}

func (r Route) inner() middleware.Route {
	return middleware.Route{
		Passive: r.Passive, Optional: r.Optional, AllowCrossOrigin: r.AllowCrossOrigin, RequireCSRFToken: r.RequireCSRFToken,
		Cookie: (*middleware.Cookie)(r.Cookie),
	}
}
