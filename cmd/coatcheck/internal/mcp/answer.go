package mcp

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"time"

	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/signin"
	"github.com/coatcheck/coatcheck/internal/web/pages"
)

// This file gives a client its answer, once. A second click or a reload is told what
// became of that, and only a button that says so sends it again.

// An answer is what a client was told: a code, or why it gets none.
type answer string

const (
	codeSent        answer = "code"
	consentDeclined answer = "consent_declined"
	serviceFailed   answer = "service_failed"

	// Package signin puts these into an errand's address too.
	signInDeclined  answer = "sign_in_declined"
	serviceDeclined answer = "service_declined"
	notAllowed      answer = "not_allowed"
)

// causeNamed returns the cause that an address names. One that we do not know is a plain Cancel.
func causeNamed(name string) answer {
	switch cause := answer(name); cause {
	case signInDeclined, serviceDeclined, serviceFailed, notAllowed:
		return cause
	default:
		return consentDeclined
	}
}

// denial returns the OAuth error for a cause (RFC 6749, section 4.1.2.1).
func denial(cause answer) url.Values {
	description := map[answer]string{
		consentDeclined: "the user declined to give this client access",
		signInDeclined:  "the user declined to sign in",
		serviceDeclined: "the user declined to connect the service that this server needs",
		serviceFailed:   "the service that this server needs could not be connected",
		notAllowed:      "the user's account is not allowed to use this server",
	}[cause]
	return url.Values{"error": {"access_denied"}, "error_description": {description}}
}

// give notes p's answer, and sends the browser to the client with it.
func (s *Server) give(w http.ResponseWriter, r *http.Request, p *pending, a answer, params url.Values) error {
	p.answer, p.approved = a, false
	err := s.savePending(w, r, p)
	if err == nil {
		s.sendBack(w, r, p, params)
	}
	return err
}

// decline tells the client why it gets no code, unless it has been told, or has its tokens already.
func (s *Server) decline(w http.ResponseWriter, r *http.Request, p *pending, cause answer) {
	var err error
	switch p.answer {
	case "":
	case codeSent:
		err = s.sessions.withdrawCode(r.Context(), p.session.Key)
	default:
		s.showOutcome(w, r, p)
		return
	}
	if err == nil {
		err = s.give(w, r, p, cause, denial(cause))
	}
	if errors.Is(err, errRedeemed) {
		s.showConnected(w, p)
	} else if err != nil {
		s.answerPerson(w, r, err)
	}
}

// showOutcome says what became of an authorization that has its answer.
func (s *Server) showOutcome(w http.ResponseWriter, r *http.Request, p *pending) {
	name := p.client.Name
	if p.answer != codeSent {
		pages.Message{
			Title: "Cancelled", Text: name + " was given no access. You can close this tab. If it is still waiting, tell it again.",
			Links: []pages.Link{s.button("Tell it again", p, resendDecision, "code", "")},
		}.Write(w, http.StatusOK)
		return
	}
	c, err := s.awaitRedemption(r.Context(), p)
	switch {
	case errors.Is(err, session.ErrNoSession):
		s.ask(w, r, p.request(), noticeEnded)
	case err != nil:
		s.answerPerson(w, r, err)
	case c.redeemed():
		s.showConnected(w, p)
	default:
		pages.Message{
			Title: name + " has not connected yet", Text: "You allowed it, but it has not picked up the answer. Check that it is still running.",
			Links: []pages.Link{s.button("Send it again", p, resendDecision, "code", codeMark(c)), s.cancelLink(p, consentDeclined)},
		}.Write(w, http.StatusOK)
	}
}

func (s *Server) showConnected(w http.ResponseWriter, p *pending) {
	pages.Message{
		Title: p.client.Name + " is connected", Text: "You can close this tab. To end its access, sign it out on your account page.",
		Links: []pages.Link{s.accountLink()},
	}.Write(w, http.StatusOK)
}

func (s *Server) accountLink() pages.Link {
	return pages.Link{Text: "See your connected clients", URL: s.config.Prefix + "/account"}
}

const (
	// redemptionWait is how long a second click waits for the client to redeem the code of the first.
	redemptionWait = 3 * time.Second
	redemptionPoll = 200 * time.Millisecond
)

// awaitRedemption returns the state of p's client, once that has redeemed its code or has had the time to.
func (s *Server) awaitRedemption(ctx context.Context, p *pending) (*clientState, error) {
	deadline := time.Now().Add(redemptionWait)
	for {
		c, err := s.sessions.inspect(ctx, p.session.Key)
		if err != nil || c.redeemed() || time.Now().After(deadline) {
			return c, err
		}
		if err := record.Sleep(ctx, redemptionPoll); err != nil {
			return nil, err
		}
	}
}

// codeMark stands for c's code in the button that replaces it, so that the button works once.
func codeMark(c *clientState) string { return signin.Fingerprint(string(c.code.Bytes())) }

// resend gives the client its answer again. We keep only a code's hash, so a new code replaces the one with that mark.
func (s *Server) resend(w http.ResponseWriter, r *http.Request, p *pending, mark string) {
	if p.answer == "" {
		s.ask(w, r, p.request(), noticeLost)
		return
	}
	if p.answer != codeSent {
		s.sendBack(w, r, p, denial(p.answer))
		return
	}
	c, err := s.sessions.inspect(r.Context(), p.session.Key)
	switch {
	case err != nil, c.redeemed(), codeMark(c) != mark:
		s.showOutcome(w, r, p)
	case s.isLate(p):
		s.ask(w, r, p.request(), noticeLate)
	default:
		if err := s.issueCode(w, r, p); err != nil {
			s.showOutcome(w, r, p) // which meets the same failure, or finds that the client was quicker
		}
	}
}

// sendBack ends an authorization, by sending the browser to the client with params.
func (s *Server) sendBack(w http.ResponseWriter, r *http.Request, p *pending, params url.Values) {
	params.Set("iss", s.issuer)
	if p.state != "" {
		params.Set("state", p.state)
	}
	address := pages.WithQuery(p.client.Redirect, params.Encode())

	// A browser that opens an app stays on the page that it was showing.
	if opensApp(p.client.Redirect) && r.Header.Get("Sec-Fetch-Mode") == "navigate" {
		pages.Handoff{Client: p.client.Name, Address: address, Allowed: params.Has("code")}.Write(w)
		return
	}
	w.Header().Set("Referrer-Policy", "no-referrer")
	pages.Redirect(w, http.StatusFound, address)
}
