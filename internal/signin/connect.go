package signin

import (
	"cmp"
	"errors"
	"net/http"
	"slices"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/connection"
	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/web/pages"
)

// forService calls next if the path names a provider that can be connected.
func (f *Flows) forService(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if f.services[r.PathValue("provider")] != nil {
			next.ServeHTTP(w, r)
			return
		}
		back := f.wayBack(f.returnTo(r.Context(), r.URL.Query().Get("rd")))
		pages.Message{Title: "Not found", Text: "There is no such service to connect.", Links: []pages.Link{back}}.Refuse(w, r, http.StatusNotFound)
	})
}

func (f *Flows) connect(w http.ResponseWriter, r *http.Request) {
	p := f.services[r.PathValue("provider")]
	query := r.URL.Query()
	scopes, err := f.moreScopes(r.Context(), p, f.sessions.User(r.Context()), query["scope"])
	if errors.Is(err, ErrInvalidScope) {
		f.engine.Emit(r.Context(), event.Event{Kind: event.Warning, Reason: "scope", Provider: p.Name(), Err: err})
		m := pages.Message{Title: "Bad request", Text: "This site may not ask " + p.Title() + " for that scope.", Links: []pages.Link{f.wayBack("")}}
		m.Refuse(w, r, http.StatusBadRequest)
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

func (f *Flows) disconnect(r *http.Request, user string) (done string, err error) {
	ctx, p := r.Context(), f.services[r.PathValue("provider")]
	if shown := r.Form.Get("account"); shown != "" {
		stored, err := f.config.Vault.List(ctx, user)
		if err != nil {
			return "", err
		}
		isAnother := func(c connection.Connection) bool {
			return c.Provider == p.Name() && Fingerprint(c.Account.Subject) != shown
		}
		if slices.ContainsFunc(stored, isAnother) {
			return "Nothing was disconnected: another account at " + p.Title() + " has been connected since that page was shown.", nil
		}
	}
	err = f.config.Vault.Delete(ctx, user, p.Name())
	if errors.Is(err, connection.ErrNotConnected) {
		err = nil
	}
	return "Disconnected " + p.Title() + ".", err
}
