package mcp

import (
	"context"

	"github.com/coatcheck/coatcheck/internal/admission"
	"github.com/coatcheck/coatcheck/internal/session"
)

// admit puts a client's session through the gate, and then through its resource's own rules.
func (s *Server) admit(ctx context.Context, held *session.Session, resource *Resource) (*admission.Principal, error) {
	p, err := s.config.Gate.Session(ctx, held)
	if err != nil {
		return nil, err
	}
	if account := p.Account(); !resource.admits(&account) {
		return nil, &admission.NotAllowed{Account: account}
	}
	return p, nil
}

// check is admit for a step that needs to know only whether a call would work.
func (s *Server) check(ctx context.Context, held *session.Session, resource *Resource) error {
	p, err := s.admit(ctx, held, resource)
	if err == nil {
		_, err = s.config.Services.Borrow(ctx, p, resource.route)
	}
	return err
}
