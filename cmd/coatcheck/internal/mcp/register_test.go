package mcp

import (
	"slices"
	"testing"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/internal/session"
)

func TestRegistration(t *testing.T) {
	onlyLoopback := config.MCP{RedirectHosts: []string{"localhost"}}
	for name, c := range map[string]struct {
		settings  config.MCP
		redirects []string
		want      string
	}{
		"the most addresses": {redirects: slices.Repeat([]string{callback}, maxRedirects)},
		"too many":           {redirects: slices.Repeat([]string{callback}, maxRedirects+1), want: invalidRedirect},
		"none":               {want: invalidRedirect},
		"one is plain HTTP":  {redirects: []string{callback, "http://client.example/"}, want: invalidRedirect},
		"one runs code":      {redirects: []string{"javascript://a/b"}, want: invalidRedirect},
		"one is listed":      {onlyLoopback, []string{callback, "http://127.0.0.1/"}, ""},
		"none is listed":     {onlyLoopback, []string{callback}, invalidRedirect},
		"only named clients": {config.MCP{Clients: []string{"client.example"}}, []string{callback}, invalidMetadata},
	} {
		// With no store, since it needs none.
		s := &Server{engine: session.New(session.Config{}), config: Config{Settings: c.settings}}
		answer, err := s.newClient(clientMetadata{Redirects: c.redirects})
		if err == nil {
			_, err = s.findClient(t.Context(), answer.ID)
		}
		if codeOf(err) != c.want {
			t.Errorf("%s: got %v, want %q", name, err, c.want)
		}
	}
}

func TestARedirectMustBeAsRegisteredButForALoopbackNameAndPort(t *testing.T) {
	s := &Server{engine: session.New(session.Config{})}
	answer, err := s.newClient(clientMetadata{Redirects: []string{callback, "http://127.0.0.1:1/cb"}})
	if err != nil {
		t.Fatal(err)
	}
	c, err := s.findClient(t.Context(), answer.ID)
	if err != nil {
		t.Fatal(err)
	}
	for address, want := range map[string]bool{
		callback: true, callback + "/": false, callback + "?a": false, "https://client.example:8443/cb": false,
		"http://127.0.0.1:2/cb": true, "http://127.0.0.1:1/other": false, "http://localhost:1/cb": true, "https://localhost:1/cb": false,
	} {
		if _, err := s.checkRedirect(c, address); (err == nil) != want {
			t.Errorf("%s: got %v", address, err)
		}
	}
}
