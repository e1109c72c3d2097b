// Package connection keeps users' connections: each is a grant at one provider, in a record of
// its own, which outlives their sessions. Package grant does the refreshing, and package vault is the public front.
package connection

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/clock"
	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/seal"
	"github.com/coatcheck/coatcheck/secret"
	"github.com/coatcheck/coatcheck/store"
)

// Package vault documents these.
var (
	ErrNotConnected    = errors.New("vault: the user has no connection to this provider")
	ErrNeedsConsent    = errors.New("vault: the user must connect to this provider again")
	ErrUnknownProvider = errors.New("vault: no such provider is configured")
	ErrInvalid         = errors.New("vault: invalid input")
	ErrUnavailable     = record.ErrUnavailable
)

// Config is package vault's, which documents it, with the keys' ring and a clock.
type Config struct {
	Store           store.Store
	Ring            *seal.Ring
	Clock           clock.Clock
	IDSalt          secret.String
	Namespace       string
	Providers       []*oauth.Provider
	RefreshAttempts int
	Events          event.Handler
}

// A Vault keeps connections. It is safe for concurrent use.
type Vault struct {
	table     *record.Table
	clock     clock.Clock
	salt      secret.String
	prefix    string
	providers map[string]*oauth.Provider
	listed    []*oauth.Provider
	refresher *grant.Refresher
	revoker   *grant.Revoker
	// rescheduled wakes keep-alive.
	rescheduled chan struct{}
	events      event.Handler
	// label is set by [Vault.Account].
	label string
}

// New returns a vault. It calls neither the store nor a provider.
func New(config Config) (*Vault, error) {
	if config.Store == nil || config.Ring == nil {
		return nil, errors.New("vault: Config needs a Store and Keys")
	}
	namespace := cmp.Or(config.Namespace, "session")
	if len(namespace) > 64 || strings.ContainsFunc(namespace, func(r rune) bool { return r <= ' ' || r > '~' || r == ':' }) {
		return nil, errors.New("vault: Config.Namespace must be at most 64 printable ASCII characters, with no space or colon")
	}
	providers, err := grant.ByName(config.Providers)
	if err != nil {
		return nil, fmt.Errorf("vault: Config.Providers: %w", err)
	}
	now := config.Clock
	v := &Vault{
		clock:       now,
		table:       record.NewTable(config.Store, config.Ring, config.IDSalt, now, config.Events),
		salt:        config.IDSalt,
		prefix:      namespace + grant.ConnectionInfix,
		providers:   providers,
		listed:      slices.Clone(config.Providers),
		refresher:   grant.NewRefresher(config.RefreshAttempts, now, config.Events),
		events:      config.Events,
		rescheduled: make(chan struct{}, 1),
	}
	v.revoker = grant.NewRevoker(v.table, namespace, providers, config.Events)
	return v, nil
}

// Close waits for refreshes under way to be stored, until ctx ends.
func (v *Vault) Close(ctx context.Context) error {
	defer v.revoker.Close(ctx)
	return v.refresher.Close(ctx)
}

// Revoker returns what revokes the tokens of connections that have ended.
func (v *Vault) Revoker() *grant.Revoker { return v.revoker }

// Providers returns the configured providers, in the order that they were given.
func (v *Vault) Providers() []*oauth.Provider { return v.listed }

// Provider returns the provider of that name, or nil.
func (v *Vault) Provider(name string) *oauth.Provider { return v.providers[name] }

// Format prints no secret.
func (v *Vault) Format(f fmt.State, _ rune) { fmt.Fprint(f, "vault") }
