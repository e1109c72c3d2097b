package policy

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/testing/randomroutes"
)

type route = config.Route

var (
	admins, staff = []string{"group:admins"}, []string{"group:staff"}
	fiveMinutes   = config.Duration(5 * time.Minute)
)

func tryCompile(routes ...route) (*Policy, error) {
	s := config.Defaults()
	s.Upstream, s.Allow, s.Providers = "http://app.test", []string{"*"}, map[string]config.Provider{"oidc": signIn}
	for _, r := range routes {
		r.Path = cmp.Or(r.Path, "/")
		s.Routes = append(s.Routes, r)
	}
	return Compile(s, nil)
}

func compile(t testing.TB, routes ...route) *Policy {
	t.Helper()
	p, err := tryCompile(routes...)
	if err != nil {
		t.Fatal(err)
	}
	return p
}

// request reads "METHOD [host]/path". Its body is JSON, unless the headers say otherwise.
func request(t testing.TB, line string, headers ...string) Request {
	t.Helper()
	method, target, _ := strings.Cut(line, " ")
	host, _, _ := strings.Cut(target, "/")
	u, err := url.ParseRequestURI(target[len(host):])
	if err != nil {
		t.Fatal(err)
	}
	r := Request{Host: cmp.Or(host, "app.test"), URL: u, Methods: []string{method}, Header: http.Header{"Content-Type": {"application/json"}}}
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		r.Header.Set(name, value)
	}
	return r
}

// describe words who may come in.
func describe(d Decision) string {
	switch {
	case d.Refusal != nil:
		return "nobody"
	case d.Public:
		return "guests"
	case len(d.Guards) == 0:
		return "users"
	}
	var words []string
	for _, g := range d.Guards {
		word := string(g.Kind)
		if g.Kind == Allow {
			word = strings.TrimPrefix(g.Route.Allow[0], "group:")
		}
		words = append(words, word)
	}
	slices.Sort(words)
	return strings.Join(words, " ")
}

