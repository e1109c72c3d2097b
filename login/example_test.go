package login_test

import (
	"fmt"
	"log"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/login"
	"github.com/coatcheck/coatcheck/provider"
	"github.com/coatcheck/coatcheck/secret"
)

var sessions *coatcheck.Sessions[struct{}] // from coatcheck.New

func Example() {
	work, err := provider.New(provider.Config{
		Name:         "work",
		Issuer:       "https://id.example.com",
		ClientID:     "app",
		ClientSecret: secret.String(os.Getenv("CLIENT_SECRET")),
	})
	if err != nil {
		log.Fatal(err)
	}
	flows, err := login.New(login.Config{
		Sessions:  sessions.Manager,
		PublicURL: "https://app.example.com",
		Providers: []*provider.Provider{work},
		Allow: func(a login.Account) bool {
			return a.EmailVerified && strings.HasSuffix(a.Email, "@example.com")
		},
	})
	if err != nil {
		log.Fatal(err)
	}

	home := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		account, _ := flows.Account(r.Context())
		w.Header().Set("Content-Type", "text/plain; charset=utf-8")
		fmt.Fprintln(w, "Hello,", account.Name)
	})
	log.Fatal(http.ListenAndServe("127.0.0.1:8080", flows.Handler(flows.Require(home))))
}

var flows *login.Flows // from login.New

func ExampleFlows_FreshLoginURL() {
	http.HandleFunc("GET /billing", func(w http.ResponseWriter, r *http.Request) {
		if time.Since(flows.AuthTime(r.Context())) > 5*time.Minute {
			http.Redirect(w, r, flows.FreshLoginURL("/billing", 5*time.Minute), http.StatusSeeOther)
			return
		}
		fmt.Fprintln(w, "Your invoices")
	})
}
