package connection

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/seal"
	"github.com/coatcheck/coatcheck/internal/testing/faultstore"
	"github.com/coatcheck/coatcheck/keyring"
	"github.com/coatcheck/coatcheck/provider/providertest"
	"github.com/coatcheck/coatcheck/secret"
	"github.com/coatcheck/coatcheck/store/memstore"
)

const day = 24 * time.Hour

// A world is two replicas, their store, and a provider named acme that revokes
// a grant whose refresh token is used twice. Its time is fake.
type world struct {
	*testing.T
	a, b   *Vault
	config Config
	idp    *providertest.Server
	store  *faultstore.Store

	mu     sync.Mutex
	events []event.Event
}

func inWorld(t *testing.T, test func(*world)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		w := &world{T: t, idp: providertest.New(providertest.Options{InMemory: true}), store: faultstore.Wrap(memstore.New())}
		t.Cleanup(w.idp.Close)
		w.config = Config{Store: w.store, Ring: w.newKeys(), Events: w.record}
		for _, name := range []string{"acme", "acme2"} {
			p, err := oauth.New(oauth.Config(w.idp.Config(name)), oauth.Extras{})
			w.must(err)
			w.config.Providers = append(w.config.Providers, p)
		}
		w.a, w.b = w.replica(w.config), w.replica(w.config)
		test(w)
		if n := w.idp.Reuses(); n != 0 {
			t.Errorf("a refresh token was used again %d times", n)
		}
	})
}

func (w *world) newKeys() *seal.Ring {
	keys, err := keyring.Parse(keyring.Generate().Reveal())
	w.must(err)
	return (*seal.Ring)(keys)
}

func (w *world) replica(config Config) *Vault {
	v, err := New(config)
	w.must(err)
	w.Cleanup(func() { w.must(v.Close(context.Background())) })
	return v
}

func (w *world) record(_ context.Context, e event.Event) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.events = append(w.events, e)
}

func (w *world) count(kind event.Kind) int {
	w.mu.Lock()
	defer w.mu.Unlock()
	return len(slices.DeleteFunc(slices.Clone(w.events), func(e event.Event) bool { return e.Kind != kind }))
}

func (w *world) must(err error) {
	w.Helper()
	if err != nil {
		w.Fatal(err)
	}
}

// connect stores a new grant for user at acme.
func (w *world) connect(user string) oauth.Token {
	w.Helper()
	token := oauth.Token(w.idp.Issue(user))
	w.must(w.a.Put(w.Context(), user, "acme", Grant{token, oauth.Identity{Subject: user, Name: "Ada"}}))
	return token
}

// working returns user's grant, whose token the provider must accept.
func (w *world) working(v *Vault, user string) Grant {
	w.Helper()
	g, err := v.Token(w.Context(), user, "acme")
	w.must(err)
	if subject, ok := w.idp.Active(g.Token.Access.Reveal()); !ok || subject != user || g.Token.Refresh != "" {
		w.Fatalf("%q got a token of %q; active %v; with a refresh token %v", user, subject, ok, g.Token.Refresh != "")
	}
	return g
}

func (w *world) wantError(user string, want error) {
	w.Helper()
	if _, err := w.b.Token(w.Context(), user, "acme"); !errors.Is(err, want) {
		w.Fatalf("got %v, want %v", err, want)
	}
}

func (w *world) wantState(user string, want State) {
	w.Helper()
	if list, err := w.b.List(w.Context(), user); len(list) != 1 || list[0].State != want {
		w.Fatalf("got %+v, %v; want %s", list, err, want)
	}
}

func (w *world) wantRefreshes(want int) {
	w.Helper()
	if got := w.idp.Refreshes(); got != want {
		w.Fatalf("the provider saw %d refreshes, want %d", got, want)
	}
}

// duringRefresh lets user's token expire, and runs do after the provider has
// rotated it and before its reply arrives. It returns the refresher's error.
func (w *world) duringRefresh(user string, do func()) (err error) {
	time.Sleep(time.Hour)
	release := make(chan struct{})
	w.idp.Intercept(func(rw http.ResponseWriter, r *http.Request, next http.Handler) {
		next.ServeHTTP(rw, r) // the reply is buffered until we return
		if r.URL.Path == "/token" {
			<-release
		}
	})
	var wg sync.WaitGroup
	wg.Go(func() { _, err = w.a.Token(w.Context(), user, "acme") })
	synctest.Wait()
	w.wantRefreshes(1)
	do()
	close(release)
	wg.Wait()
	synctest.Wait()
	return err
}

func (w *world) providerDown() {
	w.idp.Intercept(func(rw http.ResponseWriter, _ *http.Request, _ http.Handler) { rw.WriteHeader(http.StatusBadGateway) })
}

// hundred has 100 callers on two replicas report rejected, and returns the one token that they get.
func (w *world) hundred(user string, rejected secret.String) secret.String {
	w.Helper()
	tokens := make([]secret.String, 100)
	var wg sync.WaitGroup
	for i := range tokens {
		wg.Go(func() {
			g, err := []*Vault{w.a, w.b}[i%2].Refresh(w.Context(), user, "acme", rejected)
			if tokens[i] = g.Token.Access; err != nil {
				w.Error(err)
			}
		})
	}
	wg.Wait()
	if tokens = slices.Compact(tokens); len(tokens) != 1 {
		w.Fatal("the callers got different tokens")
	}
	return tokens[0]
}

func TestNewRefusesBadConfig(t *testing.T) {
	inWorld(t, func(w *world) {
		for name, spoil := range map[string]func(*Config){
			"no store":       func(c *Config) { c.Store = nil },
			"no keys":        func(c *Config) { c.Ring = nil },
			"namespace":      func(c *Config) { c.Namespace = "a:b" },
			"nil provider":   func(c *Config) { c.Providers = []*oauth.Provider{nil} },
			"provider twice": func(c *Config) { c.Providers = slices.Repeat(c.Providers, 2) },
		} {
			config := w.config
			spoil(&config)
			if _, err := New(config); err == nil {
				w.Errorf("%s: no error", name)
			}
		}
	})
}

func TestNamespacesAndKeysKeepApart(t *testing.T) {
	inWorld(t, func(w *world) {
		w.connect("ada")
		other, wrong := w.config, w.config
		other.Namespace, wrong.Ring = "other", w.newKeys()
		w.b = w.replica(other)
		w.wantError("ada", ErrNotConnected)
		w.b = w.replica(wrong)
		w.wantError("ada", ErrUnavailable)
		w.working(w.a, "ada")
	})
}
