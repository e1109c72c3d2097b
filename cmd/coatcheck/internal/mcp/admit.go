package mcp

import (
	"context"
	"errors"

	"github.com/coatcheck/coatcheck/internal/admission"
	"github.com/coatcheck/coatcheck/internal/connection"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/secret"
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
	_, err := s.admit(ctx, held, resource)
	if err == nil {
		_, err = s.serviceToken(ctx, held.User, resource, "")
	}
	return err
}

var errNotConnected = errors.New("the user has no working connection to the route's service")

func (s *Server) serviceIsFailing(ctx context.Context, user string, resource *Resource) bool {
	c, _ := s.connectionOf(ctx, user, resource) // if the store is down, that is the failure
	return c.State == connection.Failing
}

// serviceToken returns the user's token for the resource's service, if it has one.
// Rejected is a token that the server has refused, or "".
func (s *Server) serviceToken(ctx context.Context, user string, resource *Resource, rejected secret.String) (secret.String, error) {
	if resource.service == nil {
		return "", nil
	}
	if err := s.config.AuditLog.Stalled(); err != nil {
		return "", err
	}
	g, err := s.config.Vault.Refresh(ctx, user, resource.service.Name(), rejected)
	if errors.Is(err, connection.ErrNotConnected) || errors.Is(err, connection.ErrNeedsConsent) {
		return "", errNotConnected
	}
	return g.Token.Access, err
}
