package mcp

import "github.com/coatcheck/coatcheck/internal/web/pages"

// Describe implements [signin.Delegate].
func (s *Server) Describe(holder []byte) (access pages.Access, services []string) {
	c, err := decodeClient(holder)
	if err != nil {
		return access, nil // a later release's, which its user can still end
	}
	access.Server = c.Resource
	if u, err := documentAddress(c.ID); err == nil {
		access.Publisher = u.Hostname()
	}
	if r := s.resourceWithID(c.Resource); r != nil && r.service != nil {
		access.Services, services = []string{r.service.Title()}, []string{r.service.Name()}
	}
	return access, services
}
