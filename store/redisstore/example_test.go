package redisstore_test

import (
	"context"
	"log"
	"os"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/keyring"
	"github.com/coatcheck/coatcheck/store/redisstore"
)

func Example() {
	ctx := context.Background()
	keys, err := keyring.Parse(os.Getenv("COATCHECK_KEYS"))
	if err != nil {
		log.Fatal(err)
	}

	const url = "rediss://redis.example:6379?prefix=shop:&wait=1"
	db, err := redisstore.Open(ctx, url)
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
