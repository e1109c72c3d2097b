package mcp

import (
	"cmp"
	"net/url"
	"path"
	"strings"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/policy"
	"github.com/coatcheck/coatcheck/internal/admission"
	"github.com/coatcheck/coatcheck/internal/web/origin"
)

// This file says which resource an address means (RFC 8707).

// A Resource is one MCP route.
type Resource struct {
	url *url.URL
	// id is its address, with no final slash. A client's session has it.
	id, origin string
	route      *policy.Route
	admits     func(*admission.Account) bool
}

// NewResource returns the resource of a route at address, which takes the users that admits does.
func NewResource(address url.URL, route *policy.Route, admits func(*admission.Account) bool) *Resource {
	address.Path = strings.TrimSuffix(address.Path, "/")
	return &Resource{url: &address, id: originOf(&address) + address.EscapedPath(), origin: originOf(&address), route: route, admits: admits}
}

// metadataURL returns where a client that has asked for path finds the resource's metadata.
func (r *Resource) metadataURL(path string) string {
	asked := &url.URL{Path: path}
	if !isPlainPath(asked) || path == "/" {
		asked = r.url
	}
	return r.origin + resourceMetadataPath + asked.EscapedPath()
}

// originOf spells an origin as clients do, since they compare it byte for byte.
func originOf(u *url.URL) string {
	scheme := strings.ToLower(u.Scheme)
	usualPort := map[string]string{"http": ":80", "https": ":443"}[scheme]
	return scheme + "://" + strings.TrimSuffix(strings.ToLower(u.Host), usualPort)
}

// isPlainPath reports whether every server reads u's path alike.
func isPlainPath(u *url.URL) bool {
	isClean := u.Path == "" || path.Clean(u.Path) == u.Path || path.Clean(u.Path)+"/" == u.Path
	return isClean && u.RawPath == "" && !strings.ContainsAny(u.Path, `%;\?#`)
}

// resourceAt returns the resource with the longest path that p is under, or nil.
func (s *Server) resourceAt(hostname, p string) (best *Resource) {
	for _, r := range s.config.Resources {
		under := strings.EqualFold(r.url.Hostname(), hostname) && strings.HasPrefix(p+"/", r.url.Path+"/")
		isLonger := best == nil || len(r.url.Path) > len(best.url.Path)
		if under && isLonger {
			best = r
		}
	}
	return best
}

// resourceWithID returns nil if the settings no longer have it.
func (s *Server) resourceWithID(id string) *Resource {
	for _, r := range s.config.Resources {
		if r.id == id {
			return r
		}
	}
	return nil
}

// resourceOn returns that of the route with this name, or nil.
func (s *Server) resourceOn(route string) *Resource {
	for _, r := range s.config.Resources {
		if r.route.Name() == route {
			return r
		}
	}
	return nil
}

// indicated returns the one resource that a request's resource parameters name, or nil if
// they name none. Clients add a slash, a query or a longer path to the address that they were given, or keep only its origin.
func (s *Server) indicated(params url.Values) (named *Resource, err error) {
	for _, address := range params["resource"] {
		if address == "" {
			continue
		}
		var r *Resource
		if u, err := url.Parse(address); err == nil && origin.IsWeb(u) && isPlainPath(u) {
			if at := s.resourceAt(u.Hostname(), u.Path); at != nil && origin.Same(at.url, u) {
				r = at
			}
		}
		if r == nil && s.resourcesOn(address) != nil {
			continue
		}
		if r == nil || cmp.Or(named, r) != r {
			return nil, refuse(invalidTarget, "resource must be the address of one MCP server here")
		}
		named = r
	}
	return named, nil
}

// resourcesOn returns the resources that an address may mean if it is only an origin: theirs, or the issuer's.
func (s *Server) resourcesOn(address string) (found []*Resource) {
	u, err := url.Parse(address)
	if err != nil || !origin.IsWeb(u) || strings.TrimPrefix(u.Path, "/") != "" {
		return nil
	}
	for _, r := range s.config.Resources {
		if origin.Same(r.url, u) {
			found = append(found, r)
		}
	}
	if found == nil && originOf(u) == s.issuer {
		return s.config.Resources
	}
	return found
}

// candidates returns the resources that an authorization request may be for: at least one, or a refusal.
func (s *Server) candidates(query url.Values) ([]*Resource, error) {
	named, err := s.indicated(query)
	if err != nil {
		return nil, err
	}
	if named != nil {
		return []*Resource{named}, nil
	}
	if found := s.resourcesOn(query.Get("resource")); found != nil {
		return found, nil
	}
	return s.config.Resources, nil
}
