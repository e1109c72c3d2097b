// Package signin is the browser's side of OAuth: the routes under /auth, by which users sign in
// and out, see their devices, and connect other services. Package login is its public front,
// and lists the routes. Whether a user who has signed in is let in is for package admission to say.
package signin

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

	"github.com/coatcheck/coatcheck/internal/admission"
	"github.com/coatcheck/coatcheck/internal/clock"
	"github.com/coatcheck/coatcheck/internal/connection"
	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/middleware"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/pass"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/signin/onetime"
	"github.com/coatcheck/coatcheck/internal/web/origin"
	"github.com/coatcheck/coatcheck/internal/web/pages"
)

// Config sets up the flows. Package login documents most of it.
type Config struct {
	Sessions *middleware.Manager
	// Gate admits users. Its keeper must have the Providers, and is attached by [New].
	Gate      *admission.Gate
	Providers []*oauth.Provider
	Vault     *connection.Vault

	PublicURL, Prefix, SiteName    string
	LogoutAtProvider, SilentSignIn bool
	// ProvidersOnly makes a session that no provider has signed in a guest's.
	ProvidersOnly bool
	// PassRoutes are those for which users may make passes, which last for LongestPass at most.
	PassRoutes  []pass.Route
	LongestPass time.Duration
}

// An Account is who signed in.
type Account = admission.Account

// Flows serves the browser's side of OAuth. It is safe for concurrent use.
type Flows struct {
	config   Config
	sessions *middleware.Manager
	engine   *session.Engine
	// cookie has the session cookie's name and attributes.
	cookie http.Cookie
	// links are consent links, and codes are what those lead to.
	links, codes *onetime.Codes
	public       *url.URL
	clock        clock.Clock
	// signIns and services are the providers to sign in with, and to connect.
	signIns, services map[string]*oauth.Provider
	grants            *grant.Keeper
	// delegate is nil unless users also sign in for programs.
	delegate Delegate
	routes   *http.ServeMux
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
	f := &Flows{config: config, sessions: config.Sessions}
	for _, step := range [...]func() error{f.checkAddresses, f.indexProviders, f.joinSessions} {
		if err := step(); err != nil {
			return nil, fmt.Errorf("login: %w", err)
		}
	}
	f.routes = f.newRoutes()
	return f, nil
}

func (f *Flows) checkAddresses() error {
	c := &f.config
	public, err := url.Parse(strings.TrimSuffix(c.PublicURL, "/"))
	if err != nil || !origin.IsWeb(public) || public.RequestURI() != "/" {
		return errors.New("Config.PublicURL must be like https://app.example.com, with no path")
	}
	f.public = &url.URL{Scheme: public.Scheme, Host: public.Host}
	if !prefixPattern.MatchString(c.Prefix) || path.Clean(c.Prefix) != c.Prefix {
		return errors.New("Config.Prefix must be a path like /auth")
	}
	f.cookie, err = c.Sessions.Cookie()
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

// joinSessions comes last, since it cannot be undone.
func (f *Flows) joinSessions() error {
	f.engine, f.grants = f.sessions.Engine(), f.config.Gate.Grants
	f.clock = f.engine.Clock()
	f.links = onetime.New(f.engine.Table(), f.engine.Name(), "link", linkLifetime)
	f.codes = onetime.New(f.engine.Table(), f.engine.Name(), "code", linkLifetime)
	if err := f.grants.Attach(); err != nil {
		return err
	}
	f.sessions.OnSignOut(f.noteSignOut)
	if v := f.config.Vault; v != nil {
		f.grants.Revoker.Meet(v.Revoker())
		v.Revoker().Meet(f.grants.Revoker)
	}
	return nil
}

// Close waits for refreshes under way to be stored, until ctx ends.
func (f *Flows) Close(ctx context.Context) error { return f.grants.Close(ctx) }

// url returns the address of one of our routes.
func (f *Flows) url(route string) string { return f.public.String() + f.config.Prefix + route }

// always is for signing in and out, which must work whatever state the old session is in.
var always = middleware.Route{Optional: true, Passive: true}

func (f *Flows) newRoutes() *http.ServeMux {
	mux := http.NewServeMux()
	f.paths = map[string]bool{}
	handle := func(method, route string, how middleware.Route, h http.Handler) {
		beforeWildcard, _, _ := strings.Cut(route, "{")
		f.paths[beforeWildcard] = true
		h = f.sessions.RouteHandler(how, h)
		endsSessions := route == "/logout" || route == "/account"
		if method == http.MethodPost && endsSessions {
			h = urgently(h)
		}
		mux.Handle(method+" "+f.config.Prefix+route, h)
	}
	type h = http.HandlerFunc
	handle("GET", "/login", always, h(f.start))
	handle("GET", "/callback", always, h(f.callback))
	handle("POST", "/callback", middleware.Route{Optional: true, Passive: true, AllowCrossOrigin: true}, h(f.postedCallback))
	handle("GET", "/logout", always, h(f.confirmLogout))
	handle("POST", "/logout", always, h(f.logout))
	handle("GET", "/link/{id}", always, h(f.followLink))
	handle("GET", "/user", middleware.Route{Passive: true}, f.admitting(h(f.user)))
	handle("GET", "/account", middleware.Route{}, f.admitting(f.Require(h(f.account))))
	handle("POST", "/account", middleware.Route{}, f.accountForm(f.revoke))
	handle("GET", "/connect/{provider}", middleware.Route{}, f.connectRoute(f.admitting(f.Require(h(f.connect)))))
	handle("POST", "/connect/{provider}", middleware.Route{}, f.connectRoute(f.accountForm(f.storeOwnKey)))
	handle("POST", "/disconnect/{provider}", middleware.Route{}, f.forService(f.accountForm(f.disconnect)))
	handle("GET", "/disconnect/{provider}", always, h(f.toAccount))
	handle("POST", "/backchannel-logout", always, h(f.backchannelLogout))
	if f.config.PassRoutes != nil {
		handle("GET", "/passes", middleware.Route{}, f.admitting(f.Require(h(f.showPassForm))))
		handle("POST", "/passes", middleware.Route{}, f.accountForm(f.beginPass))
	}
	return mux
}

// Handler serves the routes under the prefix. For any other request it loads
// the session as [middleware.Manager.Handler] does, refreshes its token if that
// is due, applies Allow, and calls next.
func (f *Flows) Handler(next http.Handler) http.Handler {
	app := f.sessions.Handler(f.admitting(next))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		f.grants.Revoker.Wake()
		if f.Serves(r.URL.Path) {
			f.ServeHTTP(w, r)
		} else {
			app.ServeHTTP(w, r)
		}
	})
}

// Serves reports whether p is one of our routes. The app keeps the rest of the prefix.
func (f *Flows) Serves(p string) bool {
	route, ok := strings.CutPrefix(p, f.config.Prefix)
	directory, _ := path.Split(route)
	isOurs := f.paths[route] || f.paths[directory]
	return ok && isOurs
}

// ServeHTTP serves a request for one of our routes.
func (f *Flows) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	f.routes.ServeHTTP(pages.OfSite(w, f.config.SiteName), r)
}
