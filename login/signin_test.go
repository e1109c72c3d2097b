package login_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/internal/testing/faultstore"
	"github.com/coatcheck/coatcheck/keyring"
	"github.com/coatcheck/coatcheck/login"
	"github.com/coatcheck/coatcheck/provider"
	"github.com/coatcheck/coatcheck/provider/providertest"
	"github.com/coatcheck/coatcheck/store/memstore"
)

func TestSignInUsesPKCEStateAndNonceAndWritesNothingEarly(t *testing.T) {
	run(t, setup{}, func(t *testing.T, r *replica) {
		b := newBrowser()
		departure := r.open(b, "/auth/login")
		query := must(url.Parse(departure.Header().Get("Location")))(t).Query()
		wantEqual(t, "PKCE", query.Get("code_challenge_method"), "S256")
		wantEqual(t, "lengths of the state and the nonce", [2]int{len(query.Get("state")), len(query.Get("nonce"))}, [2]int{22, 22})
		wantEqual(t, "writes", r.store.Calls(faultstore.Put), 0)

		r.newReplica().open(b, r.approve(r.idp, departure))
		wantEqual(t, "cookies", fmt.Sprint(b.Names()), "[__Host-session]")
		var user struct {
			User, Email string
			Groups      []string
			ExpiresAt   int64 `json:"expires_at"`
		}
		wantEqual(t, "decoding", json.NewDecoder(r.call(b, "/auth/user").Body).Decode(&user), nil)
		wantEqual(t, "the user", fmt.Sprint(user.User, " ", user.Email, " ", user.Groups != nil), "idp:alice alice@example.com true")
		wantEqual(t, "expires_at", user.ExpiresAt, time.Now().Add(2*tokenLife).Unix())
	})
}

func TestTwoTabsFinishInEitherOrder(t *testing.T) {
	for _, order := range [][]string{{"/one", "/two"}, {"/two", "/one"}} {
		run(t, setup{}, func(t *testing.T, r *replica) {
			b := newBrowser()
			callbacks := map[string]string{"/one": r.begin(b, "/one"), "/two": r.begin(b, "/two")}
			for _, page := range order {
				wantEqual(t, "the return address", r.open(b, callbacks[page]).Header().Get("Location"), page)
				r.token(b)
			}
			wantEqual(t, "sessions", len(must(r.sessions.List(t.Context(), "idp:alice"))(t)), 1)
		})
	}
}

func TestAbandonedSignInsKeepTheCookieHeaderSmall(t *testing.T) {
	run(t, setup{}, func(t *testing.T, r *replica) {
		b := newBrowser()
		r.wantStatus(b, "/api", http.StatusUnauthorized)
		wantEqual(t, "a script's cookies", len(b.Names()), 0)
		var last string
		for i := range 100 {
			last = r.begin(b, "/"+strings.Repeat("x", i*19))
			time.Sleep(time.Second)
			if size := len(b.Request(t.Context(), "GET", "/").Header.Get("Cookie")); size > 3<<10 {
				t.Fatalf("the header has %d bytes after %d sign-ins", size, i+1)
			}
		}
		r.open(b, last)
		r.token(b)
	})
}

func TestAStrictCookieArrivesWithTheFirstPage(t *testing.T) {
	run(t, setup{cookie: coatcheck.Cookie{SameSite: http.SameSiteStrictMode}}, func(t *testing.T, r *replica) {
		old := r.signedInStrictly()
		b := old.Copy()
		callback := r.begin(b, "/page")
		b.Set("__Host-session", "") // the callback is cross-site, and goes without it
		got := r.open(b, callback)
		// A redirect would still be cross-site. A page's own refresh is not.
		wantEqual(t, "status", got.Code, http.StatusOK)
		wantEqual(t, "the page refreshes", strings.Contains(got.Body.String()+got.Header().Get("Refresh"), "url=/page"), true)
		r.token(b)
		r.wantStatus(old, "/", http.StatusUnauthorized)
	})
}

func (r *replica) signedInStrictly() *browser {
	b := newBrowser()
	r.open(b, r.begin(b, ""))
	r.token(b)
	return b
}

