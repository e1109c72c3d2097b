// Package login signs users in with OAuth 2.0 or OpenID Connect, keeps the
// tokens of their sessions fresh, and lets them connect other services.
//
// Call [New] with your sessions and providers, and wrap your routes in
// [Flows.Handler] instead of the sessions' own. Put [Flows.Require] in front
// of what needs a user. Register PUBLIC_URL/auth/callback at each provider.
//
// A user's id is "provider:subject". The tokens of a sign-in live inside the
// session's record, and end with it. If the provider says that they are dead,
// the session ends; if the provider is down, it does not.
//
// The handler serves these routes under its prefix:
//
//	GET  /login?rd=PATH         start a sign-in; provider=NAME picks one of several,
//	                            and prompt=select_account offers another account;
//	                            max_age=SECONDS demands a recent authentication
//	GET  /callback              where providers send the browser back; or POST
//	GET  /logout                ask before signing out
//	POST /logout                sign out; with everywhere=1, on all devices
//	GET  /user                  who is signed in, as JSON
//	GET  /account               the user's devices and connections
//	GET  /connect/{provider}    connect a service, into Config.Vault; scope= asks for more
//	POST /disconnect/{provider} remove that connection
//	POST /backchannel-logout    OpenID Connect Back-Channel Logout
package login

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/internal/admission"
	"github.com/coatcheck/coatcheck/internal/connection"
	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/middleware"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/signin"
	"github.com/coatcheck/coatcheck/provider"
	"github.com/coatcheck/coatcheck/secret"
	"github.com/coatcheck/coatcheck/vault"
)

// Config sets up the flows. Sessions and PublicURL are required, and so is
// Allow if there are Providers.
type Config struct {
	// Sessions are stored sessions with no backup cookie. Their events handler
	// gets this package's events too.
	Sessions *coatcheck.Manager
	// PublicURL is the origin at which browsers reach the handler.
	PublicURL string
	// Prefix is where the routes are. The default is "/auth".
	Prefix string
	// SiteName, if set, is what the pages call the site.
	SiteName string

	// Providers are those that users sign in with.
	Providers []*provider.Provider
	// Allow is asked at sign-in and on every request, and false is a 403.
	// To let in every account that the providers know, set it to [Everyone].
	Allow func(Account) bool
	// Vault keeps the connections to its providers. It may be nil.
	Vault *vault.Vault

	// Grace is how long requests carry on while a provider fails to refresh
	// their token, when [Flows.Token] fails too, or to renew their claims. The default is an hour, and
	// a negative value means not at all.
	Grace time.Duration
	// ClaimsInterval is how old a user's address and groups may be before a request
	// renews them at the provider, however long its token lasts. The default is an hour.
	ClaimsInterval time.Duration
	// RefreshAttempts is how often one request may ask a failing provider. The default is once.
	RefreshAttempts int
	// LogoutAtProvider sends the browser on to the provider's own logout page.
	// Register PUBLIC_URL/auth/logout there as the address to return to.
	LogoutAtProvider bool
	// SilentSignIn lets a provider that remembers a browser sign it straight
	// back in after a sign-out or a revocation. By default the user must
	// authenticate again.
	SilentSignIn bool
}

// Everyone is a [Config.Allow] that lets in every account. At a provider where
// anyone can register, such as Google or GitHub, that is the whole world.
func Everyone(Account) bool { return true }

// An Account is who signed in, as the provider last described them.
type Account struct {
	// Provider is the provider's configured name.
	Provider string
	provider.Identity
}

func accountOf(a admission.Account) Account {
	return Account{a.Provider, provider.Identity(a.Identity)}
}

// Flows serves the browser's side of OAuth. It is safe for concurrent use.
type Flows signin.Flows

func (f *Flows) inner() *signin.Flows { return (*signin.Flows)(f) }

