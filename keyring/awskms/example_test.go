package awskms_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/coatcheck/coatcheck/keyring/awskms"
)

func Example() {
	// The variable holds what "coatcheck keys new --kms alias/coatcheck" printed.
	keys, err := awskms.Open(context.Background(), os.Getenv("COATCHECK_KEYS"), awskms.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer keys.Close()

	// A program would now set Keys: keys.Keyring() in its coatcheck.Config.
	fmt.Println(keys.Keyring().IDs())
}

func Example_strict() {
	keys, err := awskms.Open(context.Background(), os.Getenv("COATCHECK_KEYS"), awskms.Options{
		StrictKey: "alias/coatcheck",
		CacheTTL:  10 * time.Second,
	})
	if err != nil {
		log.Fatal(err)
	}
	defer keys.Close()
}
