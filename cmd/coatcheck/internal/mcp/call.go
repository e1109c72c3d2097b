package mcp

import (
	"cmp"
	"errors"
	"net/http"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/servicetoken"
	"github.com/coatcheck/coatcheck/internal/admission"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/web/header"
	"github.com/coatcheck/coatcheck/internal/web/origin"
	"github.com/coatcheck/coatcheck/internal/web/pages"
	"github.com/coatcheck/coatcheck/store"
)

// A Call is a request to an MCP server.
type Call struct {
	Resource *Resource
	// Path is the one that the client asked for.
	Path string
	// FromTrustedOrigin is whether it comes from a page that the settings trust.
	FromTrustedOrigin bool

	// These are set once it is admitted.
	Principal *admission.Principal
	ClientID  string

	server *Server
	key    store.Key
	holder holder
	from   session.Device
	// once is set for a call that has spent an approval. It is never sent again.
	once bool
}

var (
	errNoToken       = errors.New("the call has no bearer token")
	errForeignOrigin = errors.New("the call is from a page on another origin")
)

// Begin reports whether a call may go on to show its credential, and otherwise answers it.
func (s *Server) Begin(w http.ResponseWriter, r *http.Request, call *Call) bool {
	call.server = s
	share(w.Header(), r)
	from := r.Header.Get("Origin")
	isForeign := from != "" && !call.FromTrustedOrigin && !origin.Matches(from, s.config.Public) && !origin.Matches(from, call.Resource.url)
	if isForeign && r.Header["Authorization"] != nil { // without that, a client in a browser is to learn where to authorize
		call.Refuse(w, r, errForeignOrigin)
		return false
	}
	return true
}

// Protect is the entrance for clients. It calls next if r has an access token for the call's resource, and otherwise answers it.
func (c *Call) Protect(w http.ResponseWriter, r *http.Request, next func()) {
	held, err := c.load(r)
	if err != nil {
		c.Refuse(w, r, err)
		return
	}
	s := c.server
	c.from = s.config.Sessions.Device(r)
	ctx := session.WithDevice(r.Context(), c.from)
	s.engine.Roll(ctx, session.PlainCaller{From: c.from}, held)
	defer held.Touch.Wait()
	c.Principal, err = s.admit(ctx, held, c.Resource)
	if err != nil {
		c.Refuse(w, r.WithContext(ctx), err)
		return
	}
	next()
}

// AdmitByPass makes it the call of p, who has come from a device with a pass.
func (c *Call) AdmitByPass(p *admission.Principal, from session.Device) {
	c.Principal, c.ClientID, c.from = p, passClientID(p.Pass()), from
	c.key, _ = c.server.engine.KeyOf(p.User(), p.SessionID()) // it has just been read from there
}

// passClientID stands for a pass wherever a client's id does. No client's starts like this.
func passClientID(p *session.Pass) string { return "pass:" + p.ID }

// asker returns whose approvals the call's are.
func (c *Call) asker() asker {
	if pass := c.Principal.Pass(); pass != nil {
		return asker{c.key, pass.ID}
	}
	return asker{key: c.key}
}

func (c *Call) load(r *http.Request) (*session.Session, error) {
	text, ok := header.Bearer(r.Header)
	if !ok {
		return nil, errNoToken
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

// IsOtherSession reports whether err is about the session that a call names, which is for [Call.Refuse] to say.
func IsOtherSession(err error) bool { return errors.Is(err, errOtherSession) }

// Refuse answers a call that cannot go on because of err.
func (c *Call) Refuse(w http.ResponseWriter, r *http.Request, err error) {
	// Only a new authorization cures these. While its session lasts, the client would refresh and try again for ever.
	needsAuthorization := servicetoken.IsMissing(err) || errors.Is(err, session.ErrEnded)
	switch isClient := c.holder.ID != ""; {
	case errors.Is(err, admission.ErrGrantStuck):
		err = session.ErrNoSession // its refresh is refused too, and its grant may recover
	case needsAuthorization && isClient: // a pass must never end the session that it came from
		err = cmp.Or(c.server.engine.End(r.Context(), c.key, "dead_grant"), session.ErrNoSession)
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
		pages.JSON(w, http.StatusNotFound, refusal{"not_found", "there is no session with this id: initialize a new one"})
	case errors.Is(err, errForeignOrigin):
		pages.JSON(w, http.StatusForbidden, refusal{"forbidden", "a page on this Origin may not call this server, unless it is a --trusted-origin"})
	case errors.Is(err, admission.ErrNotAllowed):
		pages.JSON(w, http.StatusForbidden, refusal{"forbidden", "your account is not allowed to use this server"})
	default:
		c.server.answerProgram(w, r, err)
	}
}
