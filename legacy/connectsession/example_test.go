package connectsession_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/keyring"
	"github.com/coatcheck/coatcheck/legacy"
	"github.com/coatcheck/coatcheck/legacy/connectsession"
	"github.com/coatcheck/coatcheck/legacy/internal/legacytest"
	"github.com/coatcheck/coatcheck/secret"
	"github.com/coatcheck/coatcheck/store/memstore"
)

func ExampleAdopter() {
	type Data struct{ Visits int }
	// In an app, this is a go-redis client.
	oldRedis := legacytest.Redis{"sess:sbuxo_44khW-nAK4acEY6TZ6gyqmOHVZ": `{"cookie":{},"user":"ada","visits":3}`}

	adopter, err := connectsession.Adopter(connectsession.Config{
		Secrets: []secret.String{"9f0d46c2052ec4f8315ac92ba2ab9712472cd2e875c6b764"},
		Redis:   oldRedis,
	}, func(_ context.Context, old legacy.Session) (legacy.Mapped[Data], error) {
		var record struct {
			User   string
			Visits int
		}
		err := old.Decode(&record)
		return legacy.Mapped[Data]{User: record.User, Data: Data{record.Visits}}, err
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
	r.Header.Set("Cookie", "connect.sid=s%3Asbuxo_44khW-nAK4acEY6TZ6gyqmOHVZ.8r4cXGgjR%2BNmDK9Iqi5nFMcz%2B3Q8Ru1l4r6F6ElI5d8")
	sessions.Handler(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		fmt.Println("signed in as", sessions.User(r.Context()))
	})).ServeHTTP(httptest.NewRecorder(), r)
	// Output: signed in as ada
}
