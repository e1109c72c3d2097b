// Package serve wires the libraries into the running binary, from its settings.
package serve

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net/http"
	"slices"
	"sync/atomic"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/operate"
	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/admission"
	"github.com/coatcheck/coatcheck/internal/connection"
	"github.com/coatcheck/coatcheck/internal/middleware"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/seal"
	"github.com/coatcheck/coatcheck/internal/signin"
	"github.com/coatcheck/coatcheck/internal/storeurl/storeopen"
	"github.com/coatcheck/coatcheck/secret"
	"github.com/coatcheck/coatcheck/store"
	"github.com/coatcheck/coatcheck/store/redisstore"
)

// A Core is the keys, the store and the libraries on top of them: what the
// server and the other commands share.
type Core struct {
	Sessions *middleware.Manager
	Vault    *connection.Vault
	Flows    *signin.Flows
	Gate     *admission.Gate
	Keys     *seal.Ring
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
	providers map[string]*oauth.Provider
	// redis is the store, if that is Redis.
	redis *redisstore.Store
	// closers run last to first.
	closers []func(context.Context) error
}

// Open returns the core for a command that works on an existing store.
func Open(ctx context.Context, s *config.Settings, logger *slog.Logger) (*Core, error) {
	return open(ctx, s, logger, false)
}

// Create is [Open] that makes the embedded store, and a try-out's key, if they are missing.
func Create(ctx context.Context, s *config.Settings, logger *slog.Logger) (*Core, error) {
	return open(ctx, s, logger, true)
}

func open(ctx context.Context, s *config.Settings, logger *slog.Logger, create bool) (*Core, error) {
	c := &Core{settings: s, logger: logger, unrevoked: new(atomic.Bool)}
	c.events = event.Multi(event.Log(logger), c.noteUnrevoked)
	err := c.openStorage(ctx, create)
	if err == nil {
		nobody := func(*admission.Account, bool) bool { return false }
		err = c.build(c.sessionConfig(), unvisitedURL(s), nobody)
	}
	if err != nil {
		return nil, errors.Join(err, c.Close(ctx))
	}
	return c, nil
}

// unvisitedURL is the address of a process that no browser comes to. It need only suit the cookie.
func unvisitedURL(s *config.Settings) string { return "https://" + cmp.Or(s.CookieDomain, "localhost") }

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
		if err := c.makeKeyIfNone(ctx); err != nil {
			return err
		}
		if err := markIfNew(c.settings); err != nil {
			return err
		}
	}
	if err := c.openKeys(ctx); err != nil {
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
	c.redis, _ = opened.(*redisstore.Store)
	c.onClose(opened.Close)
	if err := unmark(c.settings); err != nil {
		return err
	}
	return c.refuseOtherSalt(ctx)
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
