// Login signs users in with OpenID Connect.
//
// With no settings it uses a stand-in provider. For a real one, register
// http://127.0.0.1:8080/auth/callback there, and set ISSUER, CLIENT_ID and
// CLIENT_SECRET.
package main

import (
	"context"
	"errors"
	"html/template"
	"log"
	"net/http"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/keyring"
	"github.com/coatcheck/coatcheck/login"
	"github.com/coatcheck/coatcheck/provider"
	"github.com/coatcheck/coatcheck/provider/providertest"
	"github.com/coatcheck/coatcheck/secret"
	"github.com/coatcheck/coatcheck/store/memstore"
)

var page = template.Must(template.New("").Parse(`<!doctype html><title>Login</title>
<p>Hello, {{.Email}}. <a href="/auth/account">Your devices</a>
<form method="post" action="/auth/logout"><button>Sign out</button></form>`))

func newFlows(publicURL string, idp provider.Config) (*login.Flows, error) {
	keys, err := keyring.Parse(keyring.Generate().Reveal()) // it lasts as long as the store
	if err != nil {
		return nil, err
	}
	sessions, err := coatcheck.New[struct{}](coatcheck.Config{
		Store:  memstore.New(),
		Keys:   keys,
		Cookie: coatcheck.Cookie{Insecure: true}, // only because this is plain HTTP
	})
	if err != nil {
		return nil, err
	}
	p, err := provider.New(idp)
	if err != nil {
		return nil, err
	}
	return login.New(login.Config{
		Sessions:  sessions.Manager,
		PublicURL: publicURL,
		Providers: []*provider.Provider{p},
		Allow: func(a login.Account) bool { // put your own domain here
			return a.EmailVerified && strings.HasSuffix(a.Email, "@example.com")
		},
	})
}

func routes(flows *login.Flows) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /{$}", flows.Require(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		account, _ := flows.Account(r.Context())
		if err := page.Execute(w, account); err != nil {
			log.Print(err)
		}
	})))
	return flows.Handler(mux)
}

func run() error {
	idp := provider.Config{
		Name:         "oidc",
		Issuer:       os.Getenv("ISSUER"),
		ClientID:     os.Getenv("CLIENT_ID"),
		ClientSecret: secret.String(os.Getenv("CLIENT_SECRET")),
	}
	if idp.Issuer == "" {
		standIn := providertest.New(providertest.Options{Interactive: true})
		defer standIn.Close()
		idp = standIn.Config("oidc")
	}
	flows, err := newFlows("http://127.0.0.1:8080", idp)
	if err != nil {
		return err
	}

	server := &http.Server{Addr: "127.0.0.1:8080", Handler: routes(flows), ReadHeaderTimeout: 10 * time.Second}
	stopping, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	failed := make(chan error, 1)
	go func() { failed <- server.ListenAndServe() }()
	log.Print("open http://127.0.0.1:8080")
	select {
	case err := <-failed:
		return err
	case <-stopping.Done():
	}

	// Closing the flows waits for any token that was just rotated to be stored.
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	return errors.Join(server.Shutdown(ctx), flows.Close(ctx))
}

func main() {
	if err := run(); err != nil {
		log.Fatal(err)
	}
}
