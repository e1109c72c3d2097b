package signedcookie_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/keyring"
	"github.com/coatcheck/coatcheck/legacy"
	"github.com/coatcheck/coatcheck/legacy/internal/legacytest"
	"github.com/coatcheck/coatcheck/legacy/signedcookie"
	"github.com/coatcheck/coatcheck/secret"
	"github.com/coatcheck/coatcheck/store/memstore"
)

func ExampleAdopter() {
	type Prefs struct{ Theme string }
	// In an app, this is a go-redis client.
	oldRedis := legacytest.Redis{"uwebsocket:session:42:e3e7f2dd-b071-4a0f-9d88-6fbd47d33eb0": `{"data":{"userId":"42","theme":"dark"}}`}

	adopter, err := signedcookie.Adopter(signedcookie.Config{
		Secrets:   []secret.String{"f3269471d1608c67841e2686413b42d4797460a3d6b87de9b4604f66a16087fa"},
		Redis:     oldRedis,
		KeyPrefix: "uwebsocket:",
	}, func(_ context.Context, old legacy.Session) (legacy.Mapped[Prefs], error) {
		var record struct{ Data Prefs }
		err := old.Decode(&record)
		return legacy.Mapped[Prefs]{User: old.User, Data: record.Data}, err
	})
	if err != nil {
		log.Fatal(err)
	}
	keys, _ := keyring.Parse(keyring.Generate().Reveal())
	sessions, err := coatcheck.New(coatcheck.Config{Store: memstore.New(), Keys: keys}, coatcheck.WithAdopter(adopter))
	if err != nil {
		log.Fatal(err)
	}

	r := httptest.NewRequest(http.MethodGet, "/", nil)
	r.Header.Set("Cookie", "uapi=NDIuZTNlN2YyZGQtYjA3MS00YTBmLTlkODgtNmZiZDQ3ZDMzZWIwLmY2ZDI2OGEzMjA0MGJmZGQ4YTgyNWFiYzhlZTMwMWMw")
	sessions.Handler(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		fmt.Println("signed in as", sessions.User(r.Context()))
	})).ServeHTTP(httptest.NewRecorder(), r)
	// Output: signed in as 42
}
