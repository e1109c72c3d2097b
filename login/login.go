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
	"net/url"
	"path"
	"regexp"
	"strings"
	"sync"
	"time"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/internal/bridge"
	"github.com/coatcheck/coatcheck/internal/clock"
	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/hidden"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/signin/onetime"
	"github.com/coatcheck/coatcheck/internal/web/origin"
	"github.com/coatcheck/coatcheck/provider"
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

// An Account is who signed in, as the provider last described them.
type Account struct {
	// Provider is the provider's configured name.
	Provider string
	provider.Identity
}

// Everyone is a [Config.Allow] that lets in every account. At a provider where
// anyone can register, such as Google or GitHub, that is the whole world.
func Everyone(Account) bool { return true }

// Flows serves the browser's side of OAuth. It is safe for concurrent use.
type Flows struct {
	hiddenPart

	config   Config
	sessions *coatcheck.Manager
	requests bridge.Requests
	engine   *session.Engine
	// cookie has the session cookie's name and attributes.
	cookie http.Cookie
	// links are consent links, and codes are what those lead to.
	links, codes *onetime.Codes
	public       *url.URL
	clock        clock.Clock
	// signIns and services are the providers to sign in with, and to connect.
	signIns, services map[string]*provider.Provider
	refresher         *grant.Refresher
	routes            *http.ServeMux
	// paths holds the routes' paths, less the prefix and any final wildcard.
	paths map[string]bool
	// warned holds what we have warned of, for each provider.
	warned sync.Map
	// oneGrantEach holds the providers that we have seen give one browser's sign-ins one grant.
	oneGrantEach sync.Map
}

var prefixPattern = regexp.MustCompile(`^(/[\w.~-]+)+$`)

// New returns the flows. It calls neither the store nor a provider.
func New(config Config) (*Flows, error) {
	config.Prefix = strings.TrimSuffix(cmp.Or(config.Prefix, "/auth"), "/")
	config.Grace = cmp.Or(config.Grace, time.Hour)
	f := &Flows{config: config, sessions: config.Sessions}
	for _, step := range [...]func() error{f.checkAddresses, f.indexProviders, f.checkAllow, f.joinSessions} {
		if err := step(); err != nil {
			return nil, fmt.Errorf("login: %w", err)
		}
	}
	f.routes = f.newRoutes()
	return f, nil
}

func (f *Flows) checkAddresses() error {
	c := &f.config
	if c.Sessions == nil {
		return errors.New("Config.Sessions is nil")
	}
	public, err := url.Parse(strings.TrimSuffix(c.PublicURL, "/"))
	if err != nil || !origin.IsWeb(public) || public.RequestURI() != "/" {
		return errors.New("Config.PublicURL must be like https://app.example.com, with no path")
	}
	f.public = &url.URL{Scheme: public.Scheme, Host: public.Host}
	if !prefixPattern.MatchString(c.Prefix) || path.Clean(c.Prefix) != c.Prefix {
		return errors.New("Config.Prefix must be a path like /auth")
	}
	f.cookie, err = bridge.Open(c.Sessions).Cookie()
	if err != nil {
		return err
	}
	underPath := strings.HasPrefix(c.Prefix+"/", strings.TrimSuffix(f.cookie.Path, "/")+"/")
	underDomain := f.cookie.Domain == "" || origin.Under(f.public.Hostname(), f.cookie.Domain)
	if !underPath || !underDomain {
		return fmt.Errorf("browsers would not send the cookie to %s: fix its domain or path", f.url(""))
	}
	return nil
}

func (f *Flows) indexProviders() (err error) {
	c := &f.config
	f.signIns, err = grant.ByName(c.Providers)
	if err != nil {
		return fmt.Errorf("Config.Providers: %w", err)
	}
	for _, p := range c.Providers {
		if !p.CanSignIn() {
			return fmt.Errorf("provider %s cannot say who a user is: give it an issuer or a profile URL", p.Name())
		}
	}
	if c.Vault != nil {
		f.services, _ = grant.ByName(c.Vault.Providers()) // the vault has checked them
	}
	return nil
}

