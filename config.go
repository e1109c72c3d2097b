package coatcheck

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/clock"
	"github.com/coatcheck/coatcheck/internal/session"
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

	clockSetting
}

// clockSetting is embedded under this name so that it is not an exported field.
type clockSetting = clock.Setting

// A Codec encodes session data, as encoding/json does.
type Codec interface {
	Marshal(v any) ([]byte, error)
	Unmarshal(data []byte, v any) error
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

const (
	defaultMax  = 7 * 24 * time.Hour
	maxFailures = 10_000
)

func (l Lifetime) check() error {
	if l.Idle < 0 || l.Max < 0 || max(l.Idle, l.Max) > session.LongestLife {
		return fmt.Errorf("coatcheck: a Lifetime must be between 0 and 400 days, and has Idle %v and Max %v", l.Idle, l.Max)
	}
	return nil
}

func (c *Config) check() error {
	switch {
	case c.Keys == nil:
		return errors.New("coatcheck: Config.Keys is nil: get one from keyring.Parse")
	case c.Store == nil && !c.InCookie:
		return errors.New("coatcheck: Config.Store is nil: give a store, or set InCookie")
	case c.Bearer && (c.InCookie || c.SignOn != nil):
		return errors.New("coatcheck: Config.Bearer works with neither InCookie nor SignOn")
	case c.SignOn != nil && c.InCookie && c.Store != nil:
		return errors.New("coatcheck: with Config.SignOn and InCookie, give the store to the sign-on and none to the app")
	case c.SignOn != nil && (!c.SignOn.config.InCookie || c.SignOn.name == c.Cookie.bareName()):
		return errors.New("coatcheck: Config.SignOn needs InCookie, and a cookie name of its own")
	case c.MaxSessions < 0 || c.MaxSessions > 0 && (c.InCookie || c.SignOn != nil):
		return errors.New("coatcheck: Config.MaxSessions must not be negative, and works with neither InCookie nor SignOn")
	case c.Rolling.Interval < 0 || !(c.Rolling.Threshold >= 0 && c.Rolling.Threshold <= 1):
		return errors.New("coatcheck: Config.Rolling needs an Interval that is not negative, and a Threshold from 0 to 1")
	case c.Attempts.Failures < 0 || c.Attempts.Failures > maxFailures || c.Attempts.Per < 0:
		return fmt.Errorf("coatcheck: Config.Attempts needs 0 to %d Failures, and a period that is not negative", maxFailures)
	}
	return cmp.Or(c.Lifetime.check(), c.Cookie.check())
}

// hasTicketCookie reports whether a browser holds a ticket, and nothing else has a say in its session.
func (c *Config) hasTicketCookie() bool { return !c.InCookie && !c.Bearer && c.SignOn == nil }

// fillDefaults leaves Lifetime.Idle alone: whether it was set matters later.
func (c *Config) fillDefaults() {
	c.Lifetime.Max = cmp.Or(c.Lifetime.Max, defaultMax)
	c.Rolling.Threshold = cmp.Or(c.Rolling.Threshold, 0.5)
	if !c.InCookie {
		c.Rolling.Interval = cmp.Or(c.Rolling.Interval, time.Minute)
	}
	c.Attempts.Failures = cmp.Or(c.Attempts.Failures, 5)
	c.Attempts.Per = cmp.Or(c.Attempts.Per, time.Hour)
	if c.Codec == nil {
		c.Codec = jsonCodec{}
	}
}
