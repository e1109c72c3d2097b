package signin

import (
	"errors"
	"net/http"
	"strings"
	"unicode"

	"github.com/coatcheck/coatcheck/internal/connection"
	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/web/pages"
	"github.com/coatcheck/coatcheck/secret"
)

// A service that takes pasted keys has no page to send a user to, so a form of ours stands in for
// one. For the browser's own user it is a form like any other. On an errand, or from a link, it has the request's state.

// maxKey is in bytes. Servers refuse a header that is much longer.
const maxKey = 8 << 10

// keyIn returns the key in a form, or else what is wrong with it.
func keyIn(r *http.Request) (key secret.String, problem string) {
	// Copying from a page or a file brings spaces along, and marks that cannot be seen.
	text := strings.TrimFunc(r.PostForm.Get("key"), func(c rune) bool { return unicode.IsSpace(c) || unicode.Is(unicode.Cf, c) })
	switch {
	case text == "":
		return "", "Paste your key into the field."
	case len(text) > maxKey:
		return "", "That is over 8 KiB, which is too long for a key."
	case strings.ContainsFunc(text, func(c rune) bool { return c == unicode.ReplacementChar || !unicode.IsPrint(c) }):
		return "", "That has a line break or an invisible character inside it. Copy the key again."
	default:
		return secret.String(text), ""
	}
}

// showKeyForm completes the form for a user's account, and writes it. User is "" if we do not know them.
func (f *Flows) showKeyForm(w http.ResponseWriter, r *http.Request, p *oauth.Provider, user string, form pages.KeyForm) {
	form.Service, form.Instructions = p.Title(), p.Instructions()
	if user != "" {
		accounts, _ := f.config.Vault.Accounts(r.Context(), user, p.Name()) // the form works without them
		c, found := connection.WithLabel(accounts, form.Label)
		form.HasKey, form.WasRefused = found, c.State == connection.NeedsConsent
	}
	switch {
	case form.Problem == "":
		form.Write(w, http.StatusOK)
	case pages.IsPageLoad(r):
		form.Write(w, http.StatusBadRequest)
	default:
		pages.Message{Text: "key: " + form.Problem}.Refuse(w, r, http.StatusBadRequest)
	}
}

func (f *Flows) askForOwnKey(w http.ResponseWriter, r *http.Request, p *oauth.Provider, label, returnTo, problem string) {
	user := f.sessions.User(r.Context())
	f.showKeyForm(w, r, p, user, pages.KeyForm{
		Form: f.formFor(user), Action: f.connectPath(p.Name(), label, ""), Return: returnTo, Label: label, Problem: problem,
		Cancel: f.config.Prefix + "/account", // not returnTo, which may lead straight back here
	})
}

// storeOwnKey takes the form that [Flows.askForOwnKey] has shown.
func (f *Flows) storeOwnKey(w http.ResponseWriter, r *http.Request, user string) (done string, err error) {
	ctx, p := r.Context(), f.services[r.PathValue("provider")]
	label, err := labelIn(r.Form)
	if err != nil {
		return "", err
	}
	done, vault := "Connected "+WithLabel(p.Title(), label)+".", f.config.Vault.Account(label)
	key, problem := keyIn(r)
	if r.PostForm.Has("retry") {
		if err := vault.RetryKey(ctx, user, p.Name()); !errors.Is(err, connection.ErrNotConnected) {
			return done, err
		}
	}
	if problem != "" {
		f.askForOwnKey(w, r, p, label, f.returnTo(ctx, r.Form.Get("rd")), problem)
		return "", errAnswered
	}
	return done, vault.Put(ctx, user, p.Name(), connection.Grant{Token: oauth.Token{Access: key}})
}

func (f *Flows) keyFormURL(t *authRequest) string {
	return withParam(f.connectPath(t.provider, "", ""), "state", t.state)
}

// serveKeyRequest shows the form of a request that has a state, or takes it. User is that of an errand.
func (f *Flows) serveKeyRequest(w http.ResponseWriter, r *http.Request, p *oauth.Provider, t *authRequest, user string) error {
	form, owner := pages.KeyForm{Action: f.keyFormURL(t), Label: t.label}, user
	if t.purpose == toFollowLink || t.addsAccount {
		owner = "" // there is no old key to speak of
	}
	if cause := f.causeToTell(t); cause != "" {
		form.Cancel = withParam(t.returnTo, "error", cause)
	}
	if r.Method != http.MethodPost {
		f.showKeyForm(w, r, p, owner, form)
		return nil
	}
	if !pages.ReadForm(w, r) {
		return nil
	}
	if r.PostForm.Has("retry") && owner != "" {
		return f.retryKeyFor(w, r, t, owner)
	}
	g := &grant.Grant{Provider: t.provider}
	g.Access, form.Problem = keyIn(r)
	switch {
	case form.Problem != "":
		f.showKeyForm(w, r, p, owner, form)
		return nil
	case t.purpose == toConnect:
		return f.finishConnect(w, r, p, t, g, user)
	default:
		return f.finishLink(w, r, p, t, g)
	}
}

func (f *Flows) retryKeyFor(w http.ResponseWriter, r *http.Request, t *authRequest, user string) error {
	err := f.config.Vault.Account(t.label).RetryKey(r.Context(), user, t.provider)
	if err != nil && !errors.Is(err, connection.ErrNotConnected) { // the errand's page says that
		return err
	}
	return f.arriveConnected(w, r, t, connection.Connection{Provider: t.provider, Label: t.label}.Binding())
}
