// Basic counts each visitor's page loads, in a session that needs no sign-in.
package main

import (
	"fmt"
	"log"
	"net/http"
	"time"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/keyring"
	"github.com/coatcheck/coatcheck/store/memstore"
)

// Visits is a session's data.
type Visits struct{ Count int }

func newApp() (http.Handler, error) {
	// This store and this key last as long as the process. To keep sessions,
	// use sqlitestore, and a key from "coatcheck keys new".
	keys, err := keyring.Parse(keyring.Generate().Reveal())
	if err != nil {
		return nil, err
	}
	sessions, err := coatcheck.New[Visits](coatcheck.Config{
		Store:  memstore.New(),
		Keys:   keys,
		Cookie: coatcheck.Cookie{Insecure: true}, // only because this is plain HTTP
	})
	if err != nil {
		return nil, err
	}

	mux := http.NewServeMux()
	mux.HandleFunc("GET /{$}", func(w http.ResponseWriter, r *http.Request) {
		var count int
		err := sessions.Update(r.Context(), func(v *Visits) error {
			v.Count++
			count = v.Count
			return nil
		})
		if err != nil {
			sessions.Error(w, r, err)
			return
		}
		fmt.Fprintln(w, "Visit number", count)
	})
	return sessions.Handler(mux), nil
}

func main() {
	app, err := newApp()
	if err != nil {
		log.Fatal(err)
	}
	log.Print("open http://127.0.0.1:8080")
	log.Fatal((&http.Server{Addr: "127.0.0.1:8080", Handler: app, ReadHeaderTimeout: 10 * time.Second}).ListenAndServe())
}
