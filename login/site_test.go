package login_test

import (
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/testing/faultstore"
	"github.com/coatcheck/coatcheck/internal/testing/testbrowser"
	"github.com/coatcheck/coatcheck/keyring"
	"github.com/coatcheck/coatcheck/login"
	"github.com/coatcheck/coatcheck/provider"
	"github.com/coatcheck/coatcheck/provider/providertest"
	"github.com/coatcheck/coatcheck/store/memstore"
	"github.com/coatcheck/coatcheck/vault"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	publicURL = "https://app.example.com"
	idSalt    = "a salt for user ids"
	tokenLife = 10 * time.Minute
	testKey   = "aaaaaaaabbbbbbbbccccccccddddddddeeeeeeeeffffffff0000000011111111"
)

type (
	browser  = testbrowser.Browser
	response = *httptest.ResponseRecorder
)

var newBrowser = testbrowser.New

// A setup adjusts a world. Its zero value has one provider, named "idp".
type setup struct {
	provider providertest.Options
	cookie   coatcheck.Cookie
	origins  []string // the trusted ones
	login    login.Config
	// preset and params adjust the sign-in provider's settings.
	preset, servicePreset string
	params                map[string]string
	second                bool // another provider, named "other"
}

// A world is what replicas share.
type world struct {
	setup
	t         *testing.T
	idp       *providertest.Server
	other     *providertest.Server
	store     *faultstore.Store
	eventLock sync.Mutex
	events    []event.Event
}

// A replica serves /token, which needs and shows the access token, and pages
// that need only a user.
type replica struct {
	http.Handler
	*world
	own      *faultstore.Store // this replica's way to the store
	sessions *coatcheck.Manager
	flows    *login.Flows
	vault    *vault.Vault
}

// run calls test with a replica, under a fake clock.
func run(t *testing.T, s setup, test func(*testing.T, *replica)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		s.provider.InMemory, s.provider.TokenLifetime = true, tokenLife
		w := &world{setup: s, t: t, store: faultstore.Wrap(memstore.New()), idp: providertest.New(s.provider)}
		t.Cleanup(w.idp.Close)
		if s.second {
			w.other = providertest.New(s.provider)
			t.Cleanup(w.other.Close)
		}
		test(t, w.newReplica())
	})
}

func must[T any](value T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return value
	}
}

func (w *world) newReplica() *replica {
	t := w.t
	r := &replica{world: w, own: faultstore.Wrap(w.store)}
	keys := must(keyring.Parse(testKey))(t)
	r.sessions = must(coatcheck.New[struct{}](coatcheck.Config{Store: r.own, Keys: keys, IDSalt: idSalt, Cookie: w.cookie, TrustedOrigins: w.origins, Events: w.note}))(t).Manager
	config := w.login
	if config.Allow == nil {
		config.Allow = login.Everyone
	}
	config.Sessions, config.PublicURL = r.sessions, publicURL
	idp := w.idp.Config("idp")
	idp.Preset, idp.AuthParams = w.preset, w.params
	config.Providers = []*provider.Provider{must(provider.New(idp))(t)}
	if w.second {
		config.Providers = append(config.Providers, must(provider.New(w.other.Config("other")))(t))
	}
	connected := w.idp.Config("service")
	connected.Preset = w.servicePreset
	connected.OptionalScopes = []string{"files", "calendar"}
	connected.Extra = []string{"realmId"}
	service := must(provider.New(connected))(t)
	r.vault = must(vault.New(vault.Config{Store: r.own, Keys: keys, IDSalt: idSalt, Providers: []*provider.Provider{service}}))(t)
	config.Vault = r.vault
	r.flows = must(login.New(config))(t)
	t.Cleanup(func() { r.stop(time.Minute) })

	r.Handler = r.flows.Handler(r.flows.Require(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		if req.URL.Path != "/token" {
			_, _ = io.WriteString(w, r.sessions.User(req.Context()))
		} else if token, err := r.flows.Token(req.Context()); err != nil {
			r.sessions.Error(w, req, err)
		} else {
			_, _ = io.WriteString(w, token.Access.Reveal()+token.Refresh.Reveal())
		}
	})))
	return r
}

