package e2e

import (
	"fmt"
	"html"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/internal/storeurl/storeopen"
	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/keyring"
	"github.com/coatcheck/coatcheck/secret"
)

type cart struct{ Items []string }

// A shop is one replica of an app that uses the library, with a password login.
type shop struct {
	*httptest.Server
	t        *testing.T
	guest    *testserver.Client
	sessions *coatcheck.Sessions[cart]
	// checked counts the passwords that were compared.
	checked atomic.Int64
}

const (
	shopPassword = "open-sesame"
	// shopKey is shared by all shops, as by the replicas of one.
	shopKey secret.String = "a key for tests, and good for nothing else"
)

// newShop returns a shop with backup cookies, on its own connections to a store.
func newShop(t *testing.T, storeURL string) *shop {
	store, err := storeopen.Open(t.Context(), storeURL)
	must(t, err)
	t.Cleanup(func() { store.Close() })
	key, err := keyring.KeyFromText(shopKey)
	must(t, err)
	keys, err := keyring.New(key)
	must(t, err)
	return newShopWith(t, coatcheck.Config{Store: store, Keys: keys, Cookie: coatcheck.Cookie{Name: "shop"}},
		coatcheck.WithBackup(coatcheck.Backup[cart]{Keep: func(c cart) cart { return c }}))
}

func newShopWith(t *testing.T, config coatcheck.Config, options ...coatcheck.Option[cart]) *shop {
	sessions, err := coatcheck.New(config, options...)
	must(t, err)
	s := &shop{t: t, guest: testserver.NewClient(t).WithoutCookies(), sessions: sessions}
	s.Server = httptest.NewServer(sessions.Handler(s))
	t.Cleanup(s.Close)
	return s
}

// ServeHTTP does what a form asks, and then shows the session.
func (s *shop) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	ctx := r.Context()
	var err error
	switch r.Method + " " + r.URL.Path {
	case "POST /login":
		var right bool
		right, err = s.sessions.Attempt(ctx, "", func() (bool, error) {
			s.checked.Add(1)
			return r.FormValue("password") == shopPassword, nil
		})
		if right {
			err = s.sessions.SignIn(ctx, r.FormValue("user"))
		} else if err == nil {
			err = coatcheck.ErrNoSession
		}
	case "POST /logout":
		err = s.sessions.SignOut(ctx)
	case "POST /add":
		err = s.sessions.Update(ctx, func(c *cart) error {
			c.Items = append(c.Items, r.FormValue("item"))
			return nil
		})
	}
	var c cart
	if err == nil {
		c, err = s.sessions.Get(ctx)
	}
	if err != nil {
		s.sessions.Error(w, r, err)
		return
	}
	fmt.Fprint(w, shopPage(s.sessions.User(ctx), c.Items...))
}

func shopPage(user string, items ...string) string {
	return fmt.Sprintf(`<!doctype html><link rel="icon" href="data:,"><p id="user">%s</p><p id="cart">%s</p>`,
		html.EscapeString(user), html.EscapeString(strings.Join(items, ",")))
}

func loginForm(user string) string {
	return url.Values{"user": {user}, "password": {shopPassword}}.Encode()
}

// signIn returns the Cookie header line of a new session.
func (s *shop) signIn(user string) string {
	s.t.Helper()
	return cookiesSetBy(s.guest.Post(s.URL+"/login", loginForm(user)).Want(http.StatusOK))
}

// want checks whose session a cookie is, and what is in it.
func (s *shop) want(cookie, user string, items ...string) testserver.Reply {
	s.t.Helper()
	reply := s.guest.Get(s.URL, cookie)
	if want := shopPage(user, items...); reply.Body != want {
		s.t.Errorf("got %d %s\nwant %s", reply.Status, reply.Body, want)
	}
	return reply
}
