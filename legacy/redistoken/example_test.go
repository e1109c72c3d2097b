package redistoken_test

import (
	"fmt"
	"log"

	"github.com/coatcheck/coatcheck/legacy/redistoken"
)

func ExampleReader_Open() {
	reader, err := redistoken.NewReader("UqTOPUCR7qDZ2GI24j2PIWnMN2hpOBuzYerA0di4O84=")
	if err != nil {
		log.Fatal(err)
	}
	record, err := reader.Open("" +
		"44p8g13IbbdAqrZGKfk+YfpeRDc5AFlJqlSDCbRK1o517YCYiNZdMyfrTUh4B9bfQdyZqAu66KoZFIibyqicMeSp7jM+rNZu+RtsSakB" +
		"l8njCbxMzevi4kxZuEa4ol4uo5VkULJwJCzTCD3LC4M0njOiydvRUG0vlmLqQYqFffJDr3sR2U2TXMeSMp2TdDTdwwrPy8/7790AQNky" +
		"A7sWdYV6sTMZTVGjzB9HtrP8qab8T2dJtK4Vv4eomIe63S1MkcwQnqWQoh75c9TX41rHZ5oGLeqmAz+H9KRa7B/wfCK3gj9b/UCoc+TV" +
		"QR3UJE8JKXVqwPzqQ0P2mleVWvKoYLwHntNdG4pumRS9Re0=")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(record.Username, record.Refresh)
	// Output: ada.quill [redacted]
}
