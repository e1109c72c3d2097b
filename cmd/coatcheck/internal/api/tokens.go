package api

import (
	"cmp"
	"fmt"
	"net/http"

	"github.com/coatcheck/coatcheck/internal/connection"
	"github.com/coatcheck/coatcheck/internal/web/pages"
	"github.com/coatcheck/coatcheck/secret"
)

// tokenReply is the one place where a token leaves the process.
type tokenReply struct {
	AccessToken string            `json:"access_token"`
	TokenType   string            `json:"token_type"`
	ExpiresAt   *int64            `json:"expires_at"`
	Scopes      []string          `json:"scopes,omitempty"`
	Extra       map[string]string `json:"extra,omitempty"`
	account
}

type connectionReply struct {
	Provider  string           `json:"provider"`
	Label     string           `json:"account,omitempty"`
	State     connection.State `json:"state"`
	ExpiresAt *int64           `json:"expires_at"`
	KeptUntil int64            `json:"kept_until"`
	Scopes    []string         `json:"scopes,omitempty"`
	account
}

// labelOf returns the label in the query, or "" for the usual account. A misspelt parameter must not reach that one.
func labelOf(r *http.Request) (string, error) {
	if r.URL.RawQuery == "" {
		return "", nil
	}
	label, err := connection.ParseLabel(r.URL.Query().Get("account"))
	if err != nil && r.URL.Query().Has("account") {
		return "", invalid("account", fmt.Sprintf("must be 1 to %d characters, on one line", connection.MaxLabel))
	}
	return label, checkQuery(r, "account")
}

// A target is the connection that a request is about.
type target struct {
	// vault is that for its label.
	vault          *connection.Vault
	user, provider string
}

// targetOf returns the one in the path and the query, if the caller may use it.
func (a *API) targetOf(r *http.Request, c *caller) (target, error) {
	label, err := labelOf(r)
	t := target{a.Vault.Account(label), r.PathValue("user"), r.PathValue("provider")}
	if !c.mayUse(t.provider) {
		return t, forbidden("this provider")
	}
	return t, cmp.Or(checkUser(t.user), err)
}

func (a *API) listConnections(w http.ResponseWriter, r *http.Request, c *caller) error {
	if !c.mayUseSome() {
		return forbidden("connections")
	}
	if err := checkUser(r.PathValue("user")); err != nil {
		return err
	}
	connections, err := a.Vault.List(r.Context(), r.PathValue("user"))
	if err != nil {
		return err
	}
	list := []connectionReply{}
	for _, n := range connections {
		if c.mayUse(n.Provider) {
			list = append(list, connectionReply{n.Provider, n.Label, n.State, unixOrNull(n.TokenExpires), n.Expires.Unix(), n.Scopes, accountOf(n.Account)})
		}
	}
	pages.JSON(w, http.StatusOK, map[string][]connectionReply{"connections": list})
	return nil
}

func (a *API) getToken(w http.ResponseWriter, r *http.Request, c *caller) error {
	return a.writeToken(w, r, c, "")
}

func (a *API) refreshToken(w http.ResponseWriter, r *http.Request, c *caller) error {
	body, err := readBody[struct {
		Rejected secret.String `json:"rejected"`
	}](w, r)
	if err != nil {
		return err
	}
	if body.Rejected == "" {
		return invalid("rejected", "is required: it is the access token that the API refused")
	}
	return a.writeToken(w, r, c, body.Rejected)
}

func (a *API) writeToken(w http.ResponseWriter, r *http.Request, c *caller, rejected secret.String) error {
	t, err := a.targetOf(r, c)
	if err != nil {
		return err
	}
	return a.handOut(w, func() (connection.Grant, error) { return t.vault.Refresh(r.Context(), t.user, t.provider, rejected) })
}

func (a *API) handOut(w http.ResponseWriter, get func() (connection.Grant, error)) error {
	if err := a.AuditLog.Stalled(); err != nil {
		return err
	}
	g, err := get()
	if t := g.Token; err == nil {
		pages.JSON(w, http.StatusOK, tokenReply{t.Access.Reveal(), "Bearer", unixOrNull(t.Expires), t.Scopes, t.Extra, accountOf(g.Account)})
	}
	return err
}

const tooLargeToStore = "makes a grant of over 256 KiB"

func (a *API) readGrant(w http.ResponseWriter, r *http.Request) (*grantBody, error) {
	body, err := readBody[grantBody](w, r)
	if err != nil {
		return nil, err
	}
	return &body, body.prepare(a.Vault.Provider(r.PathValue("provider")))
}

func (a *API) putToken(w http.ResponseWriter, r *http.Request, c *caller) error {
	t, refusal := a.targetOf(r, c)
	body, err := a.readGrant(w, r)
	err = cmp.Or(refusal, err)
	if err != nil {
		return err
	}
	g, err := body.whole()
	if err != nil {
		return err
	}
	err = t.vault.Put(r.Context(), t.user, t.provider, g)
	if err == nil {
		a.operator.NoteConnectedUser(r.Context(), t.user)
	}
	return noContent(w, asInvalidField(err, "body", tooLargeToStore))
}

func (a *API) patchToken(w http.ResponseWriter, r *http.Request, c *caller) error {
	t, refusal := a.targetOf(r, c)
	body, err := a.readGrant(w, r)
	err = cmp.Or(refusal, err)
	if err != nil {
		return err
	}
	return noContent(w, asInvalidField(t.vault.Merge(r.Context(), t.user, t.provider, body.apply), "body", tooLargeToStore))
}

func (a *API) deleteToken(w http.ResponseWriter, r *http.Request, c *caller) error {
	t, err := a.targetOf(r, c)
	if err != nil {
		return err
	}
	return noContent(w, t.vault.Delete(r.Context(), t.user, t.provider))
}