func TestWhoGetsIn(t *testing.T) {
	admin := route{Path: "/admin/", Allow: admins, MaxAge: fiveMinutes}
	internal := route{Path: "/admin/", Upstream: "http://APP.test:80/internal/", Allow: admins}
	mcp := route{Path: "/tools", Upstream: "http://app.test/mcp", MCP: true}
	for name, c := range map[string]struct {
		routes []route
		want   map[string]string
	}{
		"a route that says nothing inherits": {
			[]route{admin, {Path: "/admin/help/"}, {Pattern: "/poll$", Passive: true}, {Path: "/admin/", Methods: []string{"PUT"}}, {Host: "b.test", Upstream: "http://b"}},
			map[string]string{
				"GET /admin/help/x": "admins max_age", "GET /admin/poll": "admins max_age", "PUT /admin/x": "admins max_age",
				"GET b.test/admin/x": "admins max_age", "GET /admin/HELP/": "admins max_age", "GET /poll": "users",
			},
		},
		"each key is replaced by itself": {
			[]route{admin, {Path: "/admin/a/", Allow: staff}, {Path: "/admin/b/", Public: true}, {Path: "/admin/b/c/"}, {Path: "/admin/", Methods: []string{"GET"}, Allow: staff}},
			map[string]string{"PUT /admin/a/": "max_age staff", "PUT /admin/b/": "guests", "PUT /admin/b": "admins max_age", "PUT /admin/b/c/": "users", "GET /admin/": "max_age staff"},
		},
		"a host and a path both hold": {
			[]route{admin, {Host: "ops.test", Allow: staff}, {Host: "*.www.test", Public: true}, {Path: "/assets/", Public: true}, {Host: "b.test", Path: "/admin/", Public: true}},
			map[string]string{
				"GET ops.test/admin/": "admins max_age staff", "GET ops.test/assets/a": "staff", "GET a.www.test/x": "guests",
				"GET a.www.test/admin/": "admins max_age", "GET b.test/admin/": "guests", "GET OPS.test.:8/x": "staff", "GET ops.test,x/": "nobody",
			},
		},
		"patterns add": {
			[]route{admin, {Pattern: "export", Allow: staff}, {Pattern: `\.map$`, MaxAge: fiveMinutes}, {Path: "/assets/", Public: true}},
			map[string]string{"GET /admin/export": "admins max_age staff", "GET /export.map": "max_age staff", "GET /assets/a.map": "max_age", "GET /EXPORT": "staff", "GET /c%23": "max_age staff"},
		},
		"a public pattern opens only what its prefix is under": {
			[]route{
				{Allow: staff}, admin, {Pattern: `^/.*\.json$`, Public: true}, {Pattern: `^/admin/logo\.(png|json)$`, Public: true},
				{Pattern: `^/ops/up$`, Public: true}, {Pattern: "^/ops/", Allow: admins}, {Pattern: `^/ops/late$`, Public: true}, mcp,
			},
			map[string]string{
				"GET /a.json": "guests", "GET /admin/users.json": "admins max_age", "GET /admin/logo.json": "guests", "GET /Admin/users.json": "nobody",
				"GET /ops/a.json": "admins staff", "GET /ops/up": "guests", "GET /ops/late": "admins staff", "GET /tools/a.json": "mcp staff",
			},
		},
		"an app's path keeps its rules": {
			[]route{
				internal, mcp, {Path: "/v1/", Upstream: "http://app.test/", Public: true}, {Path: "/side/", Upstream: "http://app.test/internal/db/"},
				{Path: "/logo/", Upstream: "http://app.test/internal/logo/", Public: true}, {Path: "/admin/jobs/", Upstream: "http://app.test/jobs/"},
			},
			map[string]string{
				"GET /internal/x": "admins", "GET /Internal": "admins", "GET /v1/internal/x": "admins", "GET /side/x": "admins", "GET /jobs/1": "admins",
				"GET /logo/a": "guests", "GET /v1/x": "guests", "GET /x": "users", "POST /mcp": "nobody", "POST /v1/mcp/": "nobody", "POST /tools": "mcp",
			},
		},
		"also those of methods, patterns and hosts": {
			[]route{
				{Path: "/a/", Upstream: "http://app.test/b/"}, {Path: "/a/x/", Methods: []string{"PUT"}, Allow: admins}, {Pattern: "^/a/[0-9]+/edit", Allow: staff},
				{Host: "ops.test", Upstream: "http://app.test/ops/", Allow: admins}, {Host: "mcp.test", Path: "/mcp", MCP: true}, {Host: "hr.test", Allow: staff},
			},
			map[string]string{
				"PUT /b/x/1": "admins", "GET /b/x/1": "users", "GET /b/7/edit": "staff", "GET /b/z/edit": "users", "GET /ops/x": "admins", "GET /mcp": "nobody", "GET /": "users",
			},
		},
		"an app of a host's own keeps its rules": {
			[]route{
				{Host: "ops.test", Upstream: "http://b.test", Allow: admins}, {Path: "/tools/", Upstream: "http://b.test/"},
				{Host: "c.test", Upstream: "http://b.test"}, {Host: "d.test", Upstream: "http://b.test", Allow: staff},
			},
			map[string]string{"GET /tools/x": "admins staff", "GET c.test/x": "admins staff", "GET d.test/x": "staff", "GET ops.test/x": "admins", "GET /x": "users"},
		},
		"a path that shuts a public one again is not opened by a wide pattern": {
			[]route{{Public: true}, {Path: "/private/"}, {Pattern: `^/.*\.css$`, Public: true}, {Pattern: `^/private/logo$`, Public: true}},
			map[string]string{"GET /private/a.css": "users", "GET /private/logo": "guests", "GET /a.css": "guests"},
		},
		"an MCP server keeps what is under it": {
			[]route{mcp, {Path: "/tools/a/"}, {Path: "/tools/docs/", Public: true}, {Path: "/tools/ui/", Allow: staff}, {Path: "/tools", Methods: []string{"GET"}, Public: true}},
			map[string]string{"POST /tools/a/": "mcp", "GET /tools": "mcp", "GET /tools/docs/": "guests", "GET /tools/ui/": "staff"},
		},
	} {
		p := compile(t, c.routes...)
		for line, want := range c.want {
			if got := describe(p.Decide(request(t, line))); got != want {
				t.Errorf("%s: %s is for %s, want %s", name, line, got, want)
			}
		}
	}
}

