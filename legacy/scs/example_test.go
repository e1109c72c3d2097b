package scs_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"strconv"

	"github.com/alexedwards/scs/v2"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/keyring"
	"github.com/coatcheck/coatcheck/legacy"
	fromscs "github.com/coatcheck/coatcheck/legacy/scs"
	"github.com/coatcheck/coatcheck/store/memstore"
)

func ExampleAdopter() {
	// The old app signed a user in.
	manager := scs.New()
	ctx, _ := manager.Load(context.Background(), "")
	manager.Put(ctx, "userID", 7)
	token, _, _ := manager.Commit(ctx)

	adopter, err := fromscs.Adopter(fromscs.Config{Store: manager.Store},
		func(_ context.Context, old legacy.Session) (mapped legacy.Mapped[struct{}], err error) {
			var values struct{ UserID int }
			if err = old.Decode(&values); values.UserID != 0 {
				mapped.User = strconv.Itoa(values.UserID)
			}
			return mapped, err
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
	r.Header.Set("Cookie", "session="+token)
	sessions.Handler(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		fmt.Println("signed in as", sessions.User(r.Context()))
	})).ServeHTTP(httptest.NewRecorder(), r)
	// Output: signed in as 7
}
