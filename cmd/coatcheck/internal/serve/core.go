// Package serve wires the libraries into the running binary, from its settings.
package serve

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/operate"
	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/bridge"
	"github.com/coatcheck/coatcheck/internal/clock"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/seal"
	"github.com/coatcheck/coatcheck/internal/storeurl/storeopen"
	"github.com/coatcheck/coatcheck/keyring"
	"github.com/coatcheck/coatcheck/login"
	"github.com/coatcheck/coatcheck/provider"
	"github.com/coatcheck/coatcheck/secret"
	"github.com/coatcheck/coatcheck/store"
	"github.com/coatcheck/coatcheck/vault"
)

// A Core is the keys, the store and the libraries on top of them: what the
// server and the other commands share.
type Core struct {
	Sessions *coatcheck.Manager
	Vault    *vault.Vault
	Flows    *login.Flows
	Keys     *keyring.Keyring
	// Table is every record in the store.
	Table    *record.Table
	Operator *operate.Operator

	// unrevoked is nil in a server.
	unrevoked *atomic.Bool
	// keyList is the text that Keys came from.
	keyList   secret.String
	settings  *config.Settings
	logger    *slog.Logger
	events    event.Handler
	store     store.Store
	transport *http.Transport
	providers map[string]*provider.Provider
	// closers run last to first.
	closers []func(context.Context) error
}

// Open returns the core for a command that works on an existing store.
func Open(ctx context.Context, s *config.Settings, logger *slog.Logger) (*Core, error) {
	return open(ctx, s, logger, false)
}

// Create is [Open] that makes the embedded store and its key if they are missing.
func Create(ctx context.Context, s *config.Settings, logger *slog.Logger) (*Core, error) {
	return open(ctx, s, logger, true)
}

func open(ctx context.Context, s *config.Settings, logger *slog.Logger, create bool) (*Core, error) {
	c := &Core{settings: s, logger: logger, unrevoked: new(atomic.Bool)}
	c.events = event.Multi(event.Log(logger), c.noteUnrevoked)
	err := c.openStorage(ctx, create)
	if err == nil {
		// No browser comes to a command, so its address need only suit the cookie.
		host := "localhost"
		if s.CookieDomain != "" {
			host = s.CookieDomain
		}
		nobody := func(login.Account) bool { return false }
		err = c.build(c.sessionConfig(), login.Config{PublicURL: "https://" + host, Allow: nobody})
	}
	if err != nil {
		return nil, errors.Join(err, c.Close(ctx))
	}
	return c, nil
}

// openStorage checks what needs no network first, so that a mistake there is named at once.
func (c *Core) openStorage(ctx context.Context, create bool) (err error) {
	c.transport, err = NewTransport(c.settings)
	if err != nil {
		return err
	}
	c.onClose(func() error { c.transport.CloseIdleConnections(); return nil })
	c.providers, err = NewProviders(c.settings, c.transport, c.events)
	if err != nil {
		return err
	}
	if err := CheckDatabase(ctx, c.settings); err != nil {
		return err
	}
	if create {
		if err := markIfNew(c.settings); err != nil {
			return err
		}
	}
	if err := c.openKeys(ctx, create); err != nil {
		return err
	}
	if file, embedded := c.settings.SQLiteFile(); embedded {
		if err := prepareFile(file, create); err != nil {
			return c.settings.Errorf("store", "%w", err)
		}
	}
	opened, err := storeopen.Open(ctx, c.settings.Store)
	if err != nil {
		return c.settings.Errorf("store", "%w", err)
	}
	c.store = opened
	c.onClose(opened.Close)
	return unmark(c.settings)
}

