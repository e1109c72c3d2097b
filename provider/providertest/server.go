// Package providertest runs an OpenID provider on loopback, for tests and
// demonstrations.
//
// [New] starts one, and [Server.Config] describes it to package provider. It
// approves every authorization at once, for the user given to [Server.SetUser],
// so a client that follows redirects is signed in. [Server.Issue] makes a grant
// with no browser at all.
//
// It is as strict as the strictest real providers. It requires PKCE and the
// client's secret, a code works once, and a refresh token that is used twice
// revokes its whole grant. So [Server.Reuses] stays at zero only if the code
// under test refreshes properly. [Server.Intercept] adds delays and failures.
//
// It signs in anybody as anybody, and accepts any redirect URL: never expose it.
package providertest

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/coatcheck/coatcheck/provider"
)

const (
	clientID     = "providertest"
	clientSecret = "providertest-secret"
)

// Options adjust a [Server]. The zero value is ready to use.
type Options struct {
	// TokenLifetime is how long access tokens last, in whole seconds. The
	// default is an hour.
	TokenLifetime time.Duration
	// NoRotation keeps a refresh token good, and leaves it out of the replies
	// to a refresh.
	NoRotation bool
	// NoRefreshToken issues none.
	NoRefreshToken bool
	// Interactive shows a page that asks for a user name, instead of approving
	// at once.
	Interactive bool
	// InMemory opens no socket, so that the server can live in a
	// testing/synctest bubble. Only [Server.Client] reaches it.
	InMemory bool
	// Listener gives the server an address of your choice, which should be on
	// loopback. [Server.Close] closes it. The default is a free port.
	Listener net.Listener
}

// A User is an account at the provider. Empty fields are left out of its claims.
type User struct {
	Subject        string
	Email          string
	EmailVerified  bool
	Name, Username string
	Groups         []string
}

// A Server is a running provider. It is safe for concurrent use.
type Server struct {
	// URL is the issuer. Under it are /authorize, /token, /userinfo, /revoke,
	// /jwks and /logout.
	URL string

	options Options
	signer  signer
	routes  http.Handler
	client  *http.Client
	http    *http.Server

	mu        sync.Mutex // guards the rest, and all that it points to
	intercept func(http.ResponseWriter, *http.Request, http.Handler)
	users     map[string]User
	next      string // the subject to approve
	codes     map[string]*code
	access    map[string]accessToken
	refresh   map[string]*grant // spent tokens too

	refreshes, reuses, revocations int
}

// New starts a server on 127.0.0.1, whose first user is alice
// (alice@example.com). Like httptest.NewServer, it panics if it cannot listen.
func New(options Options) *Server {
	options.TokenLifetime = max(cmp.Or(options.TokenLifetime, time.Hour).Truncate(time.Second), time.Second)
	s := &Server{
		options: options,
		signer:  newSigner(),
		users:   map[string]User{},
		next:    "alice",
		codes:   map[string]*code{},
		access:  map[string]accessToken{},
		refresh: map[string]*grant{},
	}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /.well-known/openid-configuration", s.serveMetadata)
	mux.HandleFunc("GET /jwks", s.serveKeys)
	mux.HandleFunc("GET /authorize", s.serveAuthorize)
	mux.HandleFunc("POST /authorize", s.serveAuthorize)
	mux.HandleFunc("POST /token", s.serveToken)
	mux.HandleFunc("GET /userinfo", s.serveUserinfo)
	mux.HandleFunc("POST /revoke", s.serveRevoke)
	mux.HandleFunc("GET /logout", s.serveLogout)
	s.routes = mux

	var listener net.Listener
	transport := &http.Transport{}
	switch {
	case options.Listener != nil:
		listener = options.Listener
	case options.InMemory:
		pipes := newPipeListener()
		listener = pipes
		transport.DialContext, transport.DisableKeepAlives = pipes.dial, true
	default:
		socket, err := new(net.ListenConfig).Listen(context.Background(), "tcp", "127.0.0.1:0")
		if err != nil {
			panic(fmt.Sprintf("providertest: %v", err))
		}
		listener = socket
	}
	s.URL = "http://" + listener.Addr().String()
	s.client = &http.Client{Transport: transport}
	s.http = &http.Server{Handler: http.HandlerFunc(s.serve), ReadHeaderTimeout: time.Minute}
	go s.http.Serve(listener) //nolint:errcheck // it returns when Close is called
	return s
}

