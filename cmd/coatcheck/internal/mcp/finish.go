package mcp

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"slices"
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
	p.tried = 0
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
		s.offerService(w, r, p, p.tried.last(), serviceDeclined)
	case query.Has("error"):
		s.decline(w, r, p, failure)
	case s.isLate(p):
		s.ask(w, r, p.request(), noticeLate)
	default:
		s.proceed(w, r, p)
	}
}

// proceed gives the client its code, once its user is signed in, meets the route's rules,
// has a working account at each of its services, and knows which accounts those are.
func (s *Server) proceed(w http.ResponseWriter, r *http.Request, p *pending) {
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
	user, needs, err := s.accountsOf(ctx, p, &held, resource)
	var unmet *need
	isOpen := slices.ContainsFunc(needs, need.isOpen)
	if err == nil && !isOpen {
		unmet, err = s.firstUnmet(ctx, p, held.User, needs)
	}
	switch {
	case err != nil:
	case unmet != nil:
		s.connectService(w, r, p, &held, *unmet)
	case isOpen, p.needsConfirming(held.User, needs):
		s.askToConfirm(w, p, user, needs, resource)
	default:
		err = s.bindAndIssueCode(w, r, p, needs)
	}
	if errors.Is(err, errRedeemed) {
		s.showConnected(w, p)
	} else if err != nil {
		s.answerUnfinished(w, r, p, resource, err)
	}
}

// accountsOf returns the user of a client's session, if they may use the resource, and how they stand at its services.
func (s *Server) accountsOf(ctx context.Context, p *pending, held *session.Session, resource *Resource) (*admission.Account, []need, error) {
	if err := s.sessions.endIfOutdated(ctx, held); err != nil {
		return nil, nil, err
	}
	principal, err := s.admit(ctx, held, resource)
	if err != nil {
		return nil, nil, err
	}
	needs, err := s.needsOf(ctx, p, held.User, held.Bindings, resource)
	return new(principal.Account()), needs, err
}

// firstUnmet returns the first need that its user must connect an account for, or nil.
func (s *Server) firstUnmet(ctx context.Context, p *pending, user string, needs []need) (*need, error) {
	for _, n := range needs {
		if n.account == nil {
			return &n, nil
		}
		_, err := s.config.Services.Vault.Account(n.account.Label).Lend(ctx, connection.Ask{User: user, Provider: n.service.Name()})
		switch {
		case errors.Is(err, connection.ErrNotConnected), errors.Is(err, connection.ErrNeedsConsent):
			return &n, nil
		case errors.Is(err, record.ErrUnavailable) && s.isFailing(ctx, user, n):
			return &n, nil // whatever the cause, a new consent is the one thing that its user can do
		case err != nil:
			return nil, err
		// We ask for a missing scope only once, since a provider may withhold it, or call it something else.
		case !p.tried.has(n.place) && lacksScope(ctx, n.service, *n.account):
			return &n, nil
		}
	}
	return nil, nil
}

func (s *Server) isFailing(ctx context.Context, user string, n need) bool {
	accounts, _ := s.config.Services.Vault.Accounts(ctx, user, n.service.Name()) // if the store is down, that is the failure
	c, _ := connection.WithLabel(accounts, n.account.Label)
	return c.State == connection.Failing
}

// bindAndIssueCode gives the client its accounts for good, in the write that makes its code.
func (s *Server) bindAndIssueCode(w http.ResponseWriter, r *http.Request, p *pending, needs []need) error {
	var accounts session.Bindings
	for _, n := range needs {
		accounts = append(accounts, n.account.Binding())
	}
	return s.issueCode(w, r, p, accounts...)
}

func (s *Server) issueCode(w http.ResponseWriter, r *http.Request, p *pending, accounts ...session.Binding) error {
	code, err := s.sessions.issueCode(r.Context(), p.session.Key, accounts...)
	if err != nil {
		return err
	}
	return s.give(w, r, p, codeSent, url.Values{"code": {code}})
}

// answerUnfinished says why the client gets no code, and leads its user on.
func (s *Server) answerUnfinished(w http.ResponseWriter, r *http.Request, p *pending, resource *Resource, err error) {
	signIn := s.config.Flows.ErrandURL(p.id)
	refused, isRefused := errors.AsType[*admission.NotAllowed](err)
	switch {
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

// offerService says why the route's i-th service is not connected, and lets the user try again or give up.
func (s *Server) offerService(w http.ResponseWriter, r *http.Request, p *pending, i int, cause answer) {
	resource := s.resourceWithID(p.client.Resource)
	if resource == nil || i >= len(resource.route.Tokens) { // the settings have changed since
		s.decline(w, r, p, cause)
		return
	}
	why := "connecting it did not work"
	if cause == serviceDeclined {
		why = "access was declined there"
		p.tried.remove(i) // or the lack of a scope would be forgiven
		if err := s.savePending(w, r, p); err != nil {
			s.answerPerson(w, r, err)
			return
		}
	}
	name := s.servicesOf(resource)[i].Title()
	pages.Message{
		Title: name + " is not connected", Text: "This server needs your account at " + name + ", and " + why + ".",
		Links: []pages.Link{{Text: "Connect " + name, URL: s.AddressOf(p.id) + "&again=1"}, s.cancelLink(p, cause)},
	}.Write(w, http.StatusConflict)
}

// connectService sends the client's user to connect an account. It does so by itself only once for each service, so that it cannot loop.
func (s *Server) connectService(w http.ResponseWriter, r *http.Request, p *pending, held *session.Session, n need) {
	if p.tried.has(n.place) && !r.URL.Query().Has("again") {
		s.offerService(w, r, p, n.place, serviceFailed)
		return
	}
	p.tried.add(n.place)
	if err := s.savePending(w, r, p); err != nil {
		s.answerPerson(w, r, err)
		return
	}
	s.config.Flows.ConnectFor(w, r, p.id, n.wanted(), held)
}
