package gateway

import (
	"cmp"
	"fmt"
	"net/url"
	"path"
	"slices"
	"strings"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/internal/config"
)

// A route is a configured route, ready for use.
type route struct {
	config.Route
	rules    Rules
	upstream *url.URL // nil if there is none
	// replaces is the start of the path that the upstream's own path stands in for.
	replaces string
}

// routes are in the order in which they are tried. The last matches everything.
type routes []*route

func newRoutes(s *config.Settings) (routes, error) {
	var table routes
	for i, c := range append(slices.Clip(s.Routes), config.Route{Path: "/"}) {
		r := &route{Route: c}
		var err error
		if r.rules, err = ParseRules(c.Allow); err != nil {
			return nil, s.Errorf("routes", "entry %d: allow: %w", i+1, err)
		}
		if target := cmp.Or(c.Upstream, s.Upstream); target != "" {
			if r.upstream, err = url.Parse(target); err != nil {
				return nil, fmt.Errorf("an upstream: %w", err)
			}
			if c.Upstream != "" && r.upstream.Path != "" {
				r.replaces = strings.TrimSuffix(c.Path, "/")
			}
		}
		table = append(table, r)
	}
	slices.SortStableFunc(table, func(a, b *route) int {
		return cmp.Or(cmp.Compare(hostRank(b.Host), hostRank(a.Host)), cmp.Compare(len(b.Path), len(a.Path)))
	})
	return table, nil
}

// hostRank puts an exact host before a wildcard, and that before none.
func hostRank(host string) int {
	if host == "" || host[0] == '*' {
		return len(host)
	}
	return 1 << 16
}

func (r *route) matchesHost(host string) bool {
	under, wide := strings.CutPrefix(r.Host, "*")
	return r.Host == "" || r.Host == host || wide && strings.HasSuffix(host, under)
}

func (r *route) matches(host, p string, fold bool) bool {
	if !r.matchesHost(host) {
		return false
	}
	dir := strings.TrimSuffix(r.Path, "/")
	if len(p) < len(dir) || p[:len(dir)] != dir && (!fold || !strings.EqualFold(p[:len(dir)], dir)) {
		return false
	}
	if len(p) == len(dir) {
		// /admin is under the rules of /admin/, but /assets is not as public as /assets/.
		return dir == r.Path || !r.Public
	}
	return p[len(dir)] == '/'
}

func (table routes) haveHosts() bool { return table[0].Host != "" }

func (table routes) haveRules() bool {
	return slices.ContainsFunc(table, func(r *route) bool { return r.rules != nil })
}

func (table routes) find(host, p string, fold bool) *route {
	for _, r := range table {
		if r.matches(host, p, fold) {
			return r
		}
	}
	return table[len(table)-1]
}

// A decision is how to treat one request.
//
// The app may read a path otherwise than we do: resolve dot segments, decode
// twice, drop ;parameters, ignore case or parse it again as a URL. So the request
// must satisfy the route of each reading, and one that could be read in odd ways
// is never public.
type decision struct {
	*route
	// others are the routes of the other readings.
	others []*route
	public bool
	// climbs is whether some reading of the path has a dot segment.
	climbs bool
}

func (table routes) decide(host string, u *url.URL) decision {
	host = hostname(host)
	d := decision{route: table.find(host, u.Path, false)}
	loose, climbs := loosen(u.Path)
	encodedSlash := strings.Contains(lower(u.RawPath), "%2f")
	d.public, d.climbs = d.Public && !climbs && !encodedSlash, climbs
	if len(table) > 1 {
		for _, reading := range slices.Compact([]string{u.Path, clean(u.Path), loose, reparse(u.Path)}) {
			d.also(table.find(host, reading, false))
			d.also(table.find(host, reading, true))
		}
	}
	return d
}

// also makes the request satisfy another route too.
func (d *decision) also(r *route) {
	if r != d.route && !slices.Contains(d.others, r) {
		d.others, d.public = append(d.others, r), d.public && r.Public
	}
}

// loosen returns p as the most lenient server would read it.
func loosen(p string) (loose string, climbs bool) {
	if !strings.ContainsAny(p, `%;\`) && !strings.Contains(p, "/.") {
		return clean(p), false
	}
	p = strings.NewReplacer("%2e", ".", "%2E", ".", "%2f", "/", "%2F", "/", "%5c", "/", "%5C", "/", `\`, "/").Replace(p)
	if again, err := url.PathUnescape(p); err == nil {
		p = again
	}
	segments := strings.Split(p, "/")
	for i, segment := range segments {
		segment, _, _ = strings.Cut(segment, ";")
		if dots := strings.TrimRight(segment, " \t\r\n\x00"); dots == "." || dots == ".." {
			segment, climbs = dots, true
		}
		segments[i] = segment
	}
	return clean(strings.Join(segments, "/")), climbs
}

// reparse returns p as read by an app that takes it for a whole URL: up to any
// fragment, and with //host/path as /path.
func reparse(p string) string {
	if end := strings.IndexAny(p, "#?\x00"); end >= 0 {
		p = p[:end]
	}
	if p = strings.ReplaceAll(p, `\`, "/"); strings.HasPrefix(p, "//") {
		_, rest, _ := strings.Cut(strings.TrimLeft(p, "/"), "/")
		p = "/" + rest
	}
	p, _ = loosen(p)
	return p
}

// clean is [path.Clean], but keeps a final slash.
func clean(p string) string {
	cleaned := path.Clean(p)
	if cleaned != "/" && strings.HasSuffix(p, "/") {
		return cleaned + "/"
	}
	return cleaned
}

func (d *decision) admits(p *person) bool {
	refuses := func(r *route) bool { return r.rules != nil && !r.rules.admit(p) }
	return !refuses(d.route) && !slices.ContainsFunc(d.others, refuses)
}

func (d *decision) session() coatcheck.Route {
	exempt := d.AllowCrossOrigin && !slices.ContainsFunc(d.others, func(r *route) bool { return !r.AllowCrossOrigin })
	return coatcheck.Route{Passive: d.Passive, Optional: d.public, AllowCrossOrigin: exempt}
}

// rewrite points u at the route's upstream, and keeps the path's own encoding.
func (r *route) rewrite(u *url.URL) {
	u.Scheme, u.Host = r.upstream.Scheme, r.upstream.Host
	if r.replaces == "" && (r.upstream.Path == "" || r.upstream.Path == "/") {
		return
	}
	rest := u.EscapedPath()
	for range len(r.replaces) {
		rest = rest[max(1, 3*strings.Count(rest[:1], "%")):]
	}
	if rest == "" {
		u.Path, u.RawPath = r.upstream.Path, r.upstream.RawPath
		return
	}
	if rest[0] == '%' { // an encoded slash ended the match
		rest = "/" + rest[len("%2F"):]
	}
	u.Path = strings.TrimSuffix(r.upstream.Path, "/") + u.Path[len(r.replaces):]
	u.RawPath = strings.TrimSuffix(r.upstream.EscapedPath(), "/") + rest
}
