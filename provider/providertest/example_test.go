package providertest_test

import (
	"context"
	"fmt"

	"github.com/coatcheck/coatcheck/provider"
	"github.com/coatcheck/coatcheck/provider/providertest"
)

func Example() {
	server := providertest.New(providertest.Options{})
	defer server.Close()
	p, _ := provider.New(server.Config("test"))
	ctx := context.Background()

	first := server.Issue("alice")
	second, _ := p.Refresh(ctx, first.Refresh)
	fmt.Println(server.Active(second.Access.Reveal()))

	// Sending a spent refresh token ends the whole grant.
	_, err := p.Refresh(ctx, first.Refresh)
	_, active := server.Active(second.Access.Reveal())
	fmt.Println(err)
	fmt.Println("active:", active, "reuses:", server.Reuses())
	// Output:
	// alice true
	// provider test: refresh: invalid_grant: the provider said invalid_grant
	// active: false reuses: 1
}
