package provider_test

import (
	"context"
	"errors"
	"fmt"
	"log"

	"github.com/coatcheck/coatcheck/provider"
	"github.com/coatcheck/coatcheck/provider/providertest"
)

func Example() {
	p, err := provider.New(provider.Config{
		Name:         "work",
		Preset:       "servicenow",
		URL:          "https://example.service-now.com",
		ClientID:     "app",
		ClientSecret: "from the environment",
	})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(p.Name(), "can sign users in:", p.CanSignIn())
	// Output: work can sign users in: true
}

func ExampleError() {
	server := providertest.New(providertest.Options{})
	defer server.Close()
	p, _ := provider.New(server.Config("test"))

	token := server.Issue("alice")
	server.RevokeUser("alice")

	_, err := p.Refresh(context.Background(), token.Refresh)
	if failure, ok := errors.AsType[*provider.Error](err); ok && failure.Dead {
		fmt.Println("ask for consent again:", failure.Reason)
	}
	// Output: ask for consent again: invalid_grant
}
