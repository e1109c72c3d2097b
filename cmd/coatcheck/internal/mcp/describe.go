package mcp

import "github.com/coatcheck/coatcheck/internal/web/pages"

// Describe implements [signin.Delegate].
func (s *Server) Describe(sessionID string, holder []byte) (access pages.Access, services []string) {
	c, err := decodeClient(holder)
	if err != nil {
		return access, nil // a later release's, which its user can still end
	}
	access = s.accessOf(&c.holder)
	for _, a := range c.approvals(s.engine.Clock().Now()) {
		if a.step == stepAsked {
			access.Waiting = append(access.Waiting, pages.WaitingCall{Client: c.Name, Tool: a.tool, URL: s.approvalURL(sessionID, a.id)})
		}
	}
	if r := s.resourceWithID(c.Resource); r != nil && r.service != nil {
		services = []string{r.service.Name()}
	}
	return access, services
}

func (s *Server) accessOf(h *holder) (access pages.Access) {
	access.Server = h.Resource
	if u, err := documentAddress(h.ID); err == nil {
		access.Publisher = u.Hostname()
	}
	if r := s.resourceWithID(h.Resource); r != nil && r.service != nil {
		access.Services = []string{r.service.Title()}
	}
	return access
}
