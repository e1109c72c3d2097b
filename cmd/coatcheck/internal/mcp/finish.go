package mcp

import (
	"errors"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/internal/bridge"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/web/pages"
)

// finishPath is where each trip to a provider ends, for the authorization with that id.
func (s *Server) finishPath(id string) string { return s.base + "finish?id=" + id }

// Awaits implements [bridge.Clients].
func (s *Server) Awaits(returnTo string) bool { return strings.HasPrefix(returnTo, s.finishPath("")) }

// Start implements [bridge.Clients].
func (s *Server) Start(w http.ResponseWriter, r *http.Request, returnTo string, in session.SignIn) (session.Ref, error) {
	p, err := s.findApproved(r, strings.TrimPrefix(returnTo, s.finishPath("")))
	if err != nil {
		return session.Ref{}, err
	}
	in.Lifetime.Idle = time.Duration(s.config.Settings.IdleTimeout)
	p.session, err = s.engine.StartClient(r.Context(), p.client, s.requests.Device(r), in)
	if err != nil {
		return session.Ref{}, err
	}
	p.triedService = false
	return p.session, s.savePending(w, r, p)
}

func (s *Server) findApproved(r *http.Request, id string) (*pending, error) {
	p, err := s.findPending(r, id)
	if err == nil && (!p.approved || s.resourceWithID(p.client.Resource) == nil) {
		return nil, session.ErrEnded
	}
	return p, err
}

// finish gives the client its code, once its user is signed in, meets the route's rules, and has connected its service.
func (s *Server) finish(w http.ResponseWriter, r *http.Request) {
	p, err := s.findApproved(r, r.URL.Query().Get("id"))
	if err != nil {
		s.answerLost(w, r, err)
		return
	}
	if r.URL.Query().Has("error") {
		s.decline(w, p)
		return
	}
	var held session.Session
	if err := s.engine.Resume(r.Context(), &held, p.session); err != nil {
		s.answerPerson(w, r, err)
		return
	}
	resource := s.resourceWithID(p.client.Resource)
	s.admit(w, r, &held, passive, resource, func(r *http.Request, err error) {
		if err == nil {
			_, err = s.serviceToken(r.Context(), held.User, resource, "")
		}
		if err == nil {
			err = s.issueCode(w, r, p)
		}
		if err != nil {
			s.answerUnfinished(w, r, p, resource, err)
		}
	})
}

func (s *Server) issueCode(w http.ResponseWriter, r *http.Request, p *pending) error {
	code, err := s.engine.IssueCode(r.Context(), p.session.Key)
	if err == nil {
		s.dropPending(w, p.id)
		s.sendBack(w, p, url.Values{"code": {code}})
	}
	return err
}

// answerUnfinished leads the user on. It sends them to a provider by itself only once, so that it cannot loop.
func (s *Server) answerUnfinished(w http.ResponseWriter, r *http.Request, p *pending, resource *Resource, err error) {
	signIn := s.config.Flows.LoginURL(s.finishPath(p.id))
	cancel := pages.Link{Text: "Cancel", URL: s.finishPath(p.id) + "&error=access_denied"}
	switch {
	case errors.Is(err, errNotConnected) && (!p.triedService || r.URL.Query().Has("again")):
		s.connectService(w, r, p, resource)
	case errors.Is(err, errNotConnected):
		name := resource.service.Name()
		pages.Message{
			Title: "Not connected", Text: "This server needs your account at " + name + ", and connecting it did not work.",
			Links: []pages.Link{{Text: "Connect " + name, URL: s.finishPath(p.id) + "&again=1"}, cancel},
		}.Write(w, http.StatusConflict)
	case errors.Is(err, bridge.ErrNotAllowed):
		pages.Message{
			Title: "No access", Text: "Your account is not allowed to use " + resource.id + ". Ask whoever runs this site, or use another account.",
			Links: []pages.Link{pages.AnotherAccount(signIn), cancel},
		}.Write(w, http.StatusForbidden)
	case errors.Is(err, session.ErrEnded):
		pages.Message{
			Title: "Not signed in", Text: "Sign in, to finish connecting your MCP client.", Links: []pages.Link{{Text: "Sign in", URL: signIn}, cancel},
		}.Write(w, http.StatusUnauthorized)
	default:
		s.answerLost(w, r, err)
	}
}

// connectService has package login connect the route's service for the client's user, whose session r now holds.
func (s *Server) connectService(w http.ResponseWriter, r *http.Request, p *pending, resource *Resource) {
	p.triedService = true
	if err := s.savePending(w, r, p); err != nil {
		s.answerPerson(w, r, err)
		return
	}
	connect := r.Clone(r.Context())
	connect.URL = &url.URL{Path: s.config.Prefix + "/connect/" + resource.service.Name(), RawQuery: url.Values{"rd": {s.finishPath(p.id)}}.Encode()}
	s.config.Flows.Handler(http.NotFoundHandler()).ServeHTTP(w, connect)
}
