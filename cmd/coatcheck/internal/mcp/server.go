// Package mcp is the OAuth side of the gateway's MCP routes: an authorization
// server for MCP clients, and the check of their tokens. It reads no JSON-RPC.
//
// It has no rule of its own about sessions. A client's grant is a session of the
// engine, and package login signs its user in. An authorization goes through
// these endpoints, each in the file of its name:
//
//	metadata   the client learns where the others are
//	register   it gets an id, unless it publishes a document about itself
//	authorize  its user is shown who asks for what
//	consent    they agree, and go to sign in
//	finish     they connect a service if the route needs one, and the client gets a code
//	token      it gets tokens for the code, and later for its refresh token
//	resource   each of its calls is admitted or refused
//	revoke     it gives its grant up
package mcp

import (
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/internal/bridge"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/login"
	"github.com/coatcheck/coatcheck/vault"
)

// Config is what a [Server] works with.
type Config struct {
	// Public is our origin, and so the issuer.
	Public *url.URL
	// Prefix is that of package login's routes. Ours are under it.
	Prefix    string
	Settings  config.MCP
	Resources []*Resource

	Sessions *coatcheck.Manager
	Flows    *login.Flows
	Vault    *vault.Vault
	// Transport fetches the documents of the clients that the settings name.
	Transport http.RoundTripper
	// Host returns the host that a request was made to.
	Host func(*http.Request) string
}

// A Server is the authorization server. It is safe for concurrent use.
type Server struct {
	config   Config
	issuer   string
	base     string // the path that our endpoints are under
	terms    session.Terms
	requests bridge.Requests
	engine   *session.Engine
	cookie   http.Cookie
	fetcher  *fetcher
	routes   *http.ServeMux
}

// New returns a server. It calls neither the store nor a provider.
func New(c Config) *Server {
	s := &Server{
		config: c, issuer: originOf(c.Public), base: c.Prefix + "/mcp/", requests: bridge.Open(c.Sessions), fetcher: newFetcher(c.Transport),
		terms: session.Terms{Lifetime: time.Duration(c.Settings.TokenLifetime), ReuseWindow: time.Duration(c.Settings.ReuseWindow)},
	}
	s.engine = s.requests.Engine()
	s.cookie, _ = s.requests.Cookie() // package login has checked it

	s.routes = http.NewServeMux()
	forPrograms := func(method, pattern string, h http.HandlerFunc) {
		s.routes.HandleFunc(method+" "+pattern, func(w http.ResponseWriter, r *http.Request) {
			share(w.Header(), r)
			h(w, r)
		})
		s.routes.HandleFunc("OPTIONS "+pattern, AnswerPreflight)
	}
	forPrograms("GET", serverMetadataPath, s.serverMetadata)
	forPrograms("GET", serverMetadataPath+"/", s.serverMetadata)
	forPrograms("GET", resourceMetadataPath, s.resourceMetadata)
	forPrograms("GET", resourceMetadataPath+"/", s.resourceMetadata)
	forPrograms("POST", s.base+"register", s.register)
	forPrograms("POST", s.base+"token", s.token)
	forPrograms("POST", s.base+"revoke", s.revoke)
	s.routes.HandleFunc("GET "+s.base+"authorize", s.authorize)
	s.routes.HandleFunc("POST "+s.base+"consent", s.consent)
	s.routes.HandleFunc("GET "+s.base+"finish", s.finish)
	return s
}

// Serves reports whether r is for one of our endpoints. An odd spelling is not:
// to a front proxy that sends us every request as a check, our 200 would be a yes.
func (s *Server) Serves(r *http.Request) bool {
	under := func(dir string) bool {
		rest, ok := strings.CutPrefix(r.URL.Path, dir)
		return ok && (rest == "" || rest[0] == '/')
	}
	return (strings.HasPrefix(r.URL.Path, s.base) || under(serverMetadataPath) || under(resourceMetadataPath)) && isPlainPath(r.URL)
}

func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) { s.routes.ServeHTTP(w, r) }

// url returns the address of one of our endpoints.
func (s *Server) url(endpoint string) string { return s.issuer + s.base + endpoint }
