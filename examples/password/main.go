// Password is a shop with its own sign-in. A guest's cart comes along when
// they sign in, guessing is limited, and a new password signs out other devices.
package main

import (
	"context"
	"crypto/rand"
	_ "embed"
	"fmt"
	"html/template"
	"log"
	"net/http"
	"strconv"
	"sync"
	"time"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/keyring"
	"github.com/coatcheck/coatcheck/store/memstore"
)

//go:embed page.html
var pageText string

var page = template.Must(template.New("").Parse(pageText))

const cookieName = "session"

// Cart is a session's data.
type Cart struct{ Items []string }

type shop struct {
	sessions *coatcheck.Sessions[Cart]
	accounts *accounts

	// changing lines up changes of password, so that a second click sees the first.
	changing    sync.Mutex
	lastChanges map[string]passwordChange // by user
}

func newApp(users *accounts) (http.Handler, error) {
	keys, err := keyring.Parse(keyring.Generate().Reveal()) // it lasts as long as the store
	if err != nil {
		return nil, err
	}
	sessions, err := coatcheck.New[Cart](coatcheck.Config{
		Store:     memstore.New(),
		Keys:      keys,
		Cookie:    coatcheck.Cookie{Name: cookieName, Insecure: true}, // insecure only because this is plain HTTP
		ErrorPage: showError,
	})
	if err != nil {
		return nil, err
	}
	s := &shop{sessions: sessions, accounts: users, lastChanges: map[string]passwordChange{}}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /{$}", s.show)
	mux.Handle("POST /cart", s.form(s.asShown(s.addItem)))
	mux.Handle("POST /sign-in", s.form(s.signIn))
	mux.Handle("POST /password", s.form(s.asShown(s.changePassword)))
	mux.Handle("POST /sign-out", s.form(s.asShown(s.signOut)))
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

// asShown keeps a form in an old tab from acting for someone who has signed in since.
func (s *shop) asShown(action func(*http.Request) error) func(*http.Request) error {
	return func(r *http.Request) error {
		if user := s.sessions.User(r.Context()); user != "" && user != r.PostFormValue("user") {
			return s.sessions.AddFlash(r.Context(), "Nothing was done: that page was from before "+user+" signed in.")
		}
		return action(r)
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

// showError says what went wrong, and leads back to the shop.
func showError(w http.ResponseWriter, _ *http.Request, status int, _ error) {
	text := "That did not work. Please try again."
	switch status {
	case http.StatusUnauthorized:
		text = "Your session has ended. Sign in again to carry on."
	case http.StatusTooManyRequests:
		seconds, _ := strconv.Atoi(w.Header().Get("Retry-After")) // coatcheck has set it
		text = fmt.Sprintf("There have been too many failed attempts. Try again in %d min.", (seconds+59)/60)
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.WriteHeader(status)
	if err := page.ExecuteTemplate(w, "error", text); err != nil {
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

const wrongPassword = "Wrong name or password." //nolint:gosec // a message

// attempt runs a check of name's password. After five wrong ones in an hour for
// that name, its error makes the answer 429. A right one starts the count again.
func (s *shop) attempt(ctx context.Context, name string, check func() (bool, error)) (bool, error) {
	key := "password of " + name
	ok, err := s.sessions.Attempt(ctx, key, check)
	if !ok {
		return false, err
	}
	return true, s.sessions.ResetAttempts(ctx, key)
}

func (s *shop) checkPassword(ctx context.Context, name, password string) (bool, error) {
	return s.attempt(ctx, name, func() (bool, error) { return s.accounts.check(name, password) })
}

func (s *shop) signOut(r *http.Request) error { return s.sessions.SignOut(r.Context()) }

func (s *shop) signIn(r *http.Request) error {
	ctx, name := r.Context(), r.PostFormValue("name")
	ok, err := s.checkPassword(ctx, name, r.PostFormValue("password"))
	if err != nil {
		return err
	}
	if !ok {
		return s.sessions.AddFlash(ctx, wrongPassword)
	}
	return s.sessions.SignIn(ctx, name)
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