// handle runs do in a handler, for b's session, and returns its error.
func (r *replica) handle(b *browser, do func(context.Context) error) (err error) {
	b.Send(r.flows.Handler(http.HandlerFunc(func(_ http.ResponseWriter, req *http.Request) {
		err = do(req.Context())
	})), b.Request(r.t.Context(), http.MethodGet, "/"))
	return err
}

func (r *replica) stop(patience time.Duration) {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	_ = r.flows.Close(ctx)
	_ = r.vault.Close(ctx)
}

// kill cuts the replica off, as a crash would.
func (r *replica) kill() {
	r.own.Set(faultstore.Down)
	r.stop(0)
}

func (w *world) note(_ context.Context, e event.Event) {
	w.eventLock.Lock()
	defer w.eventLock.Unlock()
	w.events = append(w.events, e)
}

// reasons returns those of the events of one kind, joined by spaces.
func (w *world) reasons(kind event.Kind) string {
	w.eventLock.Lock()
	defer w.eventLock.Unlock()
	var found []string
	for _, e := range w.events {
		if e.Kind == kind {
			found = append(found, e.Reason)
		}
	}
	return strings.Join(found, " ")
}

// call is a script's request, and open is a page load.
func (r *replica) call(b *browser, target string) response {
	return b.Send(r, b.Request(r.t.Context(), http.MethodGet, target))
}

func (r *replica) open(b *browser, target string) response {
	req := b.Request(r.t.Context(), http.MethodGet, target)
	req.Header.Set("Accept", "text/html")
	return b.Send(r, req)
}

func (r *replica) post(b *browser, target string, form url.Values) response {
	req := b.Request(r.t.Context(), http.MethodPost, target)
	req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	req.Body = io.NopCloser(strings.NewReader(form.Encode()))
	return b.Send(r, req)
}

// approve follows our redirect to a provider, and returns the callback's address.
func (w *world) approve(at *providertest.Server, departure response) string {
	w.t.Helper()
	wantEqual(w.t, "status of the departure", departure.Code, http.StatusFound)
	req := must(http.NewRequestWithContext(w.t.Context(), http.MethodGet, departure.Header().Get("Location"), nil))(w.t)
	resp := must(at.Client().Transport.RoundTrip(req))(w.t)
	defer resp.Body.Close()
	return resp.Header.Get("Location")
}

// begin starts a sign-in, and returns the callback's address.
func (r *replica) begin(b *browser, returnTo string) string {
	r.t.Helper()
	return r.approve(r.idp, r.open(b, "/auth/login?provider=idp&rd="+url.QueryEscape(returnTo)))
}

func (r *replica) signedIn() *browser {
	r.t.Helper()
	b := newBrowser()
	wantEqual(r.t, "status of the callback", r.open(b, r.begin(b, "")).Code, http.StatusFound)
	return b
}

// token returns the session's access token, which the provider must accept.
func (r *replica) token(b *browser) string {
	r.t.Helper()
	got := r.call(b, "/token")
	wantEqual(r.t, "status", got.Code, http.StatusOK)
	_, active := r.idp.Active(got.Body.String())
	wantEqual(r.t, "the provider accepts the token", active, true)
	return got.Body.String()
}

func (r *replica) wantStatus(b *browser, target string, want int) response {
	r.t.Helper()
	got := r.call(b, target)
	wantEqual(r.t, "status of "+target, got.Code, want)
	return got
}

// intercept handles the provider's requests for one path.
func (w *world) intercept(path string, f func(http.ResponseWriter, *http.Request, http.Handler)) {
	w.idp.Intercept(func(rw http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.URL.Path == path {
			f(rw, r, next)
		} else {
			next.ServeHTTP(rw, r)
		}
	})
}

func wantEqual[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}
