package vault_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"time"

	"github.com/coatcheck/coatcheck/keyring"
	"github.com/coatcheck/coatcheck/provider"
	"github.com/coatcheck/coatcheck/provider/providertest"
	"github.com/coatcheck/coatcheck/store/memstore"
	"github.com/coatcheck/coatcheck/vault"
)

func Example() {
	ctx := context.Background()
	service := providertest.New(providertest.Options{}) // stands in for a real one
	defer service.Close()
	acme, err := provider.New(service.Config("acme"))
	check(err)
	keys, err := keyring.Parse(keyring.Generate().Reveal())
	check(err)

	tokens, err := vault.New(vault.Config{Store: memstore.New(), Keys: keys, Providers: []*provider.Provider{acme}})
	check(err)
	defer func() { check(tokens.Close(ctx)) }()

	// Store a grant whose access token has expired.
	token := service.Issue("ada")
	token.Expires = time.Now().Add(-time.Hour)
	check(tokens.Put(ctx, "user-7", "acme", vault.Grant{Token: token}))

	grant, err := tokens.Token(ctx, "user-7", "acme")
	switch {
	case errors.Is(err, vault.ErrNotConnected), errors.Is(err, vault.ErrNeedsConsent):
		fmt.Println("ask the user to connect")
	case err != nil:
		fmt.Println("try later")
	default:
		fmt.Println("valid for", time.Until(grant.Token.Expires).Round(time.Minute))
	}
	// Output: valid for 1h0m0s
}

func ExampleVault_Client() {
	ctx := context.Background()
	service := providertest.New(providertest.Options{})
	defer service.Close()
	service.SetUser(providertest.User{Subject: "ada"})
	acme, err := provider.New(service.Config("acme"))
	check(err)
	keys, err := keyring.Parse(keyring.Generate().Reveal())
	check(err)
	tokens, err := vault.New(vault.Config{Store: memstore.New(), Keys: keys, Providers: []*provider.Provider{acme}})
	check(err)
	defer func() { check(tokens.Close(ctx)) }()

	// The service refuses this access token, so the client refreshes and tries again.
	token := service.Issue("ada")
	token.Access = "withdrawn"
	check(tokens.Put(ctx, "user-7", "acme", vault.Grant{Token: token}))

	client, err := tokens.Client("user-7", "acme", service.URL)
	check(err)
	res, err := client.Get(service.URL + "/userinfo")
	check(err)
	defer res.Body.Close()
	_, err = io.Copy(os.Stdout, res.Body)
	check(err)
	// Output: {"sub":"ada"}
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
