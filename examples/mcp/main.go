// Mcp is a remote MCP server with no authentication code: coatcheck stands in
// front of it, with the settings in coatcheck.yaml. That file has the steps.
//
// It believes the headers that it gets, so only coatcheck may be able to reach it.
package main

import (
	"flag"
	"log"
	"net/http"
	"time"

	"github.com/modelcontextprotocol/go-sdk/mcp"
)

func newHandler(profileURL string) http.Handler {
	server := mcp.NewServer(&mcp.Implementation{Name: "coatcheck-example", Version: "1"}, nil)
	mcp.AddTool(server, &mcp.Tool{Name: "whoami", Description: "Say who is calling."}, whoami)
	if profileURL != "" {
		mcp.AddTool(server, &mcp.Tool{Name: "get_profile", Description: "Get the user's profile from the service."}, service{profileURL}.getProfile)
	}
	// With JSONResponse nothing is sent until the tool returns, so the tool can still cause a 401.
	options := &mcp.StreamableHTTPOptions{Stateless: true, JSONResponse: true}
	routes := http.NewServeMux()
	routes.Handle("/mcp", passOnRefusals(mcp.NewStreamableHTTPHandler(func(*http.Request) *mcp.Server { return server }, options)))
	return routes
}

func main() {
	listen := flag.String("listen", "127.0.0.1:8000", "the address to listen on")
	profileURL := flag.String("profile-url", "", "offer get_profile, which gets this address as the user, such as https://api.github.com/user")
	flag.Parse()
	log.Printf("serving http://%s/mcp: give clients coatcheck's address, not this one", *listen)
	server := &http.Server{Addr: *listen, Handler: newHandler(*profileURL), ReadHeaderTimeout: 10 * time.Second}
	log.Fatal(server.ListenAndServe())
}
