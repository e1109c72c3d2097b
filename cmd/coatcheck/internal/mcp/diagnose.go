package mcp

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/internal/record"
)

// DocumentCure says what an operator can do if we cannot fetch documents from host.
func DocumentCure(host string) string {
	return fmt.Sprintf("list %s in mcp.clients and set HTTPS_PROXY, or save the document and list its file in mcp.documents", host)
}

// CheckDocument returns why the client whose document is at address could not connect, or nil.
func CheckDocument(ctx context.Context, settings config.MCP, transport http.RoundTripper, address string) error {
	s := &Server{config: Config{Settings: settings}, fetcher: newFetcher(transport)}
	c, err := s.findClient(ctx, address)
	if err == nil && len(c.redirects) == 0 {
		return errors.New("its document has no redirect_uri that we accept")
	}
	return err
}

// CheckHost returns why no document could be fetched from a host that the settings name, or nil.
// It asks for the host's front page, since only a client knows its document's address.
func CheckHost(ctx context.Context, transport http.RoundTripper, host string) error {
	_, err := newFetcher(transport).get(ctx, "https://"+host+"/", hostNamed, cacheTime)
	if errors.Is(err, record.ErrUnavailable) || errors.Is(err, errPrivateDocument) {
		return err
	}
	return nil // it has answered
}
