package mcp

import (
	"errors"
	"net/http"
	"net/url"

	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/signin"
	"github.com/coatcheck/coatcheck/internal/web/pages"
)

// The decisions that our forms send. Any other is a Cancel.
const (
	allowDecision   = "allow"
	switchDecision  = "switch"  // sign in with another account, and then confirm it
	confirmDecision = "confirm" // the accounts on the page are the right ones
	resendDecision  = "resend"  // the client did not get its answer
)

// The reasons why the consent page is shown a second time.
const (
	noticeLost      = "Your answer did not count, because that page was too old or from another browser. If it keeps happening, let this site set cookies."
	noticeLate      = "That took more than 15 minutes, so we must ask again."
	noticeOtherUser = "Someone has signed in since that page was opened. Check the account, and answer again."
	noticeCancelled = "You cancelled this request before. If the client has stopped waiting, start again from there."
	noticeEnded     = "The access that you gave before has ended. If the client has stopped waiting, start again from there."
)

// consent takes the user's answer. It is never remembered: on loopback, any program can pass for a client that was approved before.
func (s *Server) consent(w http.ResponseWriter, r *http.Request) {
	form, ok := s.readAnswer(w, r)
	if !ok {
		return
	}
	decision := form.Get("decision")
	agrees := decision == allowDecision || decision == switchDecision || decision == confirmDecision
	cancels := !agrees && decision != resendDecision

	p, err := s.findPending(r, form.Get("id"))
	if errors.Is(err, session.ErrEnded) && form.Has("request") {
		s.answerWithoutCookie(w, r, form.Get("request"), cancels)
		return
	}
	switch {
	case err != nil:
		s.answerLost(w, r, err)
	case cancels:
		s.decline(w, r, p, consentDeclined)
	case decision == resendDecision:
		s.resend(w, r, p, form.Get("code"))
	case p.answer == codeSent:
		s.showOutcome(w, r, p)
	case p.answer != "":
		s.ask(w, r, p.request(), noticeCancelled)
	case s.isLate(p):
		s.ask(w, r, p.request(), noticeLate)
	case decision == confirmDecision:
		s.confirm(w, r, p, form)
	default:
		s.approve(w, r, p, form)
	}
}

// answerWithoutCookie takes the answer to a page whose cookie has gone. Only
// the cookie shows that this browser saw the page, so nothing is approved.
func (s *Server) answerWithoutCookie(w http.ResponseWriter, r *http.Request, request string, cancels bool) {
	if !cancels {
		s.ask(w, r, request, noticeLost)
		return
	}
	if a := s.readRequest(w, r, request); a != nil {
		s.decline(w, r, a.pending, consentDeclined)
	}
}

// approve sends the user on to sign in, unless an earlier click has got past that.
func (s *Server) approve(w http.ResponseWriter, r *http.Request, p *pending, form url.Values) {
	switchesAccount := form.Get("decision") == switchDecision
	if user := s.config.Flows.BrowserAccount(r.Context()); user != nil && signin.Fingerprint(user.User()) != p.shownUser {
		s.ask(w, r, p.request(), noticeOtherUser)
		return
	}
	next := s.config.Flows.ErrandURL(p.id)
	p.approved, p.tried, p.mustConfirm = true, 0, switchesAccount
	if resource := s.resourceWithID(p.client.Resource); resource != nil {
		p.takePicks(p.picks, form, resource)
	}
	if switchesAccount {
		next = pages.AnotherAccount(next).URL
	} else if p.hasSession() {
		next = s.AddressOf(p.id)
	}
	if err := s.savePending(w, r, p); err != nil {
		s.answerPerson(w, r, err)
		return
	}
	pages.Redirect(w, http.StatusSeeOther, next)
}

// button returns a button that posts a decision about p. Mark stands for what its page showed, in the field of that name.
func (s *Server) button(text string, p *pending, decision, field, mark string) pages.Link {
	return pages.Link{Text: text, URL: s.base + "consent", Post: map[string]string{
		"id": p.id, "request": p.request(), "decision": decision, field: mark,
	}}
}
