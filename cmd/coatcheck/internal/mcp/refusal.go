package mcp

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/web/header"
	"github.com/coatcheck/coatcheck/internal/web/pages"
)

// A refusal is an OAuth error. Its description quotes nothing from the request but a checked host.
type refusal struct {
	Code        string `json:"error"`
	Description string `json:"error_description"`
}

func (r *refusal) Error() string { return r.Description }

func refuse(code, description string) error { return &refusal{code, description} }

// The codes that more than one endpoint gives.
const (
	invalidRequest = "invalid_request"
	invalidClient  = "invalid_client"
	invalidGrant   = "invalid_grant"
	invalidTarget  = "invalid_target"
)

// answerProgram answers a client with err. Whatever is not a refusal is an
// outage: a client that heard anything else would throw its tokens away.
func (s *Server) answerProgram(w http.ResponseWriter, r *http.Request, err error) {
	refused, ok := errors.AsType[*refusal](err)
	switch {
	case !ok:
		if !errors.Is(r.Context().Err(), context.Canceled) {
			s.engine.Emit(r.Context(), event.Event{Kind: event.Unavailable, Err: err})
		}
		header.SetRetryAfter(w.Header(), record.RetryAfter(err))
		pages.JSON(w, http.StatusServiceUnavailable,
			refusal{"temporarily_unavailable", "a service that we depend on is not answering: keep your tokens, and try again shortly"})
	case refused.Code == invalidClient:
		if r.Header.Get("Authorization") != "" {
			w.Header().Set("WWW-Authenticate", `Basic realm="mcp"`)
		}
		pages.JSON(w, http.StatusUnauthorized, refused)
	default:
		pages.JSON(w, http.StatusBadRequest, refused)
	}
}

// answerPerson shows the user why their client's request cannot go on.
func (s *Server) answerPerson(w http.ResponseWriter, r *http.Request, err error) {
	if failure, ok := errors.AsType[*unreachable](err); ok {
		s.answerUnreachable(w, r, failure)
		return
	}
	if _, ok := errors.AsType[*refusal](err); !ok {
		s.config.Sessions.Error(w, r, err)
		return
	}
	s.engine.Emit(r.Context(), event.Event{Kind: event.Warning, Reason: "mcp_client", Err: err})
	pages.Message{
		Title: "This client cannot connect",
		Text:  "Nothing was shared with it, because " + err.Error() + ". Remove this server from the client and add it again, or tell whoever runs this site.",
		Links: []pages.Link{s.accountLink()},
	}.Write(w, http.StatusBadRequest)
}

// answerUnreachable names the host of a client's document. How the connection failed is only for the log.
func (s *Server) answerUnreachable(w http.ResponseWriter, r *http.Request, failure *unreachable) {
	cure := DocumentCure(failure.host)
	s.engine.Emit(r.Context(), event.Event{Kind: event.Warning, Reason: "mcp_client", Err: fmt.Errorf("%w: if this lasts, %s", failure, cure)})
	what := "could not be reached"
	if failure.status != 0 {
		what = fmt.Sprint("answered with status ", failure.status)
	}
	header.SetRetryAfter(w.Header(), failureTime)
	pages.Message{
		Title: "We cannot look this client up",
		Text:  fmt.Sprintf("It describes itself in a document at %s, which %s. Try again shortly. If this lasts, whoever runs this site can %s.", failure.host, what, cure),
		Links: []pages.Link{{Text: "Try again"}},
	}.Refuse(w, r, http.StatusServiceUnavailable)
}