func (f *Flows) checkAllow() error {
	if f.config.Allow == nil && len(f.config.Providers) > 0 {
		return errors.New("Config.Allow is nil: give it a function that says who may come in, or write Allow: login.Everyone")
	}
	return nil
}

// joinSessions comes last, since it cannot be undone.
func (f *Flows) joinSessions() error {
	f.requests = bridge.Open(f.sessions)
	f.engine = f.requests.Engine()
	f.clock = f.engine.Clock()
	f.links, f.codes = f.engine.Codes("link", linkLifetime), f.engine.Codes("code", linkLifetime)
	f.refresher = grant.NewRefresher(f.config.RefreshAttempts, f.clock, f.engine.Emit)
	if err := f.engine.HoldGrants(session.GrantHooks{Ended: f.revokeEnded, Prolonging: f.prolongSID, MayBeOne: mayBeOneGrant}); err != nil {
		return err
	}
	f.requests.OnSignOut(f.noteSignOut)
	return nil
}

// Close waits for refreshes under way to be stored, until ctx ends. Call it
// once the server has shut down.
func (f *Flows) Close(ctx context.Context) error { return f.refresher.Close(ctx) }

// url returns the address of one of our routes.
func (f *Flows) url(route string) string { return f.public.String() + f.config.Prefix + route }

func (f *Flows) newRoutes() *http.ServeMux {
	mux := http.NewServeMux()
	f.paths = map[string]bool{}
	handle := func(method, route string, how coatcheck.Route, h http.Handler) {
		beforeWildcard, _, _ := strings.Cut(route, "{")
		f.paths[beforeWildcard] = true
		h = f.sessions.RouteHandler(how, h)
		if method == http.MethodPost && (route == "/logout" || route == "/account") {
			h = urgently(h)
		}
		mux.Handle(method+" "+f.config.Prefix+route, h)
	}
	type h = http.HandlerFunc
	// Signing in and out must work whatever state the old session is in.
	always := coatcheck.Route{Optional: true, Passive: true}
	handle("GET", "/login", always, h(f.start))
	handle("GET", "/callback", always, h(f.callback))
	handle("POST", "/callback", coatcheck.Route{Optional: true, Passive: true, AllowCrossOrigin: true}, h(f.postedCallback))
	handle("GET", "/logout", always, h(f.confirmLogout))
	handle("POST", "/logout", always, h(f.logout))
	handle("GET", "/link/{id}", always, h(f.followLink))
	handle("GET", "/user", coatcheck.Route{Passive: true}, f.fresh(h(f.user)))
	handle("GET", "/account", coatcheck.Route{}, f.fresh(f.Require(h(f.account))))
	handle("POST", "/account", coatcheck.Route{}, f.fresh(f.Require(h(f.revokeDevice))))
	handle("GET", "/connect/{provider}", coatcheck.Route{}, f.fresh(f.Require(h(f.connect))))
	handle("POST", "/disconnect/{provider}", coatcheck.Route{}, f.fresh(f.Require(h(f.disconnect))))
	handle("GET", "/disconnect/{provider}", always, h(f.toAccount))
	handle("POST", "/backchannel-logout", always, h(f.backchannelLogout))
	return mux
}

// Handler serves the routes under the prefix. For any other request it loads
// the session as [coatcheck.Manager.Handler] does, refreshes its token if that
// is due, applies Allow, and calls next.
func (f *Flows) Handler(next http.Handler) http.Handler {
	app := f.sessions.Handler(f.fresh(next))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if f.serves(r.URL.Path) {
			f.routes.ServeHTTP(w, r)
		} else {
			app.ServeHTTP(w, r)
		}
	})
}

// serves reports whether p is one of our routes. The app keeps the rest of the prefix.
func (f *Flows) serves(p string) bool {
	route, ok := strings.CutPrefix(p, f.config.Prefix)
	directory, _ := path.Split(route)
	return ok && (f.paths[route] || f.paths[directory])
}

// hiddenPart is embedded under this name so that it is not an exported field.
type hiddenPart = hidden.Part[bridge.Login]

// gateway returns the gateway that f is under, or nil.
func (f *Flows) gateway() *bridge.Gateway { return hidden.Of(f).Gateway }
