package mcp

import (
	"errors"
	"net/http"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/internal/admission"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/web/header"
	"github.com/coatcheck/coatcheck/internal/web/origin"
	"github.com/coatcheck/coatcheck/internal/web/pages"
	"github.com/coatcheck/coatcheck/secret"
	"github.com/coatcheck/coatcheck/store"
)

// A Call is a request to an MCP server.
type Call struct {
	Resource *Resource
	// Path is the one that the client asked for.
	Path string
	// FromTrustedOrigin is whether it comes from a page that the settings trust.
	FromTrustedOrigin bool

	// These are set once it is admitted. Token is the user's at the route's service, if it has one.
	Principal *admission.Principal
	ClientID  string
	Token     secret.String

	server *Server
	key    store.Key
	holder holder
	// once is set for a call that has spent an approval. It is never sent again.
	once bool
}

var (
	errNoToken       = errors.New("the call has no bearer token")
	errForeignOrigin = errors.New("the call is from a page on another origin")
)

// Protect is the entrance for clients. It calls next if r has an access token for the call's resource, and otherwise answers it.
func (s *Server) Protect(w http.ResponseWriter, r *http.Request, call *Call, next func()) {
	call.server = s
	share(w.Header(), r)
	held, err := call.load(r)
	if err != nil {
		call.Refuse(w, r, err)
		return
	}
	device := s.config.Sessions.Device(r)
	ctx := session.WithDevice(r.Context(), device)
	s.engine.Roll(ctx, session.PlainCaller{From: device}, held)
	defer held.Touch.Wait()
	call.Principal, err = s.admit(ctx, held, call.Resource)
	if err == nil {
		call.Token, err = s.serviceToken(ctx, held.User, call.Resource, "")
	}
	if err != nil {
		call.Refuse(w, r.WithContext(ctx), err)
		return
	}
	next()
}

func (c *Call) load(r *http.Request) (*session.Session, error) {
	text, ok := header.Bearer(r.Header)
	if !ok {
		return nil, errNoToken // before the origin, so that a client in a browser learns where to authorize
	}
	from := r.Header.Get("Origin")
	if from != "" && !c.FromTrustedOrigin && !origin.Matches(from, c.server.config.Public) && !origin.Matches(from, c.Resource.url) {
		return nil, errForeignOrigin
	}
	found, err := c.server.sessions.load(r.Context(), accessKind, text)
	if err != nil {
		return nil, err
	}
	if found.holder.Resource != c.Resource.id || !stillAccepts(&c.server.config.Settings, found.holder) {
		return nil, session.ErrNoSession
	}
	c.ClientID, c.key, c.holder = found.holder.ID, found.session.Key, found.holder
	return found.session, nil
}

// IsFor reports whether the call is for r, which may be nil, or of a server with newer settings.
func (c *Call) IsFor(r *Resource) bool { return r != nil && r.id == c.Resource.id }

// IsAcceptedBy reports whether newer settings still accept the call's client.
func (c *Call) IsAcceptedBy(settings *config.MCP) bool { return stillAccepts(settings, c.holder) }

// Authorize gives a request to the server, or a check's answer, the user's token at the route's service.
func (c *Call) Authorize(h http.Header) {
	if c.Token != "" {
		h["Authorization"] = []string{"Bearer " + c.Token.Reveal()}
	}
}

// IsRefusal reports whether err is one for [Call.Refuse], and no failure to reach the server.
func IsRefusal(err error) bool {
	return errors.Is(err, errNotConnected) || errors.Is(err, errOtherSession)
}

// Refuse answers a call that cannot go on because of err.
func (c *Call) Refuse(w http.ResponseWriter, r *http.Request, err error) {
	// Only a new authorization cures these. While its session lasts, the client would refresh and try again for ever.
	if errors.Is(err, admission.ErrGrantStuck) {
		err = session.ErrNoSession // its refresh is refused too, and its grant may recover
	} else if errors.Is(err, errNotConnected) || errors.Is(err, session.ErrEnded) {
		err = c.server.engine.End(r.Context(), c.key, "dead_grant")
		if err == nil {
			err = session.ErrNoSession
		}
	}
	challenge := `Bearer resource_metadata="` + c.Resource.metadataURL(c.Path) + `"`
	switch {
	case errors.Is(err, errNoToken):
		w.Header().Set("WWW-Authenticate", challenge)
		pages.JSON(w, http.StatusUnauthorized, refusal{"unauthorized", "this is an MCP server: add its address to an MCP client, which will have you sign in"})
	case errors.Is(err, session.ErrNoSession), errors.Is(err, admission.ErrUnknownProvider):
		w.Header().Set("WWW-Authenticate", challenge+`, error="invalid_token"`)
		pages.JSON(w, http.StatusUnauthorized, refusal{"invalid_token", "the access token has expired, was revoked, or is not for this server"})
	case errors.Is(err, errOtherSession):
		pages.JSON(w, http.StatusNotFound, refusal{"not_found", "there is no session with this Mcp-Session-Id: initialize a new one"})
	case errors.Is(err, errForeignOrigin):
		pages.JSON(w, http.StatusForbidden, refusal{"forbidden", "a page on this Origin may not call this server, unless it is a --trusted-origin"})
	case errors.Is(err, admission.ErrNotAllowed):
		pages.JSON(w, http.StatusForbidden, refusal{"forbidden", "your account is not allowed to use this server"})
	default:
		c.server.answerProgram(w, r, err)
	}
}
