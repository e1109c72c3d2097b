package sqlitestore_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/coatcheck/coatcheck/store"
	"github.com/coatcheck/coatcheck/store/sqlitestore"
)

func Example() {
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "example")
	if err != nil {
		log.Fatal(err)
	}

	db, err := sqlitestore.Open(ctx, filepath.Join(dir, "sessions.db"))
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)
	defer db.Close()

	// A program would now set Store: db in its coatcheck.Config.
	_, err = db.Get(ctx, store.Key{Group: "ada", Name: "laptop"})
	fmt.Println(err)
	// Output: store: no such record
}
