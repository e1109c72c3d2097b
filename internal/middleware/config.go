package middleware

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/clock"
	"github.com/coatcheck/coatcheck/internal/middleware/attempts"
	"github.com/coatcheck/coatcheck/internal/seal"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/secret"
	"github.com/coatcheck/coatcheck/store"
)

// Config is the root package's, which documents its first fields.
type Config struct {
	Store          store.Store
	Ring           *seal.Ring
	IDSalt         secret.String
	Cookie         Cookie
	Lifetime       Lifetime
	Rolling        Rolling
	MaxSessions    int
	InCookie       bool
	Bearer         bool
	SignOn         *Manager
	Route          func(*http.Request) Route
	ErrorPage      func(w http.ResponseWriter, r *http.Request, status int, err error)
	TrustedOrigins []string
	TrustedProxies []netip.Prefix
	Attempts       attempts.Limit
	Codec          Codec
	Events         event.Handler

	Clock clock.Clock
	// TicketName, if set, is the ticket's cookie, for a site whose app may use the usual name itself.
	// A ticket under the usual name still counts.
	TicketName string
	// OnLoad, if not nil, is called for each request that comes with a live session.
	OnLoad func(ctx context.Context, user string)
}

// Lifetime is the engine's.
type Lifetime = session.Lifetime

// Rolling is the engine's.
type Rolling = session.Rolling

// Info is the engine's.
type Info = session.Info

// A Codec encodes session data, as encoding/json does.
type Codec interface {
	Marshal(v any) ([]byte, error)
	Unmarshal(data []byte, v any) error
}

// Route is the root package's, which documents it.
type Route struct {
	Passive          bool
	Optional         bool
	AllowCrossOrigin bool
	RequireCSRFToken bool
	Cookie           *Cookie
}

const (
	defaultMax  = 7 * 24 * time.Hour
	maxFailures = 10_000
)

func checkLifetime(l Lifetime) error {
	if l.Idle < 0 || l.Max < 0 || max(l.Idle, l.Max) > session.LongestLife {
		return fmt.Errorf("coatcheck: a Lifetime must be between 0 and 400 days, and has Idle %v and Max %v", l.Idle, l.Max)
	}
	return nil
}

func (c *Config) check() error {
	standsAlone := c.InCookie || c.SignOn != nil
	isFraction := c.Rolling.Threshold >= 0 && c.Rolling.Threshold <= 1
	switch {
	case c.Ring == nil:
		return errors.New("coatcheck: Config.Keys is nil: get one from keyring.Parse")
	case c.Store == nil && !c.InCookie:
		return errors.New("coatcheck: Config.Store is nil: give a store, or set InCookie")
	case c.Bearer && standsAlone:
		return errors.New("coatcheck: Config.Bearer works with neither InCookie nor SignOn")
	case c.SignOn != nil && c.InCookie && c.Store != nil:
		return errors.New("coatcheck: with Config.SignOn and InCookie, give the store to the sign-on and none to the app")
	case c.SignOn != nil && !c.SignOn.config.InCookie, c.SignOn != nil && c.SignOn.name == c.Cookie.bareName():
		return errors.New("coatcheck: Config.SignOn needs InCookie, and a cookie name of its own")
	case c.MaxSessions < 0, c.MaxSessions > 0 && standsAlone:
		return errors.New("coatcheck: Config.MaxSessions must not be negative, and works with neither InCookie nor SignOn")
	case c.Rolling.Interval < 0 || !isFraction:
		return errors.New("coatcheck: Config.Rolling needs an Interval that is not negative, and a Threshold from 0 to 1")
	case c.Attempts.Failures < 0 || c.Attempts.Failures > maxFailures || c.Attempts.Per < 0:
		return fmt.Errorf("coatcheck: Config.Attempts needs 0 to %d Failures, and a period that is not negative", maxFailures)
	}
	return cmp.Or(checkLifetime(c.Lifetime), c.Cookie.check())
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
