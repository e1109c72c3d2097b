package signin

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/connection"
	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/session"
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

// connectRoute serves a service's address. There a key's form is also the stand-in for a provider's page, on a trip that has a state.
func (f *Flows) connectRoute(forOwnUser http.Handler) http.Handler {
	return f.forService(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch takesKeys := f.services[r.PathValue("provider")].TakesKeys(); {
		case takesKeys && r.URL.Query().Has("state"):
			f.callback(w, r)
		case !takesKeys && r.Method == http.MethodPost:
			w.Header().Set("Allow", "GET, HEAD")
			pages.Status(http.StatusMethodNotAllowed).Refuse(w, r, http.StatusMethodNotAllowed)
		default:
			forOwnUser.ServeHTTP(w, r)
		}
	}))
}

// ConnectURL returns the address at which a user connects an account, and is then sent to returnTo, if that is not "".
func (f *Flows) ConnectURL(providerName, label, returnTo string) string {
	return f.public.String() + f.connectPath(providerName, label, returnTo)
}

func (f *Flows) connectPath(providerName, label, returnTo string) string {
	address := f.config.Prefix + "/connect/" + providerName
	if label != "" {
		address = withParam(address, accountParam, label)
	}
	if returnTo != "" {
		address = withParam(address, "rd", returnTo)
	}
	return address
}

// accountParam is the parameter that holds an account's label.
const accountParam = "account"

// labelIn returns "" for a request about the usual account.
func labelIn(params url.Values) (string, error) {
	if !params.Has(accountParam) {
		return "", nil
	}
	return connection.ParseLabel(params.Get(accountParam))
}

// explainAccount returns what to tell a user of a label or an account that was refused, or "" if err is neither.
func explainAccount(err error) string {
	switch {
	case errors.Is(err, connection.ErrInvalidLabel):
		return fmt.Sprintf("An account's label must be 1 to %d characters, on one line.", connection.MaxLabel)
	case errors.Is(err, connection.ErrTooManyAccounts):
		return fmt.Sprintf("You have %d labelled accounts at this service, which is the most. Disconnect one first.", connection.MaxAccounts)
	default:
		return ""
	}
}

// failForm answers a request from one of our pages that has failed with err.
func (f *Flows) failForm(w http.ResponseWriter, r *http.Request, err error) {
	if text := explainAccount(err); text != "" {
		pages.Message{Title: "That did not work", Text: text, Links: []pages.Link{f.wayBack(f.config.Prefix + "/account")}}.Refuse(w, r, http.StatusBadRequest)
	} else {
		f.sessions.Error(w, r, err)
	}
}

func (f *Flows) connect(w http.ResponseWriter, r *http.Request) {
	ctx, query, p := r.Context(), r.URL.Query(), f.services[r.PathValue("provider")]
	user, t := f.sessions.User(ctx), f.newRequest(toConnect, p, f.returnTo(ctx, query.Get("rd")))
	t.chooseAccount = query.Get("prompt") == chooseAccountPrompt
	var err error
	t.label, err = labelIn(query)
	if err == nil {
		t.moreScopes, err = f.moreScopes(ctx, p, user, t.label, query["scope"])
	}
	switch {
	case errors.Is(err, ErrInvalidScope):
		f.engine.Emit(ctx, event.Event{Kind: event.Warning, Reason: "scope", Provider: p.Name(), Err: err})
		m := pages.Message{Title: "Bad request", Text: "This site may not ask " + p.Title() + " for that scope.", Links: []pages.Link{f.wayBack("")}}
		m.Refuse(w, r, http.StatusBadRequest)
	case err != nil:
		f.failForm(w, r, err)
	case p.TakesKeys():
		f.askForOwnKey(w, r, p, t.label, t.returnTo, "")
	default:
		f.sendToProvider(w, r, p, t)
	}
}

// toAccount answers a GET of a form's address, as when it is typed or opened again.
func (f *Flows) toAccount(w http.ResponseWriter, _ *http.Request) {
	pages.Redirect(w, http.StatusFound, f.config.Prefix+"/account")
}

