package mcp

import (
	"cmp"
	"crypto/subtle"
	"errors"
	"net/http"
	"net/url"
	"time"

	"golang.org/x/oauth2"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/servicetoken"
	"github.com/coatcheck/coatcheck/internal/admission"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/web/pages"
)

var grantTypes = []string{"authorization_code", "refresh_token"}

var errNotGood = refuse(invalidGrant, "the code or refresh token has expired, was already used, or was revoked: authorize again")

// token gives a client tokens for its code or its refresh token.
func (s *Server) token(w http.ResponseWriter, r *http.Request) {
	given, err := s.exchange(w, r)
	if errors.Is(err, session.ErrNoSession) || errors.Is(err, session.ErrEnded) {
		err = errNotGood
	}
	if err != nil {
		s.answerProgram(w, r, err)
		return
	}
	pages.JSON(w, http.StatusOK, struct {
		Access    string `json:"access_token"`
		Type      string `json:"token_type"`
		ExpiresIn int64  `json:"expires_in"`
		Refresh   string `json:"refresh_token"`
	}{given.Access.Reveal(), "Bearer", max(1, int64(s.engine.Clock().Until(given.Expires).Round(time.Second)/time.Second)), given.Refresh.Reveal()})
}

func (s *Server) exchange(w http.ResponseWriter, r *http.Request) (tokens, error) {
	form, err := readForm(w, r)
	if err != nil {
		return tokens{}, err
	}
	switch form.Get("grant_type") {
	case "authorization_code":
		return s.redeem(r, form)
	case "refresh_token":
		return s.refreshPatiently(r, form)
	case "":
		return tokens{}, refuse(invalidRequest, "grant_type is missing")
	default:
		return tokens{}, refuse("unsupported_grant_type", "grant_type must be authorization_code or refresh_token")
	}
}

// load finds the session of the token in a form's field, and checks that it is the caller's.
func (s *Server) load(r *http.Request, form url.Values, kind session.TokenKind, field string) (found shown, resource *Resource, err error) {
	if form.Get(field) == "" {
		return found, nil, refuse(invalidRequest, field+" is missing")
	}
	from, err := s.identify(r, form)
	if err == nil {
		found, err = s.sessions.load(r.Context(), kind, form.Get(field))
	}
	if err == nil {
		err = from.checkHolds(found.holder)
	}
	if err != nil {
		return found, nil, err
	}
	resource = s.resourceWithID(found.holder.Resource)
	if resource == nil {
		return found, nil, refuse(invalidGrant, "the MCP server that this was issued for is no longer here")
	}
	if named, err := s.indicated(form); err != nil || cmp.Or(named, resource) != resource {
		return found, nil, refuse(invalidTarget, "resource is not the MCP server that this was issued for")
	}
	return found, resource, nil
}

func (s *Server) redeem(r *http.Request, form url.Values) (tokens, error) {
	code, _, err := s.load(r, form, codeKind, "code")
	if err != nil {
		return tokens{}, err
	}
	// These come first, so that whoever has only seen the code can neither spend it nor end its session.
	challenge := oauth2.S256ChallengeFromVerifier(form.Get("code_verifier"))
	if !form.Has("code_verifier") || subtle.ConstantTimeCompare([]byte(challenge), []byte(code.holder.Challenge)) != 1 {
		return tokens{}, refuse(invalidGrant, "the code_verifier is missing, or does not match the code_challenge")
	}
	if cmp.Or(form.Get("redirect_uri"), code.holder.Redirect) != code.holder.Redirect {
		return tokens{}, refuse(invalidGrant, "the redirect_uri is not that of the authorization request")
	}
	if err := s.sessions.endIfOutdated(r.Context(), code.session); err != nil {
		return tokens{}, err
	}
	return s.sessions.redeem(r.Context(), code.token)
}

func (s *Server) refresh(r *http.Request, form url.Values) (tokens, error) {
	old, resource, err := s.load(r, form, refreshKind, "refresh_token")
	if err != nil {
		return tokens{}, err
	}
	// What would stop the next call must stop this. A client that is refused right after
	// a refresh gives up, where one whose refresh is refused has its user authorize again.
	switch err := s.check(r.Context(), old.session, resource); {
	case servicetoken.IsMissing(err):
		return tokens{}, cmp.Or(s.engine.End(r.Context(), old.session.Key, "dead_grant"),
			refuse(invalidGrant, "the user's connection to this server's service has ended: authorize again"))
	case errors.Is(err, admission.ErrGrantStuck):
		return tokens{}, refuse(invalidGrant, "the user's provider no longer renews their sign-in: authorize again")
	case errors.Is(err, session.ErrEnded), errors.Is(err, admission.ErrNotAllowed):
		return tokens{}, cmp.Or(s.engine.End(r.Context(), old.session.Key, "not_allowed"),
			refuse(invalidGrant, "the user is no longer signed in, or no longer allowed: authorize again"))
	case errors.Is(err, admission.ErrUnknownProvider):
		return tokens{}, record.Unavailable(err) // at a refusal, a client drops tokens that other replicas would take
	}
	// A provider that is down does not stop this. The resource judges each call.
	return s.sessions.refresh(r.Context(), old, s.ownAddress(r))
}
