package gateway_test

import (
	"compress/gzip"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync"
	"testing"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/provider/providertest"
)

// A serviceSite has a service's API behind token routes, and behind an MCP route.
type serviceSite struct {
	*site
	service  *httptest.Server
	settings string
	// browser is alice's.
	browser *testserver.Client

	mu    sync.Mutex
	calls int
	// refuses is a text for which a request's headers get 401, with challenge.
	refuses, challenge string
}

const serviceSettings = `
upstream: ${APP}
allow: ["@example.com", "user:oidc:thief", "user:oidc:bob"]
providers:
  acme: {issuer: "${IDP}", client_id: providertest, client_secret: providertest-secret}
  keyed: {kind: key, title: Keyed, instructions: "Look under <Settings>."}
admin_tokens: [{name: jobs, token: the token of the jobs, passes: [/api/acme]}]
routes:
  - {path: /public/, public: true}
  - {path: /api/acme/, upstream: "SERVICE/v1/", token: acme}
  - {path: /api/other/, upstream: "SERVICE/v2/", token: acme, app_passes: true}
  - {path: /api/ops/, upstream: "SERVICE/v3/", token: acme, app_passes: true, allow: ["group:ops", "@example.com", "user:carol"]}
  - {path: /api/keyed/, upstream: "SERVICE/", token: keyed, headers: {X-Api-Key: "{token.keyed}", X-Version: "7"}}
  - {path: /mcp, upstream: "SERVICE/rpc", mcp: true, token: acme}
  - {path: /both, upstream: "SERVICE/both", mcp: true, token: [acme, keyed], headers: {X-Api-Key: "Basic {token_base64.keyed}"}}
`

func newServiceSite(t *testing.T, more string) *serviceSite {
	t.Helper()
	s := &serviceSite{}
	s.service = httptest.NewServer(http.HandlerFunc(s.serve))
	t.Cleanup(s.service.Close)
	s.settings = strings.ReplaceAll(serviceSettings, "SERVICE", s.service.URL)
	s.site = newSite(t, s.settings+more)
	s.browser = s.signIn(alice)
	return s
}

func (s *serviceSite) serve(w http.ResponseWriter, r *http.Request) {
	s.mu.Lock()
	s.calls++
	isRefused, challenge := s.refuses != "" && strings.Contains(fmt.Sprint(r.Header), s.refuses), s.challenge
	s.mu.Unlock()
	body, _ := io.ReadAll(r.Body)
	credential := r.Header.Get("Authorization")
	switch {
	case isRefused:
		w.Header().Set("WWW-Authenticate", challenge)
		w.WriteHeader(http.StatusUnauthorized)
	case strings.HasSuffix(r.URL.Path, "/quote"):
		w.Header().Set("Location", "https://files.example/?access_token="+url.QueryEscape(strings.TrimPrefix(credential, "Bearer ")))
		w.Header().Set("Content-Encoding", "gzip")
		if strings.Contains(r.Header.Get("Accept-Encoding"), "br") {
			w.Header().Set("Content-Encoding", "br")
		}
		w.WriteHeader(http.StatusUnprocessableEntity)
		packed := gzip.NewWriter(w)
		fmt.Fprintf(packed, "%s may not do that", credential)
		_ = packed.Close()
	case strings.HasSuffix(r.URL.Path, "/graphql"):
		w.Header().Set("Content-Type", "application/graphql-response+json")
		w.Header().Set("Content-Encoding", "gzip")
		w.WriteHeader(http.StatusMultiStatus)
		packed := gzip.NewWriter(w)
		fmt.Fprintf(packed, `{"data":null,"errors":[{"message":"%s is not valid"}]}`, credential)
		_ = packed.Close()
	case strings.HasSuffix(r.URL.Path, "/lines"):
		w.Header().Set("Content-Type", "application/x-ndjson")
		fmt.Fprintln(w, "{}")
		_ = http.NewResponseController(w).Flush()
		<-r.Context().Done()
	default:
		w.Header().Set("Content-Type", "application/json")
		w.Header().Add("Link", `<`+s.service.URL+`/v1/issues?page=2&a=b,c>; rel="next",</v1/issues?page=9>; rel="last"`)
		w.Header().Add("Link", `<https://docs.example/v1/>; rel="help"; title="<`+s.service.URL+`/v1/>"`)
		r.Header.Set("Body", string(body))
		_ = json.NewEncoder(w).Encode(echo{r.Method, r.Host, r.RequestURI, r.Header})
	}
}

func (s *serviceSite) refuse(text, challenge string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.refuses, s.challenge = text, challenge
}

// called returns how many requests the service has had since the last time.
func (s *serviceSite) called() (n int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	n, s.calls = s.calls, 0
	return n
}

// connect has alice connect an account at acme, with a query such as "account=work".
func (s *serviceSite) connect(subject, query string) {
	s.Helper()
	s.atProvider(subject, func() { s.browser.Visit(s.URL + "/auth/connect/acme?" + query).Want(http.StatusOK) })
}

// atProvider runs do while the provider takes each visitor for subject.
func (s *serviceSite) atProvider(subject string, do func()) {
	s.idp.SetUser(providertest.User{Subject: subject, Username: subject})
	defer s.idp.SetUser(alice)
	do()
}

// whose returns the account whose token the service got.
func (s *serviceSite) whose(r testserver.Reply) string {
	s.Helper()
	subject, _ := s.idp.Active(strings.TrimPrefix(seen(s.T, r).Header.Get("Authorization"), "Bearer "))
	return subject
}

func (s *serviceSite) wantAccount(r testserver.Reply, want string) {
	s.Helper()
	if got := s.whose(r); got != want {
		s.Errorf("the service got the token of %q, want %q", got, want)
	}
}

func (s *serviceSite) with(pass, method, path, body string, headers ...string) testserver.Reply {
	return s.guest.Do(method, s.URL+path, body, append(headers, "Authorization: Bearer "+pass)...)
}

func (s *serviceSite) get(pass, path string) testserver.Reply {
	return s.with(pass, http.MethodGet, path, "")
}

// passesOf returns the private API's path for the passes of the session that the app has seen.
func passesOf(request echo) string {
	return "/v1/users/" + request.Header.Get("X-Forwarded-User") + "/sessions/" + request.Header.Get("X-Forwarded-Session") + "/passes"
}

func (s *serviceSite) passes() string { return passesOf(seen(s.T, s.browser.Get(s.URL+"/page"))) }

type madePass struct{ ID, Pass string }

func (s *site) makePass(at, body string) madePass {
	s.Helper()
	return testserver.Decode[madePass](s.admin(http.MethodPost, at, body).Want(http.StatusCreated))
}