func (f *Flows) finishConnect(w http.ResponseWriter, r *http.Request, p *oauth.Provider, t *authRequest, g *grant.Grant, user string) (err error) {
	ctx, label := r.Context(), t.label
	f.warnIfUnrefreshable(ctx, p, g)
	if t.errand != "" {
		accounts, err := f.config.Vault.Accounts(ctx, user, g.Provider)
		if err != nil && !record.Unreadable(err) {
			return err
		}
		label = t.placeAmong(accounts, g.Account)
	}
	_, err = f.config.Vault.Account(label).Reconnect(ctx, user, g.Provider, connection.Grant{Token: g.Token, Account: g.Account})
	if err != nil {
		return err
	}
	return f.arriveConnected(w, r, t, session.Binding{Provider: g.Provider, Label: label, Subject: g.Account.Subject})
}

// arriveConnected sends the browser on. On an errand, the account that its user has just connected is the one that the program gets.
func (f *Flows) arriveConnected(w http.ResponseWriter, r *http.Request, t *authRequest, account session.Binding) error {
	if t.errand != "" {
		// If the program's session has ended, the errand's page says so.
		if err := f.engine.Bind(r.Context(), t.session.Key, account); err != nil && !errors.Is(err, session.ErrNoSession) {
			return err
		}
	}
	f.arrive(w, cmp.Or(t.returnTo, f.config.Prefix+"/account"))
	return nil
}

// placeAmong returns the label for the account that an errand has brought. Its user came to set
// one client up, so it never takes the place of another account that works for their others.
func (t *authRequest) placeAmong(accounts []connection.Connection, brought oauth.Identity) string {
	isSame := func(c connection.Connection) bool {
		return brought.Subject != "" && c.Account.Subject == brought.Subject
	}
	meant, isTaken := connection.WithLabel(accounts, t.label)
	mayBeReplaced := meant.Account.Subject == "" || meant.IsBroken()
	switch same := slices.IndexFunc(accounts, isSame); {
	case isSame(meant):
		return t.label
	case same >= 0:
		return accounts[same].Label
	case !isTaken, mayBeReplaced && !t.addsAccount:
		return t.label
	}
	label, err := connection.ParseLabel(cmp.Or(brought.Username, brought.Email))
	for n := 2; ; n++ {
		if _, isTaken := connection.WithLabel(accounts, label); err == nil && !isTaken {
			return label
		}
		label, err = fmt.Sprint("account ", n), nil
	}
}

func (f *Flows) disconnect(_ http.ResponseWriter, r *http.Request, user string) (done string, err error) {
	ctx, p := r.Context(), f.services[r.PathValue("provider")]
	label, err := labelIn(r.Form)
	if err != nil {
		return "", err
	}
	if shown := r.Form.Get("shown"); shown != "" {
		accounts, err := f.config.Vault.Accounts(ctx, user, p.Name())
		if err != nil {
			return "", err
		}
		if c, found := connection.WithLabel(accounts, label); found && Fingerprint(c.Account.Subject) != shown {
			return "Nothing was disconnected: another account at " + p.Title() + " has been connected since that page was shown.", nil
		}
	}
	err = f.config.Vault.Account(label).Delete(ctx, user, p.Name())
	if errors.Is(err, connection.ErrNotConnected) {
		err = nil
	}
	return "Disconnected " + WithLabel(p.Title(), label) + ".", err
}

// WithLabel returns a name, followed by an account's label if it has one.
func WithLabel(name, label string) string {
	if label == "" {
		return name
	}
	return name + " (" + label + ")"
}

// AccountName is what pages call a connection, among the user's others at its service.
func AccountName(c connection.Connection) string {
	name := DisplayName(c.Account)
	switch {
	case name == "":
		return cmp.Or(c.Label, "your usual account")
	case c.Label == name:
		return name
	default:
		return WithLabel(name, c.Label)
	}
}
