package mcp

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"time"

	"github.com/coatcheck/coatcheck/internal/admission"
	"github.com/coatcheck/coatcheck/internal/connection"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/signin"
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
	if !p.approved || s.isLate(p) || s.resourceWithID(p.client.Resource) == nil {
		return nil, session.ErrEnded
	}
	return p, nil
}

// cancelLink returns the button that tells p's client of a cause.
func (s *Server) cancelLink(p *pending, cause answer) pages.Link {
	return pages.Link{Text: "Cancel", URL: s.AddressOf(p.id) + "&cancel=" + string(cause)}
}

// finish is where every trip to a provider ends. The parameter error says why one failed.
func (s *Server) finish(w http.ResponseWriter, r *http.Request) {
	query := r.URL.Query()
	p, err := s.findPending(r, query.Get("id"))
	failure := causeNamed(query.Get("error"))
	switch {
	case err != nil:
		s.answerLost(w, r, err)
	case query.Has("cancel"):
		s.decline(w, r, p, causeNamed(query.Get("cancel")))
	case p.answer != "":
		s.showOutcome(w, r, p)
	case failure == serviceDeclined:
		s.offerService(w, r, p, serviceDeclined)
	case query.Has("error"):
		s.decline(w, r, p, failure)
	case s.isLate(p):
		s.ask(w, r, p.request(), noticeLate)
	default:
		s.proceed(w, r, p, "")
	}
}

// proceed gives the client its code, once its user is signed in, meets the route's rules, has connected its service,
// and knows which accounts those are. Confirmed is the mark of those that they have just agreed to, if any.
func (s *Server) proceed(w http.ResponseWriter, r *http.Request, p *pending, confirmed string) {
	ctx, resource := r.Context(), s.resourceWithID(p.client.Resource)
	if !p.approved || resource == nil {
		s.ask(w, r, p.request(), noticeLost)
		return
	}
	var held session.Session
	if err := s.engine.Resume(ctx, &held, p.session); err != nil {
		s.answerPerson(w, r, err)
		return
	}
	user, c, err := s.accountsOf(ctx, &held, resource)
	// We ask for a missing scope only once, since a provider may withhold it, or call it something else.
	if err == nil && !p.triedService && lacksScope(ctx, resource.service, c) {
		err = errNotConnected
	}
	if err != nil {
		s.answerUnfinished(w, r, p, &held, resource, err)
		return
	}
	if p.needsConfirming(held.User, c) && confirmed != connectionMark(held.User, c) {
		s.askToConfirm(w, p, user, c, resource)
		return
	}
	err = s.issueCode(w, r, p)
	if errors.Is(err, errRedeemed) {
		s.showConnected(w, p)
	} else if err != nil {
		s.answerUnfinished(w, r, p, &held, resource, err)
	}
}

// accountsOf returns the accounts that a client's session would use at a resource, if a call would work.
func (s *Server) accountsOf(ctx context.Context, held *session.Session, resource *Resource) (*admission.Account, connection.Connection, error) {
	var none connection.Connection
	if err := s.sessions.endIfOutdated(ctx, held); err != nil {
		return nil, none, err
	}
	principal, err := s.admit(ctx, held, resource)
	if err != nil {
		return nil, none, err
	}
	if _, err := s.serviceToken(ctx, held.User, resource, ""); err != nil {
		return nil, none, err
	}
	c, err := s.connectionOf(ctx, held.User, resource)
	return new(principal.Account()), c, err
}

func (s *Server) issueCode(w http.ResponseWriter, r *http.Request, p *pending) error {
	code, err := s.sessions.issueCode(r.Context(), p.session.Key)
	if err != nil {
		return err
	}
	return s.give(w, r, p, codeSent, url.Values{"code": {code}})
}

// answerUnfinished leads the user on. It sends them to a provider by itself only once, so that it cannot loop.
func (s *Server) answerUnfinished(w http.ResponseWriter, r *http.Request, p *pending, held *session.Session, resource *Resource, err error) {
	signIn := s.config.Flows.ErrandURL(p.id)
	if errors.Is(err, record.ErrUnavailable) && s.serviceIsFailing(r.Context(), held.User, resource) {
		err = errNotConnected // whatever the cause, a new consent is the one thing that its user can do
	}
	mayTry := !p.triedService || r.URL.Query().Has("again")
	refused, isRefused := errors.AsType[*admission.NotAllowed](err)
	switch {
	case errors.Is(err, errNotConnected) && mayTry:
		s.connectService(w, r, p, held, resource)
	case errors.Is(err, errNotConnected):
		s.offerService(w, r, p, serviceFailed)
	case isRefused:
		pages.Message{
			Title: "No access",
			Text:  "The account " + signin.DisplayName(refused.Identity) + " is not allowed to use " + resource.id + ". Ask whoever runs this site, or use another account.",
			Links: []pages.Link{pages.AnotherAccount(signIn), s.cancelLink(p, notAllowed)},
		}.Write(w, http.StatusForbidden)
	case errors.Is(err, session.ErrEnded), errors.Is(err, session.ErrNoSession), errors.Is(err, admission.ErrUnknownProvider):
		pages.Message{
			Title: "Not signed in", Text: "Sign in, to finish connecting your MCP client.",
			Links: []pages.Link{{Text: "Sign in", URL: signIn}, s.cancelLink(p, signInDeclined)},
		}.Write(w, http.StatusUnauthorized)
	default:
		s.config.Sessions.Error(w, r, err)
	}
}

// offerService says why the route's service is not connected, and lets the user try again or give up.
func (s *Server) offerService(w http.ResponseWriter, r *http.Request, p *pending, cause answer) {
	resource := s.resourceWithID(p.client.Resource)
	if resource == nil || resource.service == nil { // the settings have changed since
		s.decline(w, r, p, cause)
		return
	}
	why := "connecting it did not work"
	if cause == serviceDeclined {
		why = "access was declined there"
		p.triedService = false // an older connection must not pass for one that was just made
		if err := s.savePending(w, r, p); err != nil {
			s.answerPerson(w, r, err)
			return
		}
	}
	name := resource.service.Title()
	pages.Message{
		Title: name + " is not connected", Text: "This server needs your account at " + name + ", and " + why + ".",
		Links: []pages.Link{{Text: "Connect " + name, URL: s.AddressOf(p.id) + "&again=1"}, s.cancelLink(p, cause)},
	}.Write(w, http.StatusConflict)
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