func TestReturnAddresses(t *testing.T) {
	run(t, setup{cookie: coatcheck.Cookie{Domain: "example.com"}}, func(t *testing.T, r *replica) {
		arrival := func(rd string) string {
			b := newBrowser()
			return r.open(b, r.begin(b, rd)).Header().Get("Location")
		}
		for _, rd := range []string{
			"/a/b?c=d&e=%2F#f", "/a//b/../c", `/search?q=a\b`, publicURL + "/x", "https://blog.example.com/", "https://example.com:8443/",
		} {
			wantEqual(t, "a good address", arrival(rd), rd)
		}
		for _, rd := range []string{
			"//evil.test", `/\evil.test`, "/\t/evil.test", "/\n/evil.test", " //evil.test", "javascript:alert(1)", "data:text/html,x", "evil.test",
			"https://evil.test", "https://example.com.evil.test", "https://evilexample.com", "https://app.example.com@evil.test",
			`https://evil.test\.example.com`, "https://evil.test／.example.com", "http://app.example.com/", "https:/evil.test", "/" + strings.Repeat("x", 3000),
		} {
			wantEqual(t, "the address for "+rd, arrival(rd), "/")
		}
	})
}

func TestACallbackWorksOnceAndInItsOwnBrowser(t *testing.T) {
	run(t, setup{}, func(t *testing.T, r *replica) {
		refused := func(what string, b *browser, callback string) {
			t.Helper()
			got := r.open(b, callback)
			wantEqual(t, what+" starts again", strings.HasPrefix(got.Header().Get("Location"), r.idp.URL), true)
			r.wantStatus(b, "/", http.StatusUnauthorized)
		}
		b, victim := newBrowser(), newBrowser()
		callback := r.begin(b, "")
		withState := b.Copy()
		own := must(url.Parse(r.begin(victim, "")))(t)
		refused("another browser's", victim, callback)
		r.open(b, callback)
		refused("a replay", withState, callback)

		injected := must(url.Parse(r.begin(b, "")))(t).Query()
		injected.Set("state", own.Query().Get("state"))
		refused("another sign-in's code", victim, "/auth/callback?"+injected.Encode())

		callback = r.begin(victim, "")
		victim = victim.Copy()
		time.Sleep(15 * time.Minute)
		refused("an old one", victim, callback)
	})
}

func TestACallbackDuringAStoreOutageCanBeReloaded(t *testing.T) {
	run(t, setup{}, func(t *testing.T, r *replica) {
		b := r.signedIn()
		callback := r.begin(b, "")
		r.store.Set(faultstore.Down)
		wantEqual(t, "status", r.open(b, callback).Code, http.StatusServiceUnavailable)
		r.store.Set(nil)
		wantEqual(t, "status", r.open(b, callback).Code, http.StatusFound)
	})
}

func TestTwoProvidersStayApart(t *testing.T) {
	run(t, setup{second: true}, func(t *testing.T, r *replica) {
		choice := r.open(newBrowser(), "/auth/login").Body.String()
		wantEqual(t, "both are offered", strings.Contains(choice, "provider=idp") && strings.Contains(choice, "provider=other"), true)

		b := newBrowser()
		atOther := func() string { return r.approve(r.other, r.open(b, "/auth/login?provider=other")) }
		mixed := must(url.Parse(atOther()))(t).Query()
		mixed.Set("state", must(url.Parse(r.begin(b, "")))(t).Query().Get("state"))
		wantEqual(t, "status", r.open(b, "/auth/callback?"+mixed.Encode()).Code, http.StatusBadRequest)

		r.open(b, atOther())
		wantEqual(t, "one user", r.call(b, "/").Body.String(), "other:alice")
		wantEqual(t, "the other", r.call(r.signedIn(), "/").Body.String(), "idp:alice")
	})
}

func TestAllowIsAskedAtSignInAndOnEveryRequest(t *testing.T) {
	allowed := "alice"
	run(t, setup{login: login.Config{Allow: func(a login.Account) bool { return a.Subject == allowed }}}, func(t *testing.T, r *replica) {
		alice, eve := r.signedIn(), newBrowser()
		r.idp.SetUser(providertest.User{Subject: "eve", Name: "<script>", Username: "<script>"})
		got := r.open(eve, r.begin(eve, ""))
		wantEqual(t, "status", got.Code, http.StatusForbidden)
		wantEqual(t, "the name is markup", strings.Contains(got.Body.String(), "<script>"), false)
		r.wantStatus(eve, "/", http.StatusUnauthorized)

		allowed = "nobody"
		r.wantStatus(alice, "/", http.StatusForbidden)
		wantEqual(t, "status of signing out", r.post(alice, "/auth/logout", nil).Code, http.StatusNoContent)
	})
}

