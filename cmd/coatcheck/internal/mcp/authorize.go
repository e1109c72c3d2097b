package mcp

import (
	"context"
	"encoding/base64"
	"errors"
	"net/http"
	"net/url"
	"strings"

	"github.com/coatcheck/coatcheck/internal/web/pages"
)

// authorize checks a client's request, and shows it to the user. It stores nothing, and asks no provider.
func (s *Server) authorize(w http.ResponseWriter, r *http.Request) {
	query, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil || checkSingle(query) != nil {
		s.answerPerson(w, r, refuse(invalidRequest, "its request is malformed, or has a parameter twice"))
		return
	}
	// Until these two are known to belong together, the browser is sent nowhere.
	var redirect *url.URL
	c, err := s.findClient(r.Context(), query.Get("client_id"))
	if err == nil {
		redirect, err = s.checkRedirect(c, query.Get("redirect_uri"))
	}
	if err != nil {
		s.answerPerson(w, r, err)
		return
	}

	p := &pending{id: newPendingID(s.engine.Clock().Now()), state: query.Get("state"), client: holder{
		ID: c.id, Name: c.name, Confidential: c.confidential, Challenge: query.Get("code_challenge"), Redirect: query.Get("redirect_uri"),
	}}
	resource, err := s.checkRequest(query)
	if refused, ok := errors.AsType[*refusal](err); ok {
		s.refuseRequest(w, r, p, redirect, refused)
		return
	}
	p.client.Resource = resource.id
	if len(p.encode()) > maxPendingSize {
		s.answerPerson(w, r, refuse(invalidRequest, "its state, client_id and redirect_uri are over 2,400 bytes together"))
		return
	}
	if err := s.savePending(w, r, p); err != nil {
		s.answerPerson(w, r, err)
		return
	}
	s.consentPage(r.Context(), p, c, redirect, resource).Write(w)
}

// checkRequest returns the resource that a request is for, or a refusal.
// Any scope will do: a token is good for all of its resource.
func (s *Server) checkRequest(query url.Values) (*Resource, error) {
	challenge, err := base64.RawURLEncoding.Strict().DecodeString(query.Get("code_challenge"))
	switch {
	case query.Get("response_type") != "code":
		return nil, refuse("unsupported_response_type", "response_type must be code")
	case query.Get("code_challenge_method") != "S256" || err != nil || len(challenge) != 32:
		return nil, refuse(invalidRequest, "PKCE is required: send a code_challenge, with code_challenge_method=S256")
	}
	resource, err := s.indicated(query)
	switch {
	case resource != nil || err != nil:
		return resource, err
	case len(s.config.Resources) == 1:
		return s.config.Resources[0], nil
	default:
		return nil, refuse(invalidTarget, "there are several MCP servers here, so resource must name one")
	}
}

// refuseRequest answers a bad request from a known client. Anyone can register any site, so
// unless the settings list it, a redirect would let a link to us lead anywhere (RFC 9700, section 4.11.2).
func (s *Server) refuseRequest(w http.ResponseWriter, r *http.Request, p *pending, redirect *url.URL, refused *refusal) {
	if isLoopback(redirect) || s.config.Settings.RedirectHosts != nil {
		s.sendBack(w, p, url.Values{"error": {refused.Code}, "error_description": {refused.Description}})
		return
	}
	s.answerPerson(w, r, refused)
}

func (s *Server) consentPage(ctx context.Context, p *pending, c *client, redirect *url.URL, resource *Resource) pages.Consent {
	page := pages.Consent{
		Action: s.base + "consent", ID: p.id, Client: c.name, Publisher: c.publisher, Server: resource.id,
		Destination: strings.ToLower(redirect.Host), OnThisDevice: redirect.Scheme != "https",
	}
	if redirect.Scheme != "https" && redirect.Scheme != "http" {
		page.Destination = redirect.Scheme + "://" + redirect.Host
	}
	if resource.service != nil {
		page.Service, page.Scopes = resource.service.Name(), resource.service.Powers(ctx)
	}
	return page
}

// sendBack ends an authorization, by sending the browser to the client with the answer.
func (s *Server) sendBack(w http.ResponseWriter, p *pending, answer url.Values) {
	answer.Set("iss", s.issuer)
	if p.state != "" {
		answer.Set("state", p.state)
	}
	separator := "?"
	if strings.Contains(p.client.Redirect, "?") {
		separator = "&"
	}
	w.Header().Set("Referrer-Policy", "no-referrer")
	pages.Redirect(w, http.StatusFound, p.client.Redirect+separator+answer.Encode())
}
