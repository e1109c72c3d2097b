package mcp

import (
	"cmp"
	"crypto/subtle"
	"errors"
	"net/http"
	"net/url"
	"time"

	"golang.org/x/oauth2"

	"github.com/coatcheck/coatcheck/internal/bridge"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/web/pages"
)

var grantTypes = []string{"authorization_code", "refresh_token"}

var errNoGrant = refuse(invalidGrant, "the code or refresh token has expired, was already used, or was revoked: authorize again")

// token gives a client tokens for its code or its refresh token.
func (s *Server) token(w http.ResponseWriter, r *http.Request) {
	tokens, err := s.grant(w, r)
	if errors.Is(err, session.ErrNoSession) {
		err = errNoGrant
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
	}{tokens.Access.Reveal(), "Bearer", max(1, int64(s.engine.Clock().Until(tokens.Expires).Round(time.Second)/time.Second)), tokens.Refresh.Reveal()})
}

func (s *Server) grant(w http.ResponseWriter, r *http.Request) (session.Tokens, error) {
	form, err := readForm(w, r)
	if err != nil {
		return session.Tokens{}, err
	}
	switch form.Get("grant_type") {
	case "authorization_code":
		return s.redeem(r, form)
	case "refresh_token":
		return s.refresh(w, r, form)
	case "":
		return session.Tokens{}, refuse(invalidRequest, "grant_type is missing")
	default:
		return session.Tokens{}, refuse("unsupported_grant_type", "grant_type must be authorization_code or refresh_token")
	}
}

// A shown is a code or a refresh token, and the session that it is of.
type shown struct {
	token    session.Token
	session  session.Session
	client   session.Client
	resource *Resource
}

// load finds the session of the token in a form's field, and checks that it is the caller's.
func (s *Server) load(r *http.Request, form url.Values, kind session.TokenKind, field string) (*shown, error) {
	if form.Get(field) == "" {
		return nil, refuse(invalidRequest, field+" is missing")
	}
	from, err := s.identify(r, form)
	if err != nil {
		return nil, err
	}
	token, ok := session.ParseToken(kind, form.Get(field))
	if !ok {
		return nil, errNoGrant
	}
	found := &shown{token: token}
	found.client, err = s.engine.LoadClient(r.Context(), &found.session, token)
	if err != nil {
		return nil, err
	}
	if err := from.checkHolds(found.client); err != nil {
		return nil, err
	}
	found.resource = s.resourceWithID(found.client.Resource)
	if found.resource == nil {
		return nil, refuse(invalidGrant, "the MCP server that this was issued for is no longer here")
	}
	if named, err := s.indicated(form); err != nil || named != nil && named != found.resource {
		return nil, refuse(invalidTarget, "resource is not the MCP server that this was issued for")
	}
	return found, nil
}

func (s *Server) redeem(r *http.Request, form url.Values) (session.Tokens, error) {
	code, err := s.load(r, form, session.Code, "code")
	if err != nil {
		return session.Tokens{}, err
	}
	// These come first, so that whoever has only seen the code can neither spend it nor end its grant.
	challenge := oauth2.S256ChallengeFromVerifier(form.Get("code_verifier"))
	if !form.Has("code_verifier") || subtle.ConstantTimeCompare([]byte(challenge), []byte(code.client.Challenge)) != 1 {
		return session.Tokens{}, refuse(invalidGrant, "the code_verifier is missing, or does not match the code_challenge")
	}
	if cmp.Or(form.Get("redirect_uri"), code.client.Redirect) != code.client.Redirect {
		return session.Tokens{}, refuse(invalidGrant, "the redirect_uri is not that of the authorization request")
	}
	return s.engine.Redeem(r.Context(), code.token, s.terms)
}

func (s *Server) refresh(w http.ResponseWriter, r *http.Request, form url.Values) (session.Tokens, error) {
	old, err := s.load(r, form, session.RefreshToken, "refresh_token")
	if err != nil {
		return session.Tokens{}, err
	}
	// What would end the grant at the next call must end it now. A client that is refused right
	// after a refresh gives up, where one whose refresh is refused has its user authorize again.
	s.admit(w, r, &old.session, passive, old.resource, func(r *http.Request, verdict error) {
		err = verdict
		if err == nil {
			_, err = s.serviceToken(r.Context(), old.session.User, old.resource, "")
		}
	})
	switch {
	case errors.Is(err, errNotConnected):
		return session.Tokens{}, cmp.Or(s.engine.EndClient(r.Context(), old.session.Key, "dead_grant"),
			refuse(invalidGrant, "the user's connection to this server's service has ended: authorize again"))
	case errors.Is(err, session.ErrEnded) || errors.Is(err, bridge.ErrNotAllowed):
		return session.Tokens{}, cmp.Or(s.engine.EndClient(r.Context(), old.session.Key, "not_allowed"),
			refuse(invalidGrant, "the user is no longer signed in, or no longer allowed: authorize again"))
	}
	// A provider that is down does not stop this. The resource judges each call.
	return s.engine.RefreshClient(r.Context(), old.token, s.terms)
}
