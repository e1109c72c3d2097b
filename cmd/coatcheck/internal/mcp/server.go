// Package mcp serves the gateway's MCP routes: an authorization
// server for MCP clients, the check of their tokens, and what they may do with a server's tools.
//
// A client holds a session of the engine, by the tokens in rotation.go. Package signin signs
// its user in, and package admission judges each call. An authorization goes through
// these steps, each in the file of its name:
//
//	metadata   the client learns where the others are
//	register   it gets an id, unless it publishes a document about itself
//	authorize  its user is shown who asks for what
//	consent    they agree, and go to sign in
//	finish     they choose or connect an account at each service that the route needs
//	answer     the client gets a code, or hears why not
//	token      it gets tokens for the code, and later for its refresh token
//	call       each of its calls is admitted or refused
//	tools      its message is read, and put to the route's rules
//	approval   its user is asked, if those say so
//	forward    one that is admitted goes to the server
//	revoke     it gives its session up
package mcp

import (
	"context"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/servicetoken"
	"github.com/coatcheck/coatcheck/internal/admission"
	"github.com/coatcheck/coatcheck/internal/middleware"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/signin"
)

// Config is what a [Server] works with.
type Config struct {
	// Public is our origin, and so the issuer.
	Public *url.URL
	// Prefix is that of package signin's routes. Ours are under it.
	Prefix    string
	Settings  config.MCP
	Resources []*Resource

	Sessions *middleware.Manager
	Gate     *admission.Gate
	Flows    *signin.Flows
	// Services has the users' tokens. Its transport also reaches the documents of the clients that the settings name.
	Services *servicetoken.Source
	// Host returns the host that a request was made to.
	Host func(*http.Request) string
	// Draining ends when the server begins to stop.
	Draining context.Context
}

// A Server is the authorization server. It is safe for concurrent use.
type Server struct {
	config   Config
	issuer   string
	base     string // the path that our endpoints are under
	sessions clientSessions
	engine   *session.Engine
	cookie   http.Cookie
	fetcher  *fetcher
	routes   *http.ServeMux
	// olderTransports has the ids of the resources that we have seen use the older transport.
	olderTransports *sync.Map
	// waitingRefreshes is how many wait for an outage to end.
	waitingRefreshes atomic.Int32
}

// New returns a server. It calls neither the store nor a provider.
func New(c Config) *Server {
	engine := c.Sessions.Engine()
	s := &Server{
		config: c, issuer: originOf(c.Public), base: c.Prefix + "/mcp/", engine: engine, fetcher: newFetcher(c.Services.Transport),
		sessions: clientSessions{engine, time.Duration(c.Settings.TokenLifetime), time.Duration(c.Settings.ReuseWindow)},
	}
	s.olderTransports = new(sync.Map)
	s.cookie, _ = c.Sessions.Cookie() // package signin has checked it
	c.Flows.Delegate(s)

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
	// These pages name the browser's user, but need none. Consent checks a form's origin itself.
	forPeople := func(method, endpoint string, h http.HandlerFunc) {
		route := middleware.Route{Optional: true, Passive: true, AllowCrossOrigin: true}
		s.routes.Handle(method+" "+s.base+endpoint, c.Sessions.RouteHandler(route, h))
	}
	forPeople("GET", "authorize", s.authorize)
	forPeople("POST", "consent", s.consent)
	forPeople("GET", "finish", s.finish)
	signedIn := middleware.Route{AllowCrossOrigin: true}
	s.routes.Handle("GET "+s.base+"approve", c.Sessions.RouteHandler(signedIn, http.HandlerFunc(s.showApproval)))
	s.routes.Handle("POST "+s.base+"approve", c.Sessions.RouteHandler(signedIn, http.HandlerFunc(s.answerApproval)))
	return s
}

// HandOver gives next what s has learnt, and next may be unable to. Call it before next serves.
func (s *Server) HandOver(next *Server) {
	next.fetcher.copies, next.olderTransports = s.fetcher.copies, s.olderTransports
}

// Serves reports whether r is for one of our endpoints. An odd spelling is not:
// to a front proxy that sends us every request as a check, our 200 would be a yes.
func (s *Server) Serves(r *http.Request) bool {
	under := func(dir string) bool { return r.URL.Path == dir || strings.HasPrefix(r.URL.Path, dir+"/") }
	isOurs := strings.HasPrefix(r.URL.Path, s.base) || under(serverMetadataPath) || under(resourceMetadataPath)
	return isOurs && isPlainPath(r.URL)
}

func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s.routes.ServeHTTP(w, r.WithContext(session.WithDevice(r.Context(), s.config.Sessions.Device(r))))
}

// url returns the address of one of our endpoints.
func (s *Server) url(endpoint string) string { return s.issuer + s.base + endpoint }
