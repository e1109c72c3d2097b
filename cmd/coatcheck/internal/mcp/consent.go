package mcp

import (
	"net/http"
	"net/url"

	"github.com/coatcheck/coatcheck/internal/web/pages"
)

// consent takes the user's answer. It is never remembered: on loopback, any program can pass for a client that was approved before.
func (s *Server) consent(w http.ResponseWriter, r *http.Request) {
	// Not the sessions' own defence, since even a trusted origin may not answer for the user.
	origins := http.NewCrossOriginProtection()
	_ = origins.AddTrustedOrigin(s.issuer) // the settings have checked it
	if origins.Check(r) != nil {
		pages.Status(http.StatusForbidden).Write(w, http.StatusForbidden)
		return
	}
	form, err := readForm(w, r)
	if err != nil {
		s.answerPerson(w, r, err)
		return
	}
	p, err := s.findPending(r, form.Get("id"))
	if err != nil {
		s.answerLost(w, r, err)
		return
	}
	if form.Get("decision") != "allow" {
		s.decline(w, p)
		return
	}
	p.approved = true
	if err := s.savePending(w, r, p); err != nil {
		s.answerPerson(w, r, err)
		return
	}
	pages.Redirect(w, http.StatusSeeOther, s.config.Flows.ErrandURL(p.id))
}

func (s *Server) decline(w http.ResponseWriter, p *pending) {
	s.dropPending(w, p.id)
	s.sendBack(w, p, url.Values{"error": {"access_denied"}, "error_description": {"the user declined"}})
}
