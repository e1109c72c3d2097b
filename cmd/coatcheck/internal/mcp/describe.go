package mcp

import (
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/signin"
	"github.com/coatcheck/coatcheck/internal/web/pages"
)

// A party is a client or a pass, as its user knows it.
type party struct {
	passID         string
	clientID, name string
	// resource is "" for a pass, which may be for several.
	resource  string
	accounts  session.Bindings
	approvals approvals
}

// partiesOf returns the client that holds a session, if one does, and then its passes.
// It leaves out what a later release has stored, which its user can still end.
func (s *Server) partiesOf(state *session.State) (parties []party) {
	now := s.engine.Clock().Now()
	if c, err := clientOf(state); err == nil {
		parties = append(parties, party{"", c.ID, c.Name, c.Resource, state.Bindings, decodeApprovals(c.extension(approvalsTag), now)})
	}
	passes, _ := state.Passes(now)
	for _, p := range passes {
		parties = append(parties, party{p.ID, passClientID(&p), p.Name, "", p.Bindings, decodeApprovals(p.Approvals, now)})
	}
	return parties
}

// Describe implements [signin.Delegate].
func (s *Server) Describe(sessionID string, state *session.State) (access pages.Access, services []string) {
	for _, p := range s.partiesOf(state) {
		if p.passID == "" {
			access = s.accessOf(p, s.resourceWithID(p.resource))
		}
		if r := s.resourceWithID(p.resource); r != nil {
			services = r.route.Tokens
		}
		for _, a := range p.approvals {
			if a.step == stepAsked && !s.isDenied(a) {
				access.Waiting = append(access.Waiting, pages.WaitingCall{Client: p.name, Tool: a.tool, URL: s.approvalURL(sessionID, a.id)})
			}
		}
	}
	return access, services
}

// accessOf says what p has at a resource, which is nil if the settings no longer have it.
func (s *Server) accessOf(p party, r *Resource) pages.Access {
	access := pages.Access{Server: p.resource, IsPass: p.passID != ""}
	if u, err := documentAddress(p.clientID); err == nil {
		access.Publisher = u.Hostname()
	}
	if r == nil {
		return access
	}
	access.Server = r.id
	for _, service := range s.servicesOf(r) {
		account, _ := p.accounts.At(service.Name())
		access.Services = append(access.Services, signin.WithLabel(service.Title(), account.Label))
	}
	return access
}
