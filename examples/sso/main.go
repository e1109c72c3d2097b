// Sso is two apps with one sign-in. Signing in or out at either does the same
// at the other, and each keeps its own data under its own key.
//
// They share a process only to be easy to start. Browsers find every name under
// localhost on this machine.
package main

import (
	"html/template"
	"log"
	"net/http"
	"time"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/keyring"
	"github.com/coatcheck/coatcheck/store/memstore"
)

const domain = "apps.localhost"

var page = template.Must(template.New("").Parse(`<!doctype html><title>{{.App}}</title>
<p>{{.App}}: {{or .User "a guest"}} has been here {{.Visits}} times.
<p><a href="//shop.apps.localhost:8080">shop</a> <a href="//blog.apps.localhost:8080">blog</a>
<form method="post" action="/sign-in"><label>Name <input name="name" required></label> <button>Sign in</button></form>
<form method="post" action="/sign-out"><button>Sign out</button></form>`))

// newSessions fills in a key and a store that last as long as the process.
func newSessions[T any](config coatcheck.Config) (*coatcheck.Sessions[T], error) {
	keys, err := keyring.Parse(keyring.Generate().Reveal())
	if err != nil {
		return nil, err
	}
	config.Store, config.Keys = memstore.New(), keys
	config.Cookie.Insecure = true // only because this is plain HTTP
	return coatcheck.New[T](config)
}

func newApps() (http.Handler, error) {
	// Apps in separate processes each make this, from the same keys and store.
	signOn, err := newSessions[struct{}](coatcheck.Config{
		InCookie: true,
		Cookie:   coatcheck.Cookie{Name: "sso", Domain: domain},
	})
	if err != nil {
		return nil, err
	}
	hosts := http.NewServeMux()
	for _, name := range []string{"shop", "blog"} {
		sessions, err := newSessions[int](coatcheck.Config{
			Cookie: coatcheck.Cookie{Name: name},
			SignOn: signOn.Manager,
		})
		if err != nil {
			return nil, err
		}
		hosts.Handle(name+"."+domain+"/", newApp(name, sessions))
	}
	return hosts, nil
}

func newApp(name string, sessions *coatcheck.Sessions[int]) http.Handler {
	back := func(w http.ResponseWriter, r *http.Request, err error) {
		if err != nil {
			sessions.Error(w, r, err)
			return
		}
		http.Redirect(w, r, "/", http.StatusSeeOther)
	}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /{$}", func(w http.ResponseWriter, r *http.Request) {
		view := struct {
			App, User string
			Visits    int
		}{App: name, User: sessions.User(r.Context())}
		err := sessions.Update(r.Context(), func(visits *int) error {
			*visits++
			view.Visits = *visits
			return nil
		})
		if err != nil {
			sessions.Error(w, r, err)
		} else if err := page.Execute(w, view); err != nil {
			log.Print(err)
		}
	})
	mux.HandleFunc("POST /sign-in", func(w http.ResponseWriter, r *http.Request) {
		// This believes anybody. A real app checks first, as the password example does.
		back(w, r, sessions.SignIn(r.Context(), r.PostFormValue("name")))
	})
	mux.HandleFunc("POST /sign-out", func(w http.ResponseWriter, r *http.Request) {
		back(w, r, sessions.SignOut(r.Context()))
	})
	return sessions.Handler(http.MaxBytesHandler(mux, 1<<16))
}

func main() {
	apps, err := newApps()
	if err != nil {
		log.Fatal(err)
	}
	log.Print("open http://shop." + domain + ":8080")
	log.Fatal((&http.Server{Addr: "127.0.0.1:8080", Handler: apps, ReadHeaderTimeout: 10 * time.Second}).ListenAndServe())
}