func TestARequestMeetsTheRulesOfEachMethodThatItCouldStandFor(t *testing.T) {
	p := compile(t, route{Path: "/x", Methods: []string{"DELETE"}, Allow: admins})
	overrides := []Request{
		request(t, "POST /x", "Content-Type: application/x-www-form-urlencoded; charset=utf-8"),
		request(t, "POST /x", "Content-Type: Multipart/Form-Data; boundary=b"),
		request(t, "POST /x", "Content-Type: "),
		request(t, "PUT /x", "X_HTTP_Method_Override: delete"),
		request(t, "PUT /x", "X-Method-Override: A,B,C,D,E,F,G,H,I,DELETE"),
	}
	for _, query := range []string{
		"_method=DELETE" + strings.Repeat("&", 10_000), strings.Repeat("a=1&", 10_000) + "_method=DELETE", "%zz&_method=DELETE", "a=%zz;_method=delete",
		"%5fmethod=%44ELETE", "_METHOD=DELETE", "_method[]=DELETE", ".method=DELETE", "+_method=DELETE", "_method=DELETE%00", "_method=+DELETE",
	} {
		overrides = append(overrides, request(t, "POST /x?"+query))
	}
	for _, r := range overrides {
		for override, want := range map[bool]string{true: "admins", false: "users"} {
			p.methodOverride = override
			if got := describe(p.Decide(r)); got != want {
				t.Errorf("%.40s with %v is for %s, want %s", r.URL, r.Header, got, want)
			}
		}
	}
	p.methodOverride = true
	for _, r := range []Request{request(t, "POST /x?payment_method=DELETE"), request(t, "PUT /x", "Content-Type: multipart/form-data")} {
		if got := describe(p.Decide(r)); got != "users" {
			t.Errorf("%s %s is for %s", r.Methods, r.URL, got)
		}
	}
}

