package keyring_test

import (
	"fmt"
	"log"

	"github.com/coatcheck/coatcheck/keyring"
)

// In the middle of a rotation, the new key seals and the old one still opens.
func ExampleParse() {
	newKey, oldKey := keyring.Generate(), keyring.Generate()
	keys, err := keyring.Parse(newKey.Reveal() + "," + oldKey.Reveal())
	if err != nil {
		log.Fatal(err)
	}
	ids, _ := keys.IDs()
	fmt.Println(len(ids), "keys")
	// Output: 2 keys
}