// Close stops the server, and drops its connections.
func (s *Server) Close() {
	_ = s.http.Close()
	s.client.CloseIdleConnections()
}

// Client returns a client that reaches the server.
func (s *Server) Client() *http.Client { return s.client }

// Config returns the settings of the server's one client, under the given name.
func (s *Server) Config(name string) provider.Config {
	return provider.Config{Name: name, Issuer: s.URL, ClientID: clientID, ClientSecret: clientSecret, HTTPClient: s.client}
}

// SetUser adds or changes an account, and makes it the one that is approved
// next. Changes show in the ID tokens of later refreshes.
//
// A login_hint parameter, or the interactive page, picks another subject. One
// that was never set gets the verified address SUBJECT@example.com.
func (s *Server) SetUser(u User) {
	s.mu.Lock()
	defer s.mu.Unlock()
	u.Subject = cmp.Or(u.Subject, s.next)
	u.Groups = slices.Clone(u.Groups)
	s.users[u.Subject], s.next = u, u.Subject
}

// Intercept puts f in front of every request; nil removes it. To lose a reply,
// call next with another ResponseWriter and panic with [http.ErrAbortHandler].
func (s *Server) Intercept(f func(w http.ResponseWriter, r *http.Request, next http.Handler)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.intercept = f
}

// Refreshes counts the client's requests to refresh, granted or not. It leaves
// out those that an interceptor did not pass on.
func (s *Server) Refreshes() int { return s.read(&s.refreshes) }

// Reuses counts the times that a rotated refresh token was sent again.
func (s *Server) Reuses() int { return s.read(&s.reuses) }

// Revocations counts the client's requests to revoke a token.
func (s *Server) Revocations() int { return s.read(&s.revocations) }

func (s *Server) read(counter *int) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return *counter
}

func (s *Server) serve(w http.ResponseWriter, r *http.Request) {
	s.mu.Lock()
	intercept := s.intercept
	s.mu.Unlock()
	if intercept == nil {
		s.routes.ServeHTTP(w, r)
		return
	}
	// With the body read, the request's context ends when its client leaves, and
	// next still works after that, as at a provider that is merely slow.
	_ = r.ParseForm()
	intercept(w, r, s.routes)
}

func (s *Server) serveMetadata(w http.ResponseWriter, _ *http.Request) {
	scopes := []string{"openid", "email", "profile"}
	if !s.options.NoRefreshToken {
		scopes = append(scopes, "offline_access")
	}
	writeJSON(w, http.StatusOK, map[string]any{
		"issuer":                 s.URL,
		"authorization_endpoint": s.URL + "/authorize",
		"token_endpoint":         s.URL + "/token",
		"userinfo_endpoint":      s.URL + "/userinfo",
		"revocation_endpoint":    s.URL + "/revoke",
		"jwks_uri":               s.URL + "/jwks",
		"end_session_endpoint":   s.URL + "/logout",

		"response_types_supported":                       []string{"code"},
		"grant_types_supported":                          []string{"authorization_code", "refresh_token"},
		"scopes_supported":                               scopes,
		"claims_supported":                               []string{"sub", "email", "email_verified", "name", "preferred_username", "groups"},
		"subject_types_supported":                        []string{"public"},
		"code_challenge_methods_supported":               []string{"S256"},
		"id_token_signing_alg_values_supported":          []string{"ES256"},
		"token_endpoint_auth_methods_supported":          []string{"client_secret_basic", "client_secret_post"},
		"authorization_response_iss_parameter_supported": true,
	})
}

func writeJSON(w http.ResponseWriter, status int, body any) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // the client has left
}

func writeError(w http.ResponseWriter, status int, code string) {
	writeJSON(w, status, map[string]string{"error": code})
}