// New returns the flows. It calls neither the store nor a provider.
func New(config Config) (*Flows, error) {
	if config.Sessions == nil {
		return nil, errors.New("login: Config.Sessions is nil")
	}
	if config.Allow == nil && len(config.Providers) > 0 {
		return nil, errors.New("login: Config.Allow is nil: give it a function that says who may come in, or write Allow: login.Everyone")
	}
	sessions := (*middleware.Manager)(config.Sessions)
	var providers []*oauth.Provider
	for _, p := range config.Providers {
		providers = append(providers, (*oauth.Provider)(p))
	}
	grants, err := grant.NewKeeper(sessions.Engine(), providers, config.RefreshAttempts)
	if err != nil {
		return nil, fmt.Errorf("login: Config.Providers: %w", err)
	}
	gate := admission.New(admission.Config{
		Engine: sessions.Engine(), Grants: grants, Grace: cmp.Or(config.Grace, time.Hour), ClaimsInterval: config.ClaimsInterval,
		Allow: func(a *admission.Account, _ bool) bool { return config.Allow == nil || config.Allow(accountOf(*a)) },
	})
	flows, err := signin.New(signin.Config{
		Sessions: sessions, Gate: gate, Providers: providers, Vault: (*connection.Vault)(config.Vault),
		PublicURL: config.PublicURL, Prefix: config.Prefix, LogoutAtProvider: config.LogoutAtProvider, SilentSignIn: config.SilentSignIn,
		SiteName: config.SiteName,
	})
	return (*Flows)(flows), err
}

// Format prints no secret.
func (f *Flows) Format(s fmt.State, _ rune) { fmt.Fprint(s, "login flows") }

// Handler serves the routes under the prefix. For any other request it loads
// the session as [coatcheck.Manager.Handler] does, refreshes its token if that
// is due, applies Allow, and calls next.
func (f *Flows) Handler(next http.Handler) http.Handler { return f.inner().Handler(next) }

// Require lets only signed-in users through to next. A guest's page load is
// sent to sign in and then back, and anything else gets 401. Use it inside
// [Flows.Handler]. A page that sets no Cache-Control gets no-store.
func (f *Flows) Require(next http.Handler) http.Handler { return f.inner().Require(next) }

// LoginURL returns the address that signs a user in, and then sends them to
// returnTo: a path, or a URL on our origin, on a trusted one or under the
// cookie's domain. One of over 3,000 bytes keeps only its path.
func (f *Flows) LoginURL(returnTo string) string { return f.inner().LoginURL(returnTo) }

// FreshLoginURL is [Flows.LoginURL] for a user who must have proved who they
// are to their provider within maxAge. If they have not, the provider asks
// again; zero or less always asks. The sign-in gets 403 if the provider does
// not say when they did.
func (f *Flows) FreshLoginURL(returnTo string, maxAge time.Duration) string {
	return f.inner().FreshLoginURL(returnTo, max(maxAge, 0))
}

// Account returns who signed in. It reports false for a guest, and for a user
// whom the app signed in by itself.
func (f *Flows) Account(ctx context.Context) (Account, bool) {
	a, ok := f.inner().Account(ctx)
	return accountOf(a), ok
}

// Token returns the valid access token of the request's sign-in, and the last
// ID token that was checked, but no refresh token. Pass an error to
// [coatcheck.Manager.Error].
func (f *Flows) Token(ctx context.Context) (provider.Token, error) {
	t, err := f.inner().Token(ctx)
	return provider.Token(t), err
}

// IDToken returns the request's ID token, which has not expired. It refreshes
// that in time, even if the access token lasts longer. It is empty if the
// provider does not speak OpenID Connect.
//
// Some providers send no ID token with a refresh. Once theirs has expired the
// error is [coatcheck.ErrEnded], and the user must sign in again.
func (f *Flows) IDToken(ctx context.Context) (secret.String, error) { return f.inner().IDToken(ctx) }

// AuthTime returns when the request's user last proved who they are to their
// provider. It is zero if there is no such user, or the provider did not say.
//
// Before a sensitive act, send a user whose AuthTime is too old to
// [Flows.FreshLoginURL].
func (f *Flows) AuthTime(ctx context.Context) time.Time { return f.inner().AuthTime(ctx) }

// Close waits for refreshes under way to be stored, until ctx ends. Call it
// once the server has shut down.
func (f *Flows) Close(ctx context.Context) error { return f.inner().Close(ctx) }

// Adopt returns the Login of a [coatcheck.Adopted] session: who the user is,
// and any tokens that the old system had for them. From then on the old system
// must not refresh those tokens.
func Adopt(account Account, token provider.Token) secret.String {
	return signin.Adopt(signin.Account{Provider: account.Provider, Identity: oauth.Identity(account.Identity)}, oauth.Token(token))
}
