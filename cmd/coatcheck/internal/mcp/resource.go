package mcp

import (
	"context"
	"errors"
	"net/http"

	"github.com/coatcheck/coatcheck/internal/bridge"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/web/header"
	"github.com/coatcheck/coatcheck/internal/web/pages"
	"github.com/coatcheck/coatcheck/secret"
)

// A Call is a request to an MCP server.
type Call struct {
	Resource *Resource
	// Path is the one that the client asked for.
	Path string
	// ForeignOrigin is whether it comes from a page that the settings do not trust.
	ForeignOrigin bool

	// These two are set once it is admitted. Token is the user's at the route's service, if it has one.
	ClientID string
	Token    secret.String

	server *Server
	held   session.Session
}

var (
	errNoToken       = errors.New("the call has no bearer token")
	errForeignOrigin = errors.New("the call is from a page on another origin")
)

// Protect calls next if r has an access token for the call's resource, and otherwise answers it.
// Next gets r as a request of the client's session.
func (s *Server) Protect(w http.ResponseWriter, r *http.Request, call *Call, next func(*http.Request)) {
	call.server = s
	share(w.Header(), r)
	if err := call.load(r); err != nil {
		call.Refuse(w, r, err)
		return
	}
	s.admit(w, r, &call.held, active, call.Resource, func(r *http.Request, err error) {
		if err == nil {
			call.Token, err = s.serviceToken(r.Context(), call.held.User, call.Resource, "")
		}
		if err != nil {
			call.Refuse(w, r, err)
			return
		}
		next(r)
	})
}

func (c *Call) load(r *http.Request) error {
	text, ok := header.Bearer(r.Header)
	if !ok {
		return errNoToken // before the origin, so that a client in a browser learns where to authorize
	}
	if c.ForeignOrigin {
		return errForeignOrigin
	}
	token, ok := session.ParseToken(session.AccessToken, text)
	if !ok {
		return session.ErrNoSession
	}
	client, err := c.server.engine.LoadClient(r.Context(), &c.held, token)
	if err == nil && client.Resource != c.Resource.id {
		return session.ErrNoSession
	}
	c.ClientID = client.ID
	return err
}

// ReplaceToken gets a new Token, after the server has refused the one that it was given.
func (c *Call) ReplaceToken(ctx context.Context) (err error) {
	c.Token, err = c.server.serviceToken(ctx, c.held.User, c.Resource, c.Token)
	return err
}

// IsRefusal reports whether err is one for [Call.Refuse], and no failure to reach the server.
func IsRefusal(err error) bool { return errors.Is(err, errNotConnected) }

// Refuse answers a call that cannot go on because of err.
func (c *Call) Refuse(w http.ResponseWriter, r *http.Request, err error) {
	// Only a new authorization cures these. While the grant lasts, the client would refresh and try again for ever.
	if errors.Is(err, errNotConnected) || errors.Is(err, session.ErrEnded) {
		err = c.server.engine.EndClient(r.Context(), c.held.Key, "dead_grant")
		if err == nil {
			err = session.ErrNoSession
		}
	}
	challenge := `Bearer resource_metadata="` + c.Resource.metadataURL(c.Path) + `"`
	switch {
	case errors.Is(err, errNoToken):
		w.Header().Set("WWW-Authenticate", challenge)
		pages.JSON(w, http.StatusUnauthorized, refusal{"unauthorized", "this is an MCP server: add its address to an MCP client, which will have you sign in"})
	case errors.Is(err, session.ErrNoSession):
		w.Header().Set("WWW-Authenticate", challenge+`, error="invalid_token"`)
		pages.JSON(w, http.StatusUnauthorized, refusal{"invalid_token", "the access token has expired, was revoked, or is not for this server"})
	case errors.Is(err, errForeignOrigin):
		pages.JSON(w, http.StatusForbidden, refusal{"forbidden", "a page on this Origin may not call this server, unless it is a --trusted-origin"})
	case errors.Is(err, bridge.ErrNotAllowed):
		pages.JSON(w, http.StatusForbidden, refusal{"forbidden", "your account is not allowed to use this server"})
	default:
		c.server.answerProgram(w, r, err)
	}
}
