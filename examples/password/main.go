// Password is a shop with its own sign-in. A guest's cart comes along when
// they sign in, guessing is limited, and a new password signs out other devices.
package main

import (
	"crypto/rand"
	_ "embed"
	"html/template"
	"log"
	"net/http"
	"time"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/keyring"
	"github.com/coatcheck/coatcheck/store/memstore"
)

//go:embed page.html
var pageText string

var page = template.Must(template.New("").Parse(pageText))

// Cart is a session's data.
type Cart struct{ Items []string }

type shop struct {
	sessions *coatcheck.Sessions[Cart]
	accounts *accounts
}

func newApp(users *accounts) (http.Handler, error) {
	keys, err := keyring.Parse(keyring.Generate().Reveal()) // it lasts as long as the store
	if err != nil {
		return nil, err
	}
	sessions, err := coatcheck.New[Cart](coatcheck.Config{
		Store:  memstore.New(),
		Keys:   keys,
		Cookie: coatcheck.Cookie{Insecure: true}, // only because this is plain HTTP
	})
	if err != nil {
		return nil, err
	}
	s := &shop{sessions, users}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /{$}", s.show)
	mux.Handle("POST /cart", s.form(s.addItem))
	mux.Handle("POST /sign-in", s.form(s.signIn))
	mux.Handle("POST /password", s.form(s.changePassword))
	mux.Handle("POST /sign-out", s.form(func(r *http.Request) error { return sessions.SignOut(r.Context()) }))
	// The handler refuses other sites' posts, so the forms need no CSRF token.
	return sessions.Handler(http.MaxBytesHandler(mux, 1<<16)), nil
}

// form runs an action, and goes back to the page.
func (s *shop) form(action func(*http.Request) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if err := action(r); err != nil {
			s.sessions.Error(w, r, err)
			return
		}
		http.Redirect(w, r, "/", http.StatusSeeOther)
	}
}

func (s *shop) show(w http.ResponseWriter, r *http.Request) {
	view := struct {
		User    string
		Cart    Cart
		Flashes []string
	}{User: s.sessions.User(r.Context())}
	var err error
	if view.Cart, err = s.sessions.Get(r.Context()); err == nil {
		view.Flashes, err = s.sessions.Flashes(r.Context())
	}
	if err != nil {
		s.sessions.Error(w, r, err)
	} else if err := page.Execute(w, view); err != nil {
		log.Print(err)
	}
}

func (s *shop) addItem(r *http.Request) error {
	item := r.PostFormValue("item")
	return s.sessions.Update(r.Context(), func(c *Cart) error {
		c.Items = append(c.Items, item)
		return nil
	})
}

// withPassword runs then if the form has name's password. After five wrong
// ones in an hour for that name, the answer is 429.
func (s *shop) withPassword(r *http.Request, name string, then func() error) error {
	ok, err := s.sessions.Attempt(r.Context(), "password of "+name, func() (bool, error) {
		return s.accounts.check(name, r.PostFormValue("password"))
	})
	switch {
	case err != nil:
		return err
	case !ok:
		return s.sessions.AddFlash(r.Context(), "Wrong name or password.")
	}
	return then()
}

func (s *shop) signIn(r *http.Request) error {
	name := r.PostFormValue("name")
	return s.withPassword(r, name, func() error { return s.sessions.SignIn(r.Context(), name) })
}

func (s *shop) changePassword(r *http.Request) error {
	ctx, password := r.Context(), r.PostFormValue("new")
	name := s.sessions.User(ctx)
	if len(password) < 12 {
		return s.sessions.AddFlash(ctx, "Use 12 characters or more.")
	}
	return s.withPassword(r, name, func() error {
		if err := s.accounts.set(name, password); err != nil {
			return err
		}
		if err := s.sessions.RevokeOthers(ctx); err != nil {
			return err
		}
		// A copy of this device's cookie must die too.
		if err := s.sessions.Renew(ctx); err != nil {
			return err
		}
		return s.sessions.AddFlash(ctx, "Changed. Your other devices are signed out.")
	})
}

func main() {
	users, password := &accounts{rounds: 600_000, byName: map[string]credential{}}, rand.Text()
	if err := users.set("ada", password); err != nil {
		log.Fatal(err)
	}
	app, err := newApp(users)
	if err != nil {
		log.Fatal(err)
	}
	log.Print("open http://127.0.0.1:8080 and sign in as ada, with the password ", password)
	log.Fatal((&http.Server{Addr: "127.0.0.1:8080", Handler: app, ReadHeaderTimeout: 10 * time.Second}).ListenAndServe())
}
