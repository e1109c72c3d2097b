package api

import (
	"cmp"
	"net/http"
	"strings"

	"github.com/coatcheck/coatcheck/internal/signin"
	"github.com/coatcheck/coatcheck/internal/web/pages"
	"github.com/coatcheck/coatcheck/secret"
)

func (a *API) connect(w http.ResponseWriter, r *http.Request, c *caller) error {
	body, err := readBody[struct {
		Provider string   `json:"provider"`
		User     string   `json:"user"`
		ReturnTo string   `json:"return_to"`
		Scopes   []string `json:"scopes"`
	}](w, r)
	label, wrongLabel := labelOf(r)
	err = cmp.Or(err, checkUser(body.User), wrongLabel)
	switch {
	case err != nil:
		return err
	case a.NoPages:
		return &problem{http.StatusBadRequest, "invalid_request", "", "a consent link needs a server that browsers can reach, and an embedded one has no port: " +
			"get the tokens with your own OAuth client and store them, or run coatcheck serve"}
	case body.Provider == "":
		return invalid("provider", "is required")
	case !c.mayUse(body.Provider):
		return forbidden("this provider")
	}
	link, expires, err := a.Flows.NewLink(r.Context(), signin.Link{
		Provider: body.Provider, User: body.User, ReturnTo: body.ReturnTo, MoreScopes: strings.Join(body.Scopes, " "), Account: label,
	})
	if err == nil {
		pages.JSON(w, http.StatusOK, struct {
			URL       string `json:"url"`
			ExpiresAt int64  `json:"expires_at"`
		}{link, expires.Unix()})
	}
	return err
}

func (a *API) confirm(w http.ResponseWriter, r *http.Request, c *caller) error {
	if !c.mayUseSome() {
		return forbidden("connections")
	}
	if r.URL.RawQuery != "" { // ignoring a label would replace the usual account
		return invalid("query", "must be empty: give account when you ask for the link")
	}
	body, err := readBody[struct {
		Code secret.String `json:"code"`
		User string        `json:"user"`
	}](w, r)
	err = cmp.Or(err, checkUser(body.User))
	if err != nil {
		return err
	}
	done, err := a.Flows.Confirm(r.Context(), signin.Confirmation{Code: body.Code, User: body.User, Providers: c.providers})
	if err == nil {
		a.operator.NoteConnectedUser(r.Context(), done.User)
		var replaced *account
		if done.Replaced != nil {
			replaced = new(accountOf(done.Replaced.Identity))
		}
		pages.JSON(w, http.StatusOK, struct {
			User     string `json:"user"`
			Provider string `json:"provider"`
			Label    string `json:"account,omitempty"`
			account
			Replaced *account `json:"replaced,omitempty"`
		}{done.User, done.Account.Provider, done.Label, accountOf(done.Account.Identity), replaced})
	}
	return asInvalidField(err, "user", "is required, since the provider does not name the account")
}
