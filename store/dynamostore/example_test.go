package dynamostore_test

import (
	"context"
	"log"
	"os"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/keyring"
	"github.com/coatcheck/coatcheck/store/dynamostore"
)

func Example() {
	ctx := context.Background()
	keys, err := keyring.Parse(os.Getenv("COATCHECK_KEYS"))
	if err != nil {
		log.Fatal(err)
	}

	const url = "dynamodb://sessions?region=eu-west-1"
	if err := dynamostore.Init(ctx, url); err != nil {
		log.Fatal(err)
	}
	db, err := dynamostore.Open(ctx, url)
	if err != nil {
		log.Fatal(err)
	}
	defer db.Close()

	sessions, err := coatcheck.New[[]string](coatcheck.Config{Store: db, Keys: keys})
	if err != nil {
		log.Print(err)
		return
	}
	_ = sessions // wrap your handler in sessions.Handler
}
