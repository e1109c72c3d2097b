package signin

import (
	"cmp"
	"errors"
	"net/http"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/connection"
	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/web/pages"
)

// service returns the provider that the path names, or answers the request.
func (f *Flows) service(w http.ResponseWriter, r *http.Request) *oauth.Provider {
	p := f.services[r.PathValue("provider")]
	if p == nil {
		pages.Message{Title: "Not found", Text: "There is no such service to connect."}.Refuse(w, r, http.StatusNotFound)
	}
	return p
}

func (f *Flows) connect(w http.ResponseWriter, r *http.Request) {
	p := f.service(w, r)
	if p == nil {
		return
	}
	query := r.URL.Query()
	scopes, err := f.moreScopes(r.Context(), p, f.sessions.User(r.Context()), query["scope"])
	if errors.Is(err, ErrInvalidScope) {
		f.engine.Emit(r.Context(), event.Event{Kind: event.Warning, Reason: "scope", Provider: p.Name(), Err: err})
		pages.Message{Title: "Bad request", Text: "This site may not ask " + p.Name() + " for that scope."}.Refuse(w, r, http.StatusBadRequest)
		return
	}
	if err != nil {
		f.sessions.Error(w, r, err)
		return
	}
	t := f.newRequest(toConnect, p, f.returnTo(r.Context(), query.Get("rd")))
	t.chooseAccount, t.moreScopes = query.Get("prompt") == chooseAccountPrompt, scopes
	f.sendToProvider(w, r, p, t)
}

// toAccount answers a GET of a form's address, as when it is typed or opened again.
func (f *Flows) toAccount(w http.ResponseWriter, _ *http.Request) {
	pages.Redirect(w, http.StatusFound, f.config.Prefix+"/account")
}

func (f *Flows) finishConnect(w http.ResponseWriter, r *http.Request, p *oauth.Provider, t *authRequest, g *grant.Grant, user string) error {
	f.warnIfUnrefreshable(r.Context(), p, g)
	if _, err := f.config.Vault.Reconnect(r.Context(), user, g.Provider, connection.Grant{Token: g.Token, Account: g.Account}); err != nil {
		return err
	}
	f.arrive(w, cmp.Or(t.returnTo, f.config.Prefix+"/account"))
	return nil
}

func (f *Flows) disconnect(w http.ResponseWriter, r *http.Request) {
	p := f.service(w, r)
	if p == nil || !pages.ReadForm(w, r) {
		return
	}
	err := f.config.Vault.Delete(r.Context(), f.sessions.User(r.Context()), p.Name())
	if err != nil && !errors.Is(err, connection.ErrNotConnected) {
		f.sessions.Error(w, r, err)
		return
	}
	pages.Redirect(w, http.StatusSeeOther, cmp.Or(f.returnTo(r.Context(), r.Form.Get("rd")), f.config.Prefix+"/account"))
}