func TestABadConfigIsRefusedByName(t *testing.T) {
	sessions := func(c coatcheck.Config, options ...coatcheck.Option[int]) *coatcheck.Manager {
		c.Store, c.Keys = memstore.New(), must(keyring.Parse(testKey))(t)
		return must(coatcheck.New(c, options...))(t).Manager
	}
	work := must(provider.New(provider.Config{Name: "work", Issuer: "https://id.example.com", ClientID: "app"}))(t)
	for _, c := range []struct {
		config login.Config
		want   string
	}{
		{login.Config{PublicURL: publicURL}, "Config.Sessions"},
		{login.Config{Sessions: sessions(coatcheck.Config{}), PublicURL: publicURL, Providers: []*provider.Provider{work}}, "Allow: login.Everyone"},
		{login.Config{Sessions: sessions(coatcheck.Config{}), PublicURL: publicURL + "/app"}, "Config.PublicURL"},
		{login.Config{Sessions: sessions(coatcheck.Config{}), PublicURL: publicURL, Prefix: "auth"}, "Config.Prefix"},
		{login.Config{Sessions: sessions(coatcheck.Config{InCookie: true}), PublicURL: publicURL}, "never go into a cookie"},
		{login.Config{Sessions: sessions(coatcheck.Config{}, coatcheck.WithBackup(coatcheck.Backup[int]{})), PublicURL: publicURL}, "never go into a cookie"},
		{login.Config{Sessions: sessions(coatcheck.Config{Cookie: coatcheck.Cookie{Domain: "example.org"}}), PublicURL: publicURL}, "domain or path"},
	} {
		if _, err := login.New(c.config); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want an error with %q", err, c.want)
		}
	}
}

func TestAFailedNewLeavesTheSessionsFreeForAnother(t *testing.T) {
	sessions := must(coatcheck.New[struct{}](coatcheck.Config{
		Store: memstore.New(), Keys: must(keyring.Parse(testKey))(t), Cookie: coatcheck.Cookie{Domain: "example.com"},
	}))(t)
	_, err := login.New(login.Config{Sessions: sessions.Manager, PublicURL: "https://example.org"})
	wantEqual(t, "a wrong domain is refused", err != nil, true)
	must(login.New(login.Config{Sessions: sessions.Manager, PublicURL: publicURL}))(t)
}

func TestASessionFromARemovedProviderIsAGuestsAndCanBeEnded(t *testing.T) {
	run(t, setup{second: true}, func(t *testing.T, r *replica) {
		b := newBrowser()
		r.open(b, r.approve(r.other, r.open(b, "/auth/login?provider=other")))
		r.second = false
		without := r.newReplica()
		without.wantStatus(b, "/", http.StatusUnauthorized)
		r.wantStatus(b, "/", http.StatusOK)
		b.Copy().Send(without.flows.Handler(http.HandlerFunc(func(_ http.ResponseWriter, req *http.Request) {
			wantEqual(t, "signing out", without.sessions.SignOut(req.Context()), nil)
		})), b.Request(t.Context(), http.MethodGet, "/"))
		r.wantStatus(b, "/", http.StatusUnauthorized)
	})
}

func TestPrintingOurValuesShowsNoSecret(t *testing.T) {
	run(t, setup{}, func(t *testing.T, r *replica) {
		b := r.signedIn()
		secrets := []string{b.Cookies()["__Host-session"], r.token(b), r.idp.Config("").ClientSecret.Reveal(), idSalt}
		b.Send(r.flows.Handler(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
			var printed strings.Builder
			for _, value := range []any{req.Context(), w, r.sessions, r.flows, r.vault, r.vault.Providers()[0]} {
				fmt.Fprintf(&printed, "%v %+v %#v", value, value, value)
			}
			for _, secret := range secrets {
				wantEqual(t, "printing shows "+secret, strings.Contains(printed.String(), secret), false)
			}
		})), b.Request(t.Context(), http.MethodGet, "/"))
	})
}
