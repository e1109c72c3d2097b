package mcp

import (
	"context"
	"encoding/base64"
	"errors"
	"net/http"
	"net/url"
	"strings"

	"github.com/coatcheck/coatcheck/internal/signin"
	"github.com/coatcheck/coatcheck/internal/web/pages"
)

// authorize checks a client's request, and shows it to the user. It stores nothing, and asks no provider.
func (s *Server) authorize(w http.ResponseWriter, r *http.Request) {
	if !s.config.Flows.MoveToCookies(w, r) {
		s.ask(w, r, r.URL.RawQuery, "")
	}
}

// An asked is an authorization request that has passed its checks.
type asked struct {
	pending  *pending
	client   *client
	redirect *url.URL
	resource *Resource
}

// ask shows the consent page for the query of an authorization request. Notice says why, if it is not the first time.
func (s *Server) ask(w http.ResponseWriter, r *http.Request, request, notice string) {
	a := s.readRequest(w, r, request)
	if a == nil {
		return
	}
	ctx, p := r.Context(), a.pending
	page := s.consentPage(ctx, a)
	page.Notice = notice
	if user := s.config.Flows.BrowserAccount(ctx); user != nil {
		page.User, p.shownUser = signin.DisplayName(user.Identity), signin.Fingerprint(user.User())
		needs, _ := s.needsOf(ctx, p, user.User(), nil, a.resource) // an account that is not shown now is confirmed later
		for i, n := range needs {
			page.Services[i].Accounts = n.choice(user.User())
			p.picks = append(p.picks, page.Services[i].Accounts.Chosen)
		}
	}
	if err := s.savePending(w, r, p); err != nil {
		s.answerPerson(w, r, err)
		return
	}
	page.Write(w)
}

// readRequest checks the query of an authorization request. If that is bad or names no one server, it answers, and returns nil.
func (s *Server) readRequest(w http.ResponseWriter, r *http.Request, request string) *asked {
	query, err := url.ParseQuery(request)
	if err != nil || checkSingle(query) != nil {
		s.answerPerson(w, r, refuse(invalidRequest, "its request is malformed, or has a parameter twice"))
		return nil
	}
	// Until these two are known to belong together, the browser is sent nowhere.
	var redirect *url.URL
	c, err := s.findClient(r.Context(), query.Get("client_id"))
	if err == nil {
		redirect, err = s.checkRedirect(c, query.Get("redirect_uri"))
	}
	if err != nil {
		s.answerPerson(w, r, err)
		return nil
	}

	p := &pending{id: newPendingID(s.engine.Clock().Now()), state: query.Get("state"), client: holder{
		ID: c.id, Name: c.name, Confidential: c.confidential, Challenge: challengeIn(query), Redirect: query.Get("redirect_uri"),
	}}
	resources, err := s.checkRequest(query)
	if refused, ok := errors.AsType[*refusal](err); ok {
		s.refuseRequest(w, r, p, redirect, refused)
		return nil
	}
	if len(resources) > 1 {
		s.askWhich(w, *p, resources)
		return nil
	}
	resource := resources[0]
	p.client.Resource = resource.id
	if len(p.encode()) > maxPendingSize {
		s.answerPerson(w, r, refuse(invalidRequest, "its state, client_id and redirect_uri are over 2,400 bytes together"))
		return nil
	}
	return &asked{p, c, redirect, resource}
}

// request returns the query of an authorization request that asks for what p does.
func (p *pending) request() string {
	return url.Values{
		"response_type": {"code"}, "client_id": {p.client.ID}, "redirect_uri": {p.client.Redirect}, "state": {p.state},
		"code_challenge": {p.client.Challenge}, "code_challenge_method": {"S256"}, "resource": {p.client.Resource},
	}.Encode()
}

// checkRequest returns the resources that a request may be for, or a refusal.
// Any scope will do: a token is good for all of its resource.
func (s *Server) checkRequest(query url.Values) ([]*Resource, error) {
	challenge, err := base64.RawURLEncoding.Strict().DecodeString(challengeIn(query))
	switch {
	case query.Get("response_type") != "code":
		return nil, refuse("unsupported_response_type", "response_type must be code")
	case query.Get("code_challenge_method") != "S256" || err != nil || len(challenge) != 32:
		return nil, refuse(invalidRequest, "PKCE is required: send a code_challenge, with code_challenge_method=S256")
	}
	return s.candidates(query)
}

// challengeIn drops the padding that some clients leave on their code_challenge.
func challengeIn(query url.Values) string {
	return strings.TrimSuffix(query.Get("code_challenge"), "=")
}

// askWhich has the user choose the server, for a client that has not said. Each link leads to a consent page.
func (s *Server) askWhich(w http.ResponseWriter, p pending, resources []*Resource) {
	page := pages.Message{Title: "Which server?", Text: "Your MCP client did not say which server it wants. Choose the address that you gave it."}
	for _, resource := range resources {
		p.client.Resource = resource.id
		page.Links = append(page.Links, pages.Link{Text: resource.id, URL: s.base + "authorize?" + p.request()})
	}
	page.Write(w, http.StatusOK)
}

// refuseRequest answers a bad request from a known client. Anyone can register any site, so
// unless the settings list it, a redirect would let a link to us lead anywhere (RFC 9700, section 4.11.2).
func (s *Server) refuseRequest(w http.ResponseWriter, r *http.Request, p *pending, redirect *url.URL, refused *refusal) {
	if isLoopback(redirect) || s.config.Settings.RedirectHosts != nil {
		s.sendBack(w, r, p, url.Values{"error": {refused.Code}, "error_description": {refused.Description}})
		return
	}
	s.answerPerson(w, r, refused)
}

func (s *Server) consentPage(ctx context.Context, a *asked) pages.Consent {
	page := pages.Consent{
		Action: s.base + "consent", ID: a.pending.id, Request: a.pending.request(),
		Client: a.client.name, Publisher: a.client.publisher, Server: a.resource.id,
		Destination: strings.ToLower(a.redirect.Host), OnThisDevice: a.redirect.Scheme != "https",
	}
	if opensApp(a.pending.client.Redirect) {
		page.Destination = a.redirect.Scheme + "://" + a.redirect.Host
	}
	for _, service := range s.servicesOf(a.resource) {
		page.Services = append(page.Services, pages.Service{Title: service.Title(), Scopes: service.Powers(ctx)})
	}
	return page
}
