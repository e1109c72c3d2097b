package policy

import (
	"net/url"
	slashpath "path"
	"strings"
	"testing"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
)

// FuzzRoutes holds each decision to what ordinary servers would make of the path.
func FuzzRoutes(f *testing.F) {
	p := compile(f,
		config.Route{Path: "/assets/", Public: true},
		config.Route{Path: "/admin/", Allow: []string{"group:ops"}},
		config.Route{Path: "/api/", Upstream: "http://api.test/v1/"},
	)
	for _, seed := range []string{
		"/", "/assets/a.js?v=1", "/assets/../admin/", "/assets/%2e%2e%2fx", "/assets/..;/admin", `/assets\..\x`, "/%2561dmin/",
		"/admin#x", "//host/admin/", "/api/a%2Fb", "/api%2Fx", "/%61pi/x", "/api", "/api/../x", "/a%2fb/../admin/x",
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, target string) {
		u, err := url.ParseRequestURI(target)
		if err != nil || !strings.HasPrefix(target, "/") {
			t.Skip()
		}
		d := p.Decide(Request{Host: "app.test", URL: u})
		if d.Refusal != nil {
			return
		}
		for _, reading := range readings(target, u) {
			if d.Public && !strings.HasPrefix(reading+"/", "/assets/") {
				t.Errorf("it is public, and could be read as %q", reading)
			}
			if d.Admits(&Person{}) && strings.HasPrefix(Lower(reading)+"/", "/admin/") {
				t.Errorf("it is open to every user, and could be read as %q", reading)
			}
		}
		if d.Door.Upstream != "" {
			d.Door.To.Rewrite(u)
			if !strings.HasPrefix(u.EscapedPath(), "/v1/") || !strings.HasPrefix(slashpath.Clean(u.Path)+"/", "/v1/") {
				t.Errorf("it goes to %s, outside the upstream's path", u)
			}
		}
	})
}

func readings(target string, u *url.URL) []string {
	all := []string{u.Path, slashpath.Clean(u.Path), slashpath.Clean(strings.ReplaceAll(u.Path, `\`, "/"))}
	if twice, err := url.PathUnescape(u.Path); err == nil {
		all = append(all, slashpath.Clean(twice))
	}
	if whole, err := url.Parse(target); err == nil {
		all = append(all, slashpath.Clean("/"+whole.Path), u.ResolveReference(whole).Path)
	}
	return all
}
