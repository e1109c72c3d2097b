package mcp

import (
	"errors"
	"net/http"
	"net/url"
	"time"

	"github.com/coatcheck/coatcheck/internal/admission"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/web/pages"
)

// AddressOf implements [signin.Delegate]. An errand's id is that of its pending authorization.
func (s *Server) AddressOf(id string) string { return s.base + "finish?id=" + url.QueryEscape(id) }

// Start implements [signin.Delegate].
func (s *Server) Start(w http.ResponseWriter, r *http.Request, id string, in session.SignIn) (session.Ref, error) {
	p, err := s.findApproved(r, id)
	if err != nil {
		return session.Ref{}, err
	}
	in.Lifetime.Idle = time.Duration(s.config.Settings.IdleTimeout)
	p.session, err = s.sessions.start(r.Context(), p.client, s.config.Sessions.Device(r), in)
	if err != nil {
		return session.Ref{}, err
	}
	p.triedService = false
	return p.session, s.savePending(w, r, p)
}

func (s *Server) findApproved(r *http.Request, id string) (*pending, error) {
	p, err := s.findPending(r, id)
	if err != nil {
		return nil, err
	}
	if !p.approved || s.resourceWithID(p.client.Resource) == nil {
		return nil, session.ErrEnded
	}
	return p, nil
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
	err = s.sessions.endIfOutdated(r.Context(), &held)
	if err == nil {
		err = s.check(r.Context(), &held, resource)
	}
	if err == nil {
		err = s.issueCode(w, r, p)
	}
	if err != nil {
		s.answerUnfinished(w, r, p, &held, resource, err)
	}
}

func (s *Server) issueCode(w http.ResponseWriter, r *http.Request, p *pending) error {
	code, err := s.sessions.issueCode(r.Context(), p.session.Key)
	if err == nil {
		s.dropPending(w, p.id)
		s.sendBack(w, p, url.Values{"code": {code}})
	}
	return err
}

// answerUnfinished leads the user on. It sends them to a provider by itself only once, so that it cannot loop.
func (s *Server) answerUnfinished(w http.ResponseWriter, r *http.Request, p *pending, held *session.Session, resource *Resource, err error) {
	signIn := s.config.Flows.ErrandURL(p.id)
	cancel := pages.Link{Text: "Cancel", URL: s.AddressOf(p.id) + "&error=access_denied"}
	if errors.Is(err, record.ErrUnavailable) && s.serviceIsFailing(r.Context(), held.User, resource) {
		err = errNotConnected // whatever the cause, a new consent is the one thing that its user can do
	}
	mayTry := !p.triedService || r.URL.Query().Has("again")
	switch {
	case errors.Is(err, errNotConnected) && mayTry:
		s.connectService(w, r, p, held, resource)
	case errors.Is(err, errNotConnected):
		name := resource.service.Name()
		pages.Message{
			Title: "Not connected", Text: "This server needs your account at " + name + ", and connecting it did not work.",
			Links: []pages.Link{{Text: "Connect " + name, URL: s.AddressOf(p.id) + "&again=1"}, cancel},
		}.Write(w, http.StatusConflict)
	case errors.Is(err, admission.ErrNotAllowed):
		pages.Message{
			Title: "No access", Text: "Your account is not allowed to use " + resource.id + ". Ask whoever runs this site, or use another account.",
			Links: []pages.Link{pages.AnotherAccount(signIn), cancel},
		}.Write(w, http.StatusForbidden)
	case errors.Is(err, session.ErrEnded), errors.Is(err, admission.ErrUnknownProvider):
		pages.Message{
			Title: "Not signed in", Text: "Sign in, to finish connecting your MCP client.", Links: []pages.Link{{Text: "Sign in", URL: signIn}, cancel},
		}.Write(w, http.StatusUnauthorized)
	default:
		s.answerLost(w, r, err)
	}
}

// connectService sends the client's user to connect the route's service.
func (s *Server) connectService(w http.ResponseWriter, r *http.Request, p *pending, held *session.Session, resource *Resource) {
	p.triedService = true
	if err := s.savePending(w, r, p); err != nil {
		s.answerPerson(w, r, err)
		return
	}
	s.config.Flows.ConnectFor(w, r, p.id, resource.service, held)
}
