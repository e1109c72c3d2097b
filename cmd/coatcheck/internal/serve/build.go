package serve

import (
	"fmt"
	"math"
	"net/http"
	"time"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/operate"
	"github.com/coatcheck/coatcheck/internal/admission"
	"github.com/coatcheck/coatcheck/internal/connection"
	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/middleware"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/signin"
)

// To the middleware, zero means the default. To our settings it means zero, for which these stand.
const (
	leastInterval  = time.Nanosecond
	leastThreshold = math.SmallestNonzeroFloat64
)

func (c *Core) sessionConfig() middleware.Config {
	s := c.settings
	sameSite := map[string]http.SameSite{"lax": http.SameSiteLaxMode, "strict": http.SameSiteStrictMode, "none": http.SameSiteNoneMode}[s.CookieSameSite]
	return middleware.Config{
		Store: c.store, Ring: c.Keys, IDSalt: s.IDSalt, Events: c.events, MaxSessions: s.MaxSessions,
		Cookie:   middleware.Cookie{Name: s.CookieName, Domain: s.CookieDomain, Path: s.CookiePath, SameSite: sameSite},
		Lifetime: middleware.Lifetime{Idle: time.Duration(s.IdleTimeout), Max: time.Duration(s.MaxLifetime), UntilBrowserCloses: s.CookieTransient},
		Rolling: middleware.Rolling{
			Off: !s.Rolling, Interval: max(time.Duration(s.RollingInterval), leastInterval), Threshold: max(float64(s.RollingThreshold)/100, leastThreshold),
		},
	}
}

// nothing is the data of the gateway's sessions: all that they hold is a login.
type nothing struct{}

// build makes the sessions, the vault, the gate and the flows, on the core's store and keys.
func (c *Core) build(config middleware.Config, publicURL string, allow func(*admission.Account, bool) bool, options ...middleware.Option[nothing]) error {
	s := c.settings
	if config.Cookie.SameSite == http.SameSiteNoneMode && config.Cookie.Insecure {
		return s.Errorf("cookie-same-site", "none needs an https --public-url: browsers drop such a cookie unless it is Secure")
	}
	sessions, err := middleware.New(config, options...)
	if err != nil {
		return s.Errorf("cookie-name", "check it, --cookie-domain and --cookie-path: %w", err)
	}
	engine := sessions.Engine()
	c.Sessions, c.Table = sessions.Manager, engine.Table()

	var services, signIns, issuers []*oauth.Provider
	for _, name := range s.ProvidersInOrder() {
		p, settings := c.providers[name], s.Providers[name]
		if !settings.OnlyVerifies() {
			services = append(services, p)
		}
		if settings.SignIn {
			signIns = append(signIns, p)
		}
		if p.AcceptsBearers() {
			issuers = append(issuers, p)
		}
	}
	c.Vault, err = connection.New(connection.Config{
		Store: c.store, Ring: c.Keys, IDSalt: s.IDSalt, Namespace: s.CookieName, Providers: services, RefreshAttempts: s.RefreshAttempts, Events: c.events,
	})
	if err != nil {
		return err
	}
	c.closers = append(c.closers, c.Vault.Close)
	c.Operator = &operate.Operator{Sessions: c.Sessions, Vault: c.Vault, Names: operate.NamesIn(s)}
	if len(s.Adopt) == 0 && len(signIns) > 0 {
		c.Operator.SignIns = s.SignIns()
	}

	grants, err := grant.NewKeeper(engine, signIns, s.RefreshAttempts, services...)
	if err != nil {
		return err
	}
	c.closers = append(c.closers, grants.Close)
	c.Gate = admission.New(admission.Config{
		Engine: engine, Grants: grants, Issuers: issuers, Allow: allow,
		Grace: max(time.Duration(s.RefreshGrace), leastInterval), ClaimsInterval: max(time.Duration(s.ClaimsInterval), time.Second),
	})
	c.Flows, err = signin.New(signin.Config{
		Sessions: c.Sessions, Gate: c.Gate, Providers: signIns, Vault: c.Vault, PublicURL: publicURL, Prefix: s.Prefix,
		LogoutAtProvider: s.LogoutAtProvider, SilentSignIn: s.SilentSignIn, ProvidersOnly: true, SiteName: s.SiteName,
		PassRoutes: s.OwnPassRoutes(), LongestPass: time.Duration(s.Passes.MaxLifetime),
	})
	if err != nil {
		return fmt.Errorf("check --public-url, --prefix, the cookie and the providers: %w", err)
	}
	return nil
}
