// Package demo is "coatcheck demo": the real gateway on the embedded store,
// between a loopback provider and a small app that shows what is going on.
// It also fronts an MCP server, with rules for its tools. [RunProvider] is the
// provider alone, for a gateway or an app that you start yourself.
package demo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http/httptest"
	"net/url"
	"os"
	"time"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/serve"
	"github.com/coatcheck/coatcheck/internal/testing/faultstore"
	"github.com/coatcheck/coatcheck/internal/web/origin"
	"github.com/coatcheck/coatcheck/keyring"
	"github.com/coatcheck/coatcheck/provider/providertest"
	"github.com/coatcheck/coatcheck/store"
)

const (
	tokenLifetime = 10 * time.Second
	idleTimeout   = 10 * time.Minute
)

// Run serves the demo at a loopback address until ctx ends. It leaves no file behind.
func Run(ctx context.Context, address string, out io.Writer) error {
	if err := checkLoopback(address); err != nil {
		return err
	}
	dir, err := os.MkdirTemp("", "coatcheck-demo-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	idp := providertest.New(providertest.Options{TokenLifetime: tokenLifetime, Interactive: true})
	defer idp.Close()
	site := &site{provider: idp, refreshes: countRefreshes(idp)}
	upstream := httptest.NewServer(site.handler())
	defer upstream.Close()
	tools := httptest.NewServer(new(mcpServer))
	defer tools.Close()

	start := func(address string) (*serve.Server, error) {
		return serve.Start(ctx, settings(address, dir, upstream.URL, tools.URL, idp), slog.New(slog.DiscardHandler), func(s store.Store) store.Store {
			site.store = faultstore.Wrap(s)
			return site.store
		})
	}
	server, err := start(address)
	if err != nil && address == "" {
		server, err = start("127.0.0.1:0")
	}
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "Open %s and sign in under any name. Press Ctrl-C to stop.\n\n"+
		"The gateway is real, and uses the embedded store. Its provider is a stand-in on\n"+
		"loopback, whose tokens last %v and whose refresh tokens work only once.\n", server.URL, tokenLifetime)
	fmt.Fprintf(out, "\nTo try an agent, give any MCP client the address %[1]s, as in:\n\n"+
		"  codex mcp add demo --url %[1]s\n"+
		"  claude mcp add --transport http demo %[1]s\n\n"+
		"It may call %s. Each call to %s needs your approval, and %s is denied.\n", server.URL+mcpPath, freeTool, confirmedTool, deniedTool)
	return server.Run(ctx)
}

// checkLoopback accepts an empty address, which stands for the default.
func checkLoopback(address string) error {
	if address != "" && !origin.IsLoopback((&url.URL{Host: address}).Hostname()) {
		return errors.New("--listen: the demo signs in anybody, so it needs a loopback address like 127.0.0.1:4180")
	}
	return nil
}

func settings(address, dir, upstream, tools string, idp *providertest.Server) *config.Settings {
	client := idp.Config("demo")
	s := config.Defaults()
	s.Listen = cmp.Or(address, s.Listen)
	s.Prefix = "/auth"
	s.Upstream = upstream
	s.DataDir, s.Keys = dir, keyring.Generate()
	s.PlaceData()
	s.Providers = map[string]config.Provider{
		client.Name: {Issuer: idp.URL, ClientID: client.ClientID, ClientSecret: client.ClientSecret, SignIn: true},
	}
	s.Allow, s.PassAccessToken = []string{"*"}, true
	// Browsers share cookies between ports, so the name must not be another app's.
	s.CookieName = "coatcheck-demo"
	s.IdleTimeout, s.RollingInterval = config.Duration(idleTimeout), config.Duration(time.Second)
	s.MCP = config.MCP{IdleTimeout: config.Duration(24 * time.Hour), TokenLifetime: config.Duration(time.Hour), ReuseWindow: config.Duration(time.Minute)}
	s.Routes = []config.Route{{Path: "/public/", Public: true, Passive: true}, mcpRoute(tools)}
	return s
}