func TestWhatCannotBeMadeSafeIsRefused(t *testing.T) {
	mcp := route{Path: "/mcp", MCP: true}
	for want, routes := range map[string][]route{
		`write pattern: '^/hook'`:                    {{Pattern: "/hook", Public: true}},
		`write pattern: '^/.*\.css$'`:                {{Pattern: `\.css$`, Public: true}},
		`write pattern: '^(?:/a|/b)'`:                {{Pattern: "^/a|/b", Public: true}},
		`must start with ^`:                          {{Pattern: "^?/a", Public: true}},
		`would inherit the max_age of/`:              {{MaxAge: fiveMinutes}, mcp},
		`write pattern: '^/u/[^/]+/a\.b/[^/]+(/|$)'`: {{Path: "/u/:id/a.b/{x}/", Allow: admins}},
		`write pattern: '^/admin/'`:                  {{Pattern: "^admin/", Allow: admins}},
		`not tried on the query`:                     {{Pattern: `\?action=delete`, MaxAge: fiveMinutes}},
		`add allow: ["*"]`:                           {mcp, {Path: "/mcp/ui/", Upstream: "http://ui.test"}},
	} {
		if _, err := tryCompile(routes...); err == nil || !strings.Contains(strings.ReplaceAll(err.Error(), "of /", "of/"), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
	for _, anchored := range []string{"^/a$|^/b$", "(?i)^/a", "(^/a|^/b)c", `\A/a`, "^"} {
		compile(t, route{Pattern: anchored, Public: true})
	}
}

func TestLocationsAreMappedBack(t *testing.T) {
	site := &url.URL{Scheme: "https", Host: "site.test"}
	mcp, v2 := route{Path: "/tools", Upstream: "http://127.0.0.1:8000/mcp"}, route{Path: "/v2/", Upstream: "http://app.test/"}
	api := route{Path: "/api/", Upstream: "https://api.test/v1/", Tokens: []string{"acme"}}
	for _, c := range []struct {
		route          route
		location, want string
	}{
		{mcp, "http://127.0.0.1:8000/mcp/?a=%2F#b", "https://site.test/tools/?a=%2F#b"},
		{mcp, "http://localhost:8000/mcp", "https://site.test/tools"},
		{mcp, "//127.0.0.1:8000/mcp/a%2Fb", "https://site.test/tools/a%2Fb"},
		{mcp, "/mcp/", "https://site.test/tools/"},
		{mcp, "http://site.test/mcp/", "https://site.test/tools/"},
		{mcp, "http://127.0.0.1:8000/mcpx", "https://site.test/mcpx"},
		{mcp, "http://127.0.0.1:8001/mcp", ""},
		{mcp, "https://id.test/mcp", ""},
		{mcp, "next", ""},
		{v2, "/login", "https://site.test/v2/login"},
		{v2, "/v2/login", ""},
		{v2, "/auth/logout", ""},
		{route{}, "http://app.test//evil.test/", "https://site.test//evil.test/"},
		{route{}, "/x", ""},
		{api, "https://api.test/v1/users/7", "https://site.test/api/users/7"},
		{api, "https://api.test/download", ""},
	} {
		if got := compile(t, c.route).Routes[0].MapBack(c.location, site, "/auth"); got != cmp.Or(c.want, c.location) {
			t.Errorf("on %s, %s became %s", c.route.Path, c.location, got)
		}
	}
}

// admitted lists who may send a request.
func admitted(d Decision) (who []string) {
	if d.Refusal != nil {
		return nil
	}
	if d.Public {
		who = append(who, "a guest")
	}
	for _, groups := range [][]string{nil, {"admins"}, {"staff"}, {"admins", "staff"}} {
		for _, age := range []time.Duration{0, 10 * time.Minute, 24 * time.Hour} {
			tooOld := d.MaxAge() != 0 && age > d.MaxAge()
			if d.Admits(&Person{Provider: "oidc", Groups: groups}) && !tooOld {
				who = append(who, fmt.Sprint("a user in ", groups, " of ", age, " ago, by MCP: ", d.Door.MCP))
			}
		}
	}
	if d.AllowCrossOrigin {
		for _, w := range who {
			who = append(who, w+", from another origin")
		}
	}
	return who
}

func TestARouteThatStatesNoRuleOpensNothing(t *testing.T) {
	compared, refused := 0, 0
	for seed := range uint64(3000) {
		random := randomroutes.New(seed, "http://app.test", "http://other.test")
		routes := random.Routes()
		before, err := tryCompile(routes...)
		if err != nil {
			continue
		}
		routes, added := random.AddSilentRoute(routes)
		after, err := tryCompile(routes...)
		if err != nil {
			continue
		}
		for range 40 {
			line, headers := random.Request()
			r := request(t, line, headers...)
			was := admitted(before.Decide(r))
			for _, who := range admitted(after.Decide(r)) {
				if !slices.Contains(was, who) {
					t.Fatalf("seed %d: %s %q now admits %s\nadded: %s\n%s", seed, line, headers, who, randomroutes.YAML(added), randomroutes.YAML(routes...))
				}
			}
			compared++
			if !slices.Contains(was, "a user in [] of 24h0m0s ago, by MCP: false") {
				refused++
			}
		}
	}
	if compared < 50_000 || refused < compared/5 {
		t.Errorf("only %d requests were compared, and %d of them had anything to open", compared, refused)
	}
}

func manyRoutes(paths, patterns int) (routes []route) {
	for i := range paths {
		routes = append(routes, route{Path: fmt.Sprintf("/area%d/", i), Allow: admins, Methods: []string{[]string{"GET", "PUT", "DELETE"}[i%3]}})
	}
	for i := range patterns {
		routes = append(routes, route{Pattern: fmt.Sprintf(`/[^/]+/.*report%d\b`, i), Allow: staff})
	}
	return routes
}

func TestALongPathIsRefusedBeforePatternsReadIt(t *testing.T) {
	for _, c := range []struct {
		patterns int
		path     string
		want     error
	}{
		{0, strings.Repeat("a", maxPath-1), nil},
		{0, strings.Repeat("%41", 37_000), ErrTooLong},
		{5, strings.Repeat("a", maxPath-2), nil},
		{1000, strings.Repeat("a", 1000), nil},
		{100, strings.Repeat("a", 2000), ErrTooLong},
		{100, strings.Repeat("%EF%B7%BA", 100), ErrTooLong}, // each of these stands for 18 letters
	} {
		if got := compile(t, manyRoutes(1, c.patterns)...).Decide(request(t, "GET /"+c.path)).Refusal; !errors.Is(got, c.want) {
			t.Errorf("%d bytes and %d patterns: got %v", len(c.path), c.patterns, got)
		}
	}
}

func TestMemoryGrowsOnlyAsTheRoutesDo(t *testing.T) {
	allocated := func(n int) uint64 {
		var before, after runtime.MemStats
		routes := manyRoutes(n, 0)
		runtime.ReadMemStats(&before)
		compile(t, routes...)
		runtime.ReadMemStats(&after)
		return after.TotalAlloc - before.TotalAlloc
	}
	if small, large := allocated(1000), allocated(10_000); large > 20*small {
		t.Errorf("1,000 routes take %d bytes, and 10,000 take %d", small, large)
	}
}

func BenchmarkDecide(b *testing.B) {
	overrides := "X-Http-Method-Override: A,B,C,D,E,F,G,H,I"
	for _, c := range []struct {
		name            string
		paths, patterns int
		request         Request
	}{
		{"one route", 1, 0, request(b, "GET /area0/page")},
		{"10,000 routes", 10_000, 0, request(b, "GET /area0/page")},
		{"10,000 routes, a path that climbs", 10_000, 0, request(b, "POST /a/../b", overrides)},
		{"20 routes, nine methods, the longest path", 20, 0, request(b, "POST /"+strings.Repeat("%2541", 3200), overrides)},
		{"100 patterns, the longest path", 20, 100, request(b, "POST /"+strings.Repeat("%2541/", 160), overrides)},
		{"100 patterns, 110 KB", 20, 100, request(b, "POST /"+strings.Repeat("%41", 37_000), overrides)},
	} {
		p := compile(b, manyRoutes(c.paths, c.patterns)...)
		b.Run(c.name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				p.Decide(c.request)
			}
		})
	}
}
