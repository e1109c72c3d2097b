package api

import (
	"errors"
	"net/http"

	"github.com/coatcheck/coatcheck/internal/connection"
	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/secret"
)

// An app that signs users in with a provider can leave each sign-in's tokens in its session.
// They are then refreshed with the session, end it when they die, and are revoked when it ends.

// A sessionGrant is such tokens, in JSON.
type sessionGrant struct {
	Provider string `json:"provider"`
	grantBody
}

// grantFor returns what is to be stored of the tokens that a user's sign-in brings, or nil if it brings none.
func (a *API) grantFor(user string, body *sessionGrant, c *caller) (*grant.Grant, error) {
	if body == nil {
		return nil, nil
	}
	p := a.Vault.Provider(body.Provider)
	switch {
	case user == "":
		return nil, invalid("grant", "needs a user: send it with the sign-in")
	case !c.mayUse(body.Provider):
		return nil, forbidden("this provider")
	case p == nil:
		return nil, connection.ErrUnknownProvider
	}
	if err := body.prepare(p); err != nil {
		return nil, err
	}
	given, err := body.whole()
	if err != nil {
		return nil, err
	}
	g := &grant.Grant{Provider: body.Provider, User: user, Token: given.Token, Account: given.Account, FromApp: true}
	grant.FillTimes(&g.Token, a.engine.Clock().Now())
	return g, nil
}

var errNoUser = &problem{http.StatusNotFound, "no_user", "", "nobody is signed in"}

// sessionToken hands out the token of a session's own sign-in, or else that of its user's connection.
func (a *API) sessionToken(w http.ResponseWriter, r *http.Request, c *caller) error {
	if !c.appSessions {
		return errNotAnApp
	}
	body, err := readBody[struct {
		Visit    visit         `json:"visit"`
		Provider string        `json:"provider"`
		Rejected secret.String `json:"rejected"`
	}](w, r)
	switch {
	case err != nil:
		return err
	case body.Provider == "":
		return invalid("provider", "is required")
	case !c.mayUse(body.Provider):
		return forbidden("this provider")
	}
	label, err := labelOf(r)
	if err != nil {
		return err
	}
	ctx := r.Context()
	var s session.Session
	p, err := a.admit(ctx, a.requestOf(&body.Visit, c), &s)
	switch {
	case errors.Is(err, errNoAppSession), err == nil && s.User == "":
		return errNoUser
	case err != nil:
		return err
	case p == nil || p.Account().Provider != body.Provider || label != "":
		return a.handOut(w, func() (connection.Grant, error) {
			return a.Vault.Account(label).Refresh(ctx, s.User, body.Provider, body.Rejected)
		})
	}
	return a.handOut(w, func() (connection.Grant, error) {
		token, err := p.HandOut(ctx, body.Rejected)
		switch {
		case errors.Is(err, session.ErrEnded):
			err = errNoUser
		case errors.Is(err, session.ErrNoSession): // an adopted sign-in that brought no tokens
			return a.Vault.Refresh(ctx, s.User, body.Provider, body.Rejected)
		}
		return connection.Grant{Token: token, Account: p.Account().Identity}, err
	})
}
