package mcp

import (
	"errors"
	"net/http"
	"net/url"
	"strings"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/policy"
	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/admission"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/signin"
	"github.com/coatcheck/coatcheck/internal/web/pages"
	"github.com/coatcheck/coatcheck/store"
)

// An approver is a user who is signed in with a browser, at the page of one of their own approvals.
// A link alone does nothing: its session is looked for only among those of whoever follows it.
type approver struct {
	*admission.Principal
	// id is as the link has it, and page is the link's path.
	id, page string
	key      store.Key
	client   party
	approval approval
}

// findApprover returns nil if it has answered.
func (s *Server) findApprover(w http.ResponseWriter, r *http.Request, id string) *approver {
	a := &approver{id: id, page: s.base + "approve?id=" + url.QueryEscape(id)}
	var err error
	a.Principal, err = s.config.Flows.Admit(r.Context())
	if err == nil && a.Principal == nil {
		pages.Redirect(w, http.StatusSeeOther, s.config.Flows.LoginURL(a.page))
		return nil
	}
	if err == nil {
		err = s.loadApproval(r, a)
	}
	refusal, notAllowed := errors.AsType[*admission.NotAllowed](err)
	switch {
	case err == nil:
		return a
	case notAllowed:
		s.config.Flows.Forbid(w, r, &refusal.Account, a.page)
	case errors.Is(err, session.ErrNoSession):
		s.showNoApproval(w, r, a)
	default:
		s.config.Sessions.Error(w, r, err)
	}
	return nil
}

func (s *Server) loadApproval(r *http.Request, a *approver) (err error) {
	sessionID, id, _ := strings.Cut(a.id, ".")
	a.key, err = s.engine.KeyOf(a.User(), sessionID)
	if err != nil {
		return err
	}
	state, err := s.engine.Inspect(r.Context(), a.key)
	if err != nil {
		return err
	}
	for _, p := range s.partiesOf(&state) {
		if found := p.approvals.withID(id); found != nil {
			a.client, a.approval = p, *found
			return nil
		}
	}
	return session.ErrNoSession
}

func (s *Server) showNoApproval(w http.ResponseWriter, r *http.Request, a *approver) {
	pages.Message{
		Title: "Nothing to approve",
		Text: "No such call waits for " + signin.DisplayName(a.Account().Identity) + ". It may be over 10 minutes old, or be for another account, " +
			"or its client may have been signed out. Ask your client to make the call again.",
		Links: []pages.Link{s.accountLink(), pages.AnotherAccount(s.config.Flows.LoginURL(a.page))},
	}.Refuse(w, r, http.StatusNotFound)
}

// isDenied reports whether a reload has denied an approval's tool since the call was made.
func (s *Server) isDenied(a approval) bool {
	resource := s.resourceOn(a.route)
	return resource == nil || resource.route.DeniesTool(a.tool)
}

// refuseDenied reports whether that has happened while the approval waited, and then says so.
func (s *Server) refuseDenied(w http.ResponseWriter, r *http.Request, a *approver) bool {
	if a.approval.step != stepAsked || !s.isDenied(a.approval) {
		return false
	}
	pages.Message{
		Title: "Nothing to approve", Text: "Since this call was made, this site has stopped allowing the tool " + a.approval.tool + ".",
		Links: []pages.Link{s.accountLink()},
	}.Refuse(w, r, http.StatusForbidden)
	return true
}

// sendToAuthenticate reports whether the approver must first prove who they are, and then sends them to, and back to page.
func (s *Server) sendToAuthenticate(w http.ResponseWriter, a *approver, page string) bool {
	isTooOld := a.approval.step == stepAsked && policy.IsTooOld(a.AuthTime(), a.approval.maxAge, s.engine.Clock().Now())
	if isTooOld {
		pages.Redirect(w, http.StatusSeeOther, s.config.Flows.FreshLoginURL(page, a.approval.maxAge))
	}
	return isTooOld
}

// showApproval asks the question, or says what came of it.
func (s *Server) showApproval(w http.ResponseWriter, r *http.Request) {
	a := s.findApprover(w, r, r.URL.Query().Get("id"))
	if a == nil || s.refuseDenied(w, r, a) || s.sendToAuthenticate(w, a, a.page) {
		return
	}
	m := pages.Message{Links: []pages.Link{s.accountLink()}}
	switch call := a.client.name + "'s call to " + a.approval.tool; a.approval.step {
	case stepAsked:
		s.askApprover(w, r, a)
		return
	case stepAllowed:
		m.Title, m.Text = "Approved", "You approved "+call+". Go back to your client, and tell it to go on. It may make that call once, within 10 minutes."
	case stepSpent:
		m.Title, m.Text = "Approved, and used", "You approved "+call+", and it has used that approval. To call again, it must ask again."
	default:
		m.Title, m.Text = "Declined", "You declined "+call+", so it was not made."
	}
	m.Write(w, http.StatusOK)
}

func (s *Server) askApprover(w http.ResponseWriter, r *http.Request, a *approver) {
	arguments, err := s.engine.Attachment(r.Context(), a.key, a.approval.id)
	switch {
	case err != nil:
		s.config.Sessions.Error(w, r, err)
	case arguments == nil:
		s.showNoApproval(w, r, a)
	default:
		pages.Approval{
			Action: s.base + "approve", ID: a.id, User: signin.DisplayName(a.Account().Identity),
			Client: a.client.name, Access: s.accessOf(a.client, s.resourceOn(a.approval.route)), Tool: a.approval.tool, Arguments: arguments,
			Again: r.URL.Query().Has("again"),
		}.Write(w)
	}
}

// answerApproval takes the user's answer. Only the first counts.
func (s *Server) answerApproval(w http.ResponseWriter, r *http.Request) {
	form, ok := s.readAnswer(w, r)
	if !ok {
		return
	}
	a := s.findApprover(w, r, form.Get("id"))
	if a == nil {
		return
	}
	answer := stepDeclined
	if form.Get("decision") == allowDecision {
		answer = stepAllowed
		if s.refuseDenied(w, r, a) || s.sendToAuthenticate(w, a, a.page+"&again") {
			return
		}
	}
	counted, err := s.sessions.answerApproval(r.Context(), asker{a.key, a.client.passID}, a.approval.id, answer)
	if err != nil && !errors.Is(err, session.ErrNoSession) { // the page says that
		s.config.Sessions.Error(w, r, err)
		return
	}
	if counted {
		s.engine.Emit(r.Context(), event.Event{
			Kind: event.ToolApproval, Reason: string(answer), User: a.User(), Session: s.engine.ID(a.key),
			Client: a.client.clientID, Pass: a.client.passID, Route: a.approval.route, Tool: a.approval.tool,
		})
		s.forgetArguments(r.Context(), a.key, a.approval.id)
	}
	pages.Redirect(w, http.StatusSeeOther, a.page)
}
