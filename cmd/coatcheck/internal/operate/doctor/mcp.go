package doctor

import (
	"context"
	"net/http"
	"net/url"
	"slices"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/mcp"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/serve"
)

// mcpClients gets the metadata documents that the settings name, as the server would.
func (d *checker) mcpClients(ctx context.Context) {
	const subject = "mcp clients"
	transport, err := serve.NewTransport(d.s)
	if err != nil || !d.s.HasMCP() {
		return // the dry run has reported the error
	}
	defer transport.CloseIdleConnections()
	settings := d.s.MCP

	proxy, _ := transport.Proxy(&http.Request{URL: &url.URL{Scheme: "https", Host: "claude.ai"}}) // a malformed one is none
	if proxy != nil && settings.Clients == nil {
		d.add(Warn, subject, "HTTPS_PROXY is set, but documents at claude.ai, chatgpt.com and other hosts are fetched without it unless mcp.clients names them",
			"write mcp: {clients: [claude.ai, chatgpt.com, registered]}")
	}
	for _, address := range settings.NamedDocuments() {
		u, _ := url.Parse(address) // the settings have checked it
		switch err := mcp.CheckDocument(ctx, settings, transport, address); {
		case err == nil:
			d.add(OK, subject, address+" is a usable document", "")
		case settings.Pinned(address) != nil:
			d.add(Warn, subject, address+" is pinned, but cannot connect: "+err.Error(), "correct mcp.clients or the document, or take it out of mcp.documents")
		default:
			d.add(Fail, subject, address+" cannot connect: "+err.Error(), "check the address, or "+mcp.DocumentCure(u.Hostname()))
		}
	}
	for _, host := range settings.Clients {
		isPinned := slices.ContainsFunc(settings.NamedDocuments(), func(address string) bool {
			u, _ := url.Parse(address) // as above
			return u.Hostname() == host && settings.Pinned(address) != nil
		})
		if !settings.NamesHost(host) || isPinned {
			continue
		}
		if err := mcp.CheckHost(ctx, transport, host); err != nil {
			d.add(Warn, subject, "clients of "+host+" may be unable to connect: "+err.Error(), mcp.DocumentCure(host))
			continue
		}
		d.add(OK, subject, host+" answers", "")
	}
}