func (c *Core) sessionConfig() coatcheck.Config {
	s := c.settings
	sameSite := map[string]http.SameSite{"lax": http.SameSiteLaxMode, "strict": http.SameSiteStrictMode, "none": http.SameSiteNoneMode}[s.CookieSameSite]
	return coatcheck.Config{
		Store: c.store, Keys: c.Keys, IDSalt: s.IDSalt, Events: c.events, MaxSessions: s.MaxSessions,
		Cookie:   coatcheck.Cookie{Name: s.CookieName, Domain: s.CookieDomain, Path: s.CookiePath, SameSite: sameSite},
		Lifetime: coatcheck.Lifetime{Idle: time.Duration(s.IdleTimeout), Max: time.Duration(s.MaxLifetime), UntilBrowserCloses: s.CookieTransient},
		// To the library zero means the default. Here it means zero, or as good as.
		Rolling: coatcheck.Rolling{
			Off: !s.Rolling, Interval: max(time.Duration(s.RollingInterval), 1), Threshold: max(float64(s.RollingThreshold)/100, 1e-9),
		},
	}
}

// nothing is the data of the gateway's sessions: all that they hold is a login.
type nothing struct{}

func (c *Core) build(sessionConfig coatcheck.Config, loginConfig login.Config, options ...coatcheck.Option[nothing]) error {
	s := c.settings
	if cookie := sessionConfig.Cookie; cookie.SameSite == http.SameSiteNoneMode && cookie.Insecure {
		return s.Errorf("cookie-same-site", "none needs an https --public-url: browsers drop such a cookie unless it is Secure")
	}
	sessions, err := coatcheck.New(sessionConfig, options...)
	if err != nil {
		return s.Errorf("cookie-name", "check it, --cookie-domain and --cookie-path: %w", err)
	}
	c.Sessions = sessions.Manager
	if s.HasMCP() {
		bridge.Open(c.Sessions).Engine().ExpectClients()
	}
	c.Table = record.NewTable(c.store, (*seal.Ring)(c.Keys), s.IDSalt, clock.Clock{}, c.events)

	vaultConfig := vault.Config{
		Store: c.store, Keys: c.Keys, IDSalt: s.IDSalt, Namespace: s.CookieName, RefreshAttempts: s.RefreshAttempts, Events: c.events,
	}
	for name, p := range c.providers {
		if !s.Providers[name].OnlyVerifies() {
			vaultConfig.Providers = append(vaultConfig.Providers, p)
		}
	}
	c.Vault, err = vault.New(vaultConfig)
	if err != nil {
		return err
	}
	c.closers = append(c.closers, c.Vault.Close)
	c.Operator = &operate.Operator{Sessions: c.Sessions, Vault: c.Vault}
	if len(s.Adopt) == 0 && len(s.SignIns()) > 0 {
		c.Operator.SignIns = s.SignIns()
	}

	loginConfig.Sessions, loginConfig.Vault, loginConfig.Prefix = c.Sessions, c.Vault, s.Prefix
	loginConfig.Grace, loginConfig.RefreshAttempts = max(time.Duration(s.RefreshGrace), 1), s.RefreshAttempts
	loginConfig.LogoutAtProvider, loginConfig.SilentSignIn = s.LogoutAtProvider, s.SilentSignIn
	for _, name := range s.SignIns() {
		loginConfig.Providers = append(loginConfig.Providers, c.providers[name])
	}
	c.Flows, err = login.New(loginConfig)
	if err != nil {
		return fmt.Errorf("check --public-url, --prefix, the cookie and the providers: %w", err)
	}
	c.closers = append(c.closers, c.Flows.Close)
	return nil
}

// StoreName returns the store's URL, with no password.
func (c *Core) StoreName() string { return storeopen.Mask(c.settings.Store) }

func (c *Core) onClose(closer func() error) {
	c.closers = append(c.closers, func(context.Context) error { return closer() })
}

// Close waits, until ctx ends, for refreshed tokens to be stored, and then lets go of everything.
func (c *Core) Close(ctx context.Context) (err error) {
	for _, closer := range slices.Backward(c.closers) {
		err = errors.Join(err, closer(ctx))
	}
	c.closers = nil
	return err
}

// ready returns why the keys or the store cannot be used now, or nil.
func (c *Core) ready(ctx context.Context) error {
	if _, err := c.Keys.IDs(); err != nil {
		return record.Unavailable(err)
	}
	return c.Table.Ready(ctx)
}
