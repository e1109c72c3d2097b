package mcp

import (
	"cmp"
	"context"
	"errors"
	"net/http"

	"github.com/coatcheck/coatcheck/internal/bridge"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/secret"
	"github.com/coatcheck/coatcheck/vault"
)

// An activity says whether a request keeps its session alive.
type activity bool

const (
	active  activity = true
	passive activity = false
)

// admit puts a client's session through all that a browser's goes through: its sign-in
// is refreshed if that is due, and the rules are applied. Then it calls next, with r as
// that session's request, and with [session.ErrEnded], [bridge.ErrNotAllowed], an outage or nil.
func (s *Server) admit(w http.ResponseWriter, r *http.Request, held *session.Session, counts activity, resource *Resource, next func(*http.Request, error)) {
	if held.Status != session.Live {
		next(r, session.ErrEnded)
		return
	}
	s.requests.Serve(w, r, held, counts == passive, s.config.Flows.Handler(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		account, signedIn := s.config.Flows.Account(r.Context())
		switch {
		case !signedIn:
			next(r, cmp.Or(s.requests.Outage(r.Context()), session.ErrEnded))
		case !resource.admits(account):
			next(r, bridge.ErrNotAllowed)
		default:
			next(r, nil)
		}
	})))
}

var errNotConnected = errors.New("the user has no working connection to the route's service")

// serviceToken returns the user's token for the resource's service, if it has one.
// Rejected is a token that the server has refused, or "".
func (s *Server) serviceToken(ctx context.Context, user string, resource *Resource, rejected secret.String) (secret.String, error) {
	if resource.service == nil {
		return "", nil
	}
	g, err := s.config.Vault.Refresh(ctx, user, resource.service.Name(), rejected)
	if errors.Is(err, vault.ErrNotConnected) || errors.Is(err, vault.ErrNeedsConsent) {
		return "", errNotConnected
	}
	return g.Token.Access, err
}
