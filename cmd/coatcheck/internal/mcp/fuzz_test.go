package mcp

import (
	"encoding/json"
	"net/url"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode"

	"github.com/coatcheck/coatcheck/internal/session"
)

func FuzzRedirect(f *testing.F) {
	for _, seed := range []string{"https://a.example/cb?x=1", "http://localhost:1/", "http://[::1]/", "cursor://a/b", "app:/cb", "javascript://a/%0ab", "http://a@localhost/"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, address string) {
		u, err := parseRedirect(address)
		if err != nil {
			return
		}
		// A browser's reading: the scheme is all before the first colon, and the host ends at the first of these.
		scheme, rest, _ := strings.Cut(strings.ToLower(address), ":")
		host, _, _ := strings.Cut(strings.NewReplacer("?", "/", "#", "/", `\`, "/").Replace(strings.TrimLeft(rest, "/")), "/")
		if scheme != u.Scheme || slices.Contains(notAnAppsScheme, scheme) || strings.ContainsFunc(address, unicode.IsControl) {
			t.Errorf("accepted with the scheme %q", scheme)
		}
		if (scheme == "http" || scheme == "https") && host != strings.ToLower(u.Host) {
			t.Errorf("a browser goes to %q, and the user is shown %q", host, u.Host)
		}
	})
}

func FuzzRegistration(f *testing.F) {
	f.Add((&registration{nonce: "n", name: "Agent", secretHash: hashSecret("s"), redirects: []redirectHash{{1}}}).id())
	f.Add((&registration{name: "a\u202eb\n"}).id())
	f.Fuzz(func(t *testing.T, id string) {
		r, err := parseRegistration(id)
		if err == nil && (r.name == "" || r.name != cleanName(r.name, "")) {
			t.Errorf("the name is %q", r.name)
		}
	})
}

func FuzzRegister(f *testing.F) {
	f.Add(`{"client_name":" Agent\u0000","redirect_uris":["cursor://a/b","http://localhost/"],"token_endpoint_auth_method":"client_secret_post"}`)
	s := &Server{engine: session.New(session.Config{})}
	f.Fuzz(func(t *testing.T, body string) {
		var asked clientMetadata
		if json.Unmarshal([]byte(body), &asked) != nil {
			return
		}
		answer, err := s.newClient(asked)
		if err != nil {
			return
		}
		c, err := s.findClient(t.Context(), answer.ID)
		if err != nil || c.name != answer.Name || c.confidential != (answer.Secret != "") {
			t.Fatalf("registered %+v, and found %+v, %v", answer, c, err)
		}
		for _, address := range asked.Redirects {
			if _, err := s.checkRedirect(c, address); err != nil {
				t.Errorf("%q: %v", address, err)
			}
		}
	})
}

func FuzzDocument(f *testing.F) {
	f.Add("https://a.example/c", "\ufeff"+`{"client_id":"https://a.example/c","redirect_uris":["https://a.example/","data:x"],"jwks":{}}`)
	f.Fuzz(func(t *testing.T, id, body string) {
		d, err := parseDocument(id, []byte(body))
		if err != nil {
			return
		}
		if c := d.client(); c.id != id || c.name == "" || !strings.HasPrefix(strings.ToLower(id), "https://") {
			t.Errorf("got %+v", c)
		}
	})
}

func FuzzAssertion(f *testing.F) {
	f.Add("eyJhbGciOiJFUzI1NiJ9.eyJzdWIiOiJhIiwiaXNzIjoiYSJ9.c2ln")
	f.Add("eyJhbGciOiJub25lIn0.e30.")
	s := &Server{engine: session.New(session.Config{})}
	s.config.Settings.Clients = []string{"registered"} // so nothing is fetched
	f.Fuzz(func(t *testing.T, assertion string) {
		if from, err := s.identifyBySignature(t.Context(), "", assertion); err == nil {
			t.Errorf("took it for %+v", from)
		}
	})
}

func FuzzPending(f *testing.F) {
	f.Add((&pending{expires: time.UnixMilli(5), client: holder{ID: "a", Confidential: true}, state: "s", approved: true}).encode())
	f.Fuzz(func(t *testing.T, plain []byte) {
		var p, again pending
		if !p.decode(plain) {
			return
		}
		p.picks = append([]string{}, p.picks...) // a cookie from before there were picks has nil, which means the same
		if !again.decode(p.encode()) || !reflect.DeepEqual(p, again) {
			t.Errorf("%+v came back as %+v", p, again)
		}
	})
}

func FuzzResourceIndicator(f *testing.F) {
	for _, seed := range []string{"https://a.example/mcp", "HTTPS://A.example:443/mcp/?x", "https://a.example/mcp/../b", "https://a.example/mcp%2f"} {
		f.Add(seed)
	}
	s := &Server{config: Config{Resources: []*Resource{NewResource(url.URL{Scheme: "https", Host: "a.example", Path: "/mcp/"}, nil, nil)}}}
	f.Fuzz(func(t *testing.T, address string) {
		if r, _ := s.indicated(url.Values{"resource": {address}}); r != nil {
			u, _ := url.Parse(address)
			if u = u.JoinPath("/"); !strings.EqualFold(u.Hostname(), "a.example") || !strings.HasPrefix(u.Path, "/mcp/") {
				t.Errorf("%s is taken for %s", u, r.id)
			}
		}
	})
}
