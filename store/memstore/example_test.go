package memstore_test

import (
	"context"
	"fmt"
	"time"

	"github.com/coatcheck/coatcheck/store"
	"github.com/coatcheck/coatcheck/store/memstore"
)

func Example() {
	ctx := context.Background()
	s := memstore.New()

	r := store.Record{
		Key:     store.Key{Group: "ada", Name: "laptop"},
		Version: store.NewVersion(),
		Expires: time.Now().Add(time.Hour),
	}
	fmt.Println(s.Put(ctx, r, store.NoVersion))

	// A second writer that also saw no record loses.
	r.Version = store.NewVersion()
	fmt.Println(s.Put(ctx, r, store.NoVersion))
	// Output:
	// <nil>
	// store: the record has another version
}
