package mcp

import (
	"errors"
	"net/http"

	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/web/cookies"
)

// revoke ends the grant that either of a client's tokens is of (RFC 7009).
func (s *Server) revoke(w http.ResponseWriter, r *http.Request) {
	// A token that counts for nothing is as revoked as it can be.
	if err := s.endGrant(w, r); err != nil && !errors.Is(err, session.ErrNoSession) {
		s.answerProgram(w, r, err)
		return
	}
	cookies.NoStore(w.Header())
}

func (s *Server) endGrant(w http.ResponseWriter, r *http.Request) error {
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
	token, ok := session.ParseToken(session.RefreshToken, form.Get("token"))
	if !ok {
		token, ok = session.ParseToken(session.AccessToken, form.Get("token"))
	}
	if !ok {
		return session.ErrNoSession
	}
	var held session.Session
	holder, err := s.engine.LoadClient(record.Urgent(r.Context()), &held, token)
	if err != nil {
		return err
	}
	if err := from.checkHolds(holder); err != nil {
		return err
	}
	return s.engine.EndClient(r.Context(), held.Key, "sign_out")
}
