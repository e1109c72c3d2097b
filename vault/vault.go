// Package vault keeps users' OAuth tokens for other services, and hands out
// access tokens that work.
//
// A connection is one user's grant at one provider. Package login makes them
// in the browser, or [Vault.Put] stores tokens that you got elsewhere. Then
// call the service with [Vault.Client], or take a token from [Vault.Token].
//
// However many goroutines and replicas find a token expired, the provider gets
// one call, and its answer is stored even if the caller has gone away. Refresh
// tokens go in and never come out. A connection lasts 100 days from its last use.
//
// Call [Vault.Close] before the program exits, or a token that was just rotated
// can be lost.
package vault

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/connection"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/seal"
	"github.com/coatcheck/coatcheck/keyring"
	"github.com/coatcheck/coatcheck/provider"
	"github.com/coatcheck/coatcheck/secret"
	"github.com/coatcheck/coatcheck/store"
)

var (
	// ErrNotConnected means that the user has no connection to the provider.
	ErrNotConnected = connection.ErrNotConnected
	// ErrNeedsConsent means that the grant is dead, and the user must connect again.
	ErrNeedsConsent = connection.ErrNeedsConsent
	// ErrUnknownProvider means that no provider of that name is configured.
	ErrUnknownProvider = connection.ErrUnknownProvider
	// ErrInvalid means that a user's id, a label or a grant cannot be stored, or that the user has too many accounts.
	ErrInvalid = connection.ErrInvalid
	// ErrUnavailable means that the store or the provider failed. Nothing is
	// lost: try later. It is the same error as coatcheck.ErrUnavailable.
	ErrUnavailable = connection.ErrUnavailable
)

// Config sets up a vault. Store and Keys are required.
type Config struct {
	Store store.Store
	Keys  *keyring.Keyring
	// IDSalt is as in coatcheck.Config. If it changes, every connection is lost.
	IDSalt secret.String
	// Namespace starts the names of records, so that apps can share a store.
	// The default is "session". The gateway uses its cookie's name.
	Namespace string
	Providers []*provider.Provider
	// RefreshAttempts is how often one call may ask a failing provider. The default is once.
	RefreshAttempts int
	Events          event.Handler
}

// A Vault keeps connections. It is safe for concurrent use.
type Vault connection.Vault

func (v *Vault) inner() *connection.Vault { return (*connection.Vault)(v) }

// New returns a vault. It calls neither the store nor a provider.
func New(config Config) (*Vault, error) {
	inner := connection.Config{
		Store: config.Store, Ring: (*seal.Ring)(config.Keys), IDSalt: config.IDSalt, Namespace: config.Namespace,
		RefreshAttempts: config.RefreshAttempts, Events: config.Events,
	}
	for _, p := range config.Providers {
		inner.Providers = append(inner.Providers, (*oauth.Provider)(p))
	}
	v, err := connection.New(inner)
	return (*Vault)(v), err
}

// Account returns the vault for another of each user's accounts at a provider, such as "work":
//
//	g, err := tokens.Account("work").Token(ctx, user, "github")
//
// A label is 1 to 64 characters, in any letter case, and "" is the usual account.
// The result shares everything with v, and needs no Close of its own.
func (v *Vault) Account(label string) *Vault { return (*Vault)(v.inner().Account(label)) }

// A Grant is a user's tokens from a provider, and the account that they are for.
// It needs an access token or a refresh token. With a refresh token and no
// expiry, the access token is taken to last an hour.
type Grant struct {
	Token   provider.Token
	Account provider.Identity
}

func grantOf(g connection.Grant) Grant {
	return Grant{provider.Token(g.Token), provider.Identity(g.Account)}
}

func (g Grant) inner() connection.Grant {
	return connection.Grant{Token: oauth.Token(g.Token), Account: oauth.Identity(g.Account)}
}

// Token returns a user's grant with an access token that has not expired,
// refreshing it if that is due. The result has no refresh token. Ask again for
// each use: it costs one read, and a disconnect then counts at once.
func (v *Vault) Token(ctx context.Context, user, providerName string) (Grant, error) {
	g, err := v.inner().Token(ctx, user, providerName)
	return grantOf(g), err
}

// Refresh is [Vault.Token] for a caller whose access token an API has refused.
// It refreshes only if rejected is still the stored one, so a hundred callers
// who report one token cause one refresh.
func (v *Vault) Refresh(ctx context.Context, user, providerName string, rejected secret.String) (Grant, error) {
	g, err := v.inner().Refresh(ctx, user, providerName, rejected)
	return grantOf(g), err
}

// Put stores a connection, in place of any other to that provider. If g has no
// refresh token and is for the same account, the stored one stays: many
// providers send it only at the first consent.
func (v *Vault) Put(ctx context.Context, user, providerName string, g Grant) error {
	return v.inner().Put(ctx, user, providerName, g.inner())
}

// Merge changes a connection atomically, even during a refresh. The grant that
// change gets has no refresh token; if it sets one, that replaces the stored
// one. A new token does not inherit the old one's expiry. Change may run more than once.
func (v *Vault) Merge(ctx context.Context, user, providerName string, change func(*Grant)) error {
	return v.inner().Merge(ctx, user, providerName, func(stored *connection.Grant) {
		g := grantOf(*stored)
		change(&g)
		*stored = g.inner()
	})
}

// Import stores a connection from another system, to be kept until expires, or
// for 100 days if that is zero. It replaces only an older import that nothing
// has changed or refreshed since, and reports whether it wrote. It writes nothing
// for a user whom an operator has erased.
func (v *Vault) Import(ctx context.Context, user, providerName string, g Grant, expires time.Time) (stored bool, err error) {
	stored, err = v.inner().Import(ctx, user, providerName, g.inner(), expires)
	if errors.Is(err, connection.ErrErased) {
		return false, nil
	}
	return stored, err
}

// Delete removes a connection, and asks the provider to revoke it. A refresh
// under way does not bring it back. One whose provider is no longer configured,
// or whose key is missing, is only removed.
func (v *Vault) Delete(ctx context.Context, user, providerName string) error {
	return v.inner().Delete(ctx, user, providerName)
}

// KeepAlive refreshes idle connections before their providers let them lapse,
// until ctx ends. Run it in a goroutine on any number of replicas: one of
// them scans the store every interval, or sooner for a connection that needs it.
//
// A connection is refreshed when half of its refresh token's life has passed,
// as the provider states it or its preset knows it; if neither does, each week.
// An interval of zero means a day. This does not
// count as use, so a connection that nobody wants still ends after 100 days.
func (v *Vault) KeepAlive(ctx context.Context, interval time.Duration) {
	v.inner().KeepAlive(ctx, interval)
}

// Close waits for refreshes under way to be stored, until ctx ends. After it,
// a token that is due is unavailable.
func (v *Vault) Close(ctx context.Context) error { return v.inner().Close(ctx) }

// Providers returns the configured providers, in the order of their names.
func (v *Vault) Providers() []*provider.Provider {
	byName := func(a, b *oauth.Provider) int { return strings.Compare(a.Name(), b.Name()) }
	var list []*provider.Provider
	for _, p := range slices.SortedFunc(slices.Values(v.inner().Providers()), byName) {
		list = append(list, (*provider.Provider)(p))
	}
	return list
}

// Format prints no secret.
func (v *Vault) Format(f fmt.State, verb rune) { v.inner().Format(f, verb) }
