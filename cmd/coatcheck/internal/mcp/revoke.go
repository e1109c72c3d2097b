package mcp

import (
	"errors"
	"net/http"
	"strings"

	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/web/cookies"
)

// revoke ends the session that either of a client's tokens is of (RFC 7009).
func (s *Server) revoke(w http.ResponseWriter, r *http.Request) {
	// A token that counts for nothing is as revoked as it can be.
	if err := s.endSession(w, r); err != nil && !errors.Is(err, session.ErrNoSession) {
		s.answerProgram(w, r, err)
		return
	}
	cookies.NoStore(w.Header())
}

func (s *Server) endSession(w http.ResponseWriter, r *http.Request) error {
	form, err := readForm(w, r)
	if err != nil {
		return err
	}
	from, err := s.identify(r, form)
	if err != nil {
		return err
	}
	if form.Get("token") == "" {
		return refuse(invalidRequest, "token is missing")
	}
	kind := refreshKind
	if strings.HasPrefix(form.Get("token"), string(accessKind)) {
		kind = accessKind
	}
	found, err := s.sessions.load(record.Urgent(r.Context()), kind, form.Get("token"))
	if err != nil {
		return err
	}
	if err := from.checkHolds(found.holder); err != nil {
		return err
	}
	return s.engine.End(r.Context(), found.session.Key, "sign_out")
}
