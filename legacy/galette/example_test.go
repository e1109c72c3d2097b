package galette_test

import (
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"time"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/keyring"
	"github.com/coatcheck/coatcheck/legacy"
	"github.com/coatcheck/coatcheck/legacy/galette"
	"github.com/coatcheck/coatcheck/secret"
	"github.com/coatcheck/coatcheck/store/memstore"
)

func ExampleAdopter() {
	// Take only what is harmless for a visitor to choose.
	type Data struct{ Visits int }

	adopter, err := galette.Adopter(galette.Config{
		Secrets: []secret.String{"Lkw5CRIaRALIX+izRKHE+BRJYnQ="},
		Until:   time.Date(2095, time.January, 1, 0, 0, 0, 0, time.UTC), // yours is weeks away
	}, func(old legacy.Session) (data Data, err error) {
		err = old.Decode(&data)
		return data, err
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
	r.Header.Set("Cookie", "session.0ee017cb0ee0=Mi.zImL0HKwGFnpseyxuonjQQSRYyGkYEP1M29_9AgsMTJMZDYVxtK1olPxZTzDjdt78DMpuXccIwR3a13UtEIZPuTjcjJPykOjfkRbkG4w-")
	sessions.Handler(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		data, _ := sessions.Get(r.Context())
		fmt.Printf("user %q, %d visits\n", sessions.User(r.Context()), data.Visits)
	})).ServeHTTP(httptest.NewRecorder(), r)
	// Output: user "", 3 visits
}
