package golden

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/internal/testing/testbrowser"
	"github.com/coatcheck/coatcheck/keyring"
	"github.com/coatcheck/coatcheck/login"
	"github.com/coatcheck/coatcheck/provider"
	"github.com/coatcheck/coatcheck/provider/providertest"
	"github.com/coatcheck/coatcheck/secret"
	"github.com/coatcheck/coatcheck/store"
	"github.com/coatcheck/coatcheck/store/memstore"
	"github.com/coatcheck/coatcheck/vault"
)

// A laterSample has the formats that commit 7902a11 added, and that no other
// sample has. Its user signed in at the first instant, and the rest was made at laterSampleAge.
type laterSample struct {
	Records []store.Record
	Cookies map[string]map[string]string
	// Queries are those of the authorization requests that are under way.
	Queries             map[string]string
	OpenLink, SpentLink string
}

const (
	laterSampleAge = 5 * time.Minute
	laterGrace     = time.Minute
)

// A laterApp is the program that made that sample.
type laterApp struct {
	*apps
	*laterSample
}

func newLaterApp(t *testing.T, s store.Store) *apps {
	keys := must(keyring.Parse(string(must(os.ReadFile("testdata/7902a11/keys")))))
	sessions := must(coatcheck.New[note](coatcheck.Config{Store: s, Keys: keys, IDSalt: "golden salt"}))
	a := &apps{t: t, sessions: map[string]*coatcheck.Sessions[note]{"session": sessions}}
	a.idp = providertest.New(providertest.Options{InMemory: true, TokenLifetime: laterSampleAge})
	config := a.idp.Config("idp")
	config.OptionalScopes = []string{"write"}
	providers := []*provider.Provider{must(provider.New(config))}
	a.vault = must(vault.New(vault.Config{Store: s, Keys: keys, IDSalt: "golden salt", Providers: providers}))
	a.flows = must(login.New(login.Config{
		Sessions: sessions.Manager, PublicURL: "https://app.test", Providers: providers, Vault: a.vault, Grace: laterGrace,
		Allow: login.Everyone,
	}))
	t.Cleanup(func() {
		ctx := context.WithoutCancel(t.Context())
		_, _ = a.flows.Close(ctx), a.vault.Close(ctx)
		a.idp.Close()
	})
	return a
}

func withLaterSample(t *testing.T, test func(laterApp)) {
	made := new(laterSample)
	if err := json.Unmarshal(must(os.ReadFile("testdata/7902a11/library.json")), made); err != nil {
		t.Fatal(err)
	}
	synctest.Test(t, func(t *testing.T) {
		time.Sleep(laterSampleAge)
		s := memstore.New()
		for _, r := range made.Records {
			if err := s.Put(t.Context(), r, store.NoVersion); err != nil {
				t.Fatal(err)
			}
		}
		test(laterApp{newLaterApp(t, s), made})
	})
}

func (a laterApp) browser(name string) *testbrowser.Browser {
	if len(a.Cookies[name]) == 0 {
		a.t.Fatal("no sample is named " + name)
	}
	b := testbrowser.New()
	for name, value := range a.Cookies[name] {
		b.Set(name, value)
	}
	return b
}

func (a *apps) get(b *testbrowser.Browser, address string) *httptest.ResponseRecorder {
	return b.Send(a.flows.Handler(http.NotFoundHandler()), b.Request(a.t.Context(), http.MethodGet, address))
}

// finish has the provider approve an authorization request, and returns where the callback leads.
func (a *apps) finish(b *testbrowser.Browser, query string) *url.URL {
	approval := must(a.idp.Client().Transport.RoundTrip(must(http.NewRequestWithContext(a.t.Context(), http.MethodGet, a.idp.URL+"/authorize?"+query, nil))))
	defer approval.Body.Close()
	return must(url.Parse(a.get(b, must(approval.Location()).RequestURI()).Header().Get("Location")))
}

func TestAGrantKeepsItsAuthTimeAndTheAgeOfItsClaims(t *testing.T) {
	withLaterSample(t, func(a laterApp) {
		b := a.browser("stale claims")
		a.in("session", b, func(r *http.Request, _ *coatcheck.Sessions[note]) error {
			a.want("the time since the authentication", time.Since(a.flows.AuthTime(r.Context())).String(), laterSampleAge.String())
			return nil
		})
		// Its token is still good, so only its claims can refuse it.
		a.idp.Intercept(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) { w.WriteHeader(http.StatusBadGateway) })
		time.Sleep(laterGrace)
		a.want("past the grace period", http.StatusText(a.get(b, "/").Code), "Service Unavailable")
	})
}

func TestALinkUnderWayIsSpentAtItsEnd(t *testing.T) {
	withLaterSample(t, func(a laterApp) {
		a.want("a spent link", http.StatusText(a.get(testbrowser.New(), a.SpentLink).Code), "Gone")
		a.want("an open link", http.StatusText(a.get(testbrowser.New(), a.OpenLink).Code), "Found")

		code := a.finish(a.browser("link"), a.Queries["link"]).Query().Get("code")
		must(a.flows.Confirm(a.t.Context(), login.Confirmation{Code: secret.String(code), User: "bob"}))
		a.want("the link, afterwards", http.StatusText(a.get(testbrowser.New(), a.OpenLink).Code), "Gone")
	})
}

func TestARequestUnderWayKeepsWhatItAskedFor(t *testing.T) {
	withLaterSample(t, func(a laterApp) {
		for name, want := range map[string]string{"max_age": "max_age=60", "connect": "scope=write"} {
			state := must(url.ParseQuery(a.Queries[name])).Get("state")
			b := a.browser(name)
			failed := b.Request(a.t.Context(), http.MethodGet, "/auth/callback?error=server_error&iss="+a.idp.URL+"&state="+state)
			failed.Header.Set("Accept", "text/html")
			if page := b.Send(a.flows.Handler(http.NotFoundHandler()), failed).Body.String(); !strings.Contains(page, want) {
				t.Errorf("%s: the link to try again lacks %s", name, want)
			}
			a.want(name+", approved", a.finish(a.browser(name), a.Queries[name]).Path, "/back")
		}
	})
}

func TestASignedOutCookieMakesTheProviderAsk(t *testing.T) {
	withLaterSample(t, func(a laterApp) {
		next := must(url.Parse(a.get(a.browser("signed out"), "/auth/login").Header().Get("Location")))
		a.want("the prompt", next.Query().Get("prompt"), "login")
	})
}

func TestAnAttemptThatIsBeingCheckedIsWaitedFor(t *testing.T) {
	withLaterSample(t, func(a laterApp) {
		// Four attempts have failed, and the replica that checks the fifth never reports.
		start := time.Now()
		_, err := a.sessions["session"].Attempt(a.t.Context(), "ann", func() (bool, error) { return true, nil })
		if !errors.Is(err, coatcheck.ErrTooManyAttempts) || time.Since(start) == 0 {
			t.Errorf("got %v after %v", err, time.Since(start))
		}
	})
}
