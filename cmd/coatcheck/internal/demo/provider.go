package demo

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net"

	"github.com/coatcheck/coatcheck/provider/providertest"
)

// providerAddress never gives way to a free port, because settings name it as their issuer.
const providerAddress = "127.0.0.1:4181"

// RunProvider serves a stand-in OpenID provider at a loopback address until ctx ends.
func RunProvider(ctx context.Context, address string, out io.Writer) error {
	if err := checkLoopback(address); err != nil {
		return err
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", cmp.Or(address, providerAddress))
	if err != nil {
		return fmt.Errorf("%w: choose another address with --listen", err)
	}
	idp := providertest.New(providertest.Options{Listener: listener, Interactive: true})
	defer idp.Close()
	client := idp.Config("demo")
	fmt.Fprintf(out, "A stand-in OpenID provider is running. Press Ctrl-C to stop.\n\n"+
		"  issuer         %[1]s\n"+
		"  client id      %[2]s\n"+
		"  client secret  %[3]s\n"+
		"  an API         %[1]s/userinfo, which takes its access tokens\n\n"+
		"It signs in any NAME as NAME@example.com, and forgets everything when it stops.\n",
		idp.URL, client.ClientID, string(client.ClientSecret))
	<-ctx.Done()
	return nil
}
