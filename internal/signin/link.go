package signin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/internal/connection"
	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/signin/onetime"
	"github.com/coatcheck/coatcheck/internal/web/origin"
	"github.com/coatcheck/coatcheck/internal/web/pages"
	"github.com/coatcheck/coatcheck/secret"
)

// Package login documents these.
var (
	ErrInvalidCode   = errors.New("login: the code is unknown, used or expired")
	ErrWrongUser     = errors.New("login: the code is from a link for another user")
	ErrInvalidReturn = errors.New("login: the return address must be an http or https URL of at most 1,000 bytes")
)

const (
	linkLifetime  = 10 * time.Minute
	maxLinkReturn = 1000
)

// Link is package login's, which documents it.
type Link struct {
	Provider   string
	User       string
	ReturnTo   string
	MoreScopes string
	Account    string
}

// NewLink returns an address for the user to open, within 10 minutes.
func (f *Flows) NewLink(ctx context.Context, l Link) (address string, expires time.Time, err error) {
	p := f.services[l.Provider]
	if p == nil {
		return "", time.Time{}, connection.ErrUnknownProvider
	}
	u, err := url.Parse(l.ReturnTo)
	isUsable := err == nil && origin.IsWeb(u) && len(l.ReturnTo) <= maxLinkReturn
	if l.ReturnTo != "" && !isUsable {
		return "", time.Time{}, ErrInvalidReturn
	}
	if len(l.User) > session.MaxUserLength {
		return "", time.Time{}, fmt.Errorf("%w: a user's id has at most %d bytes", connection.ErrInvalid, session.MaxUserLength)
	}
	t := f.newRequest(toFollowLink, p, l.ReturnTo)
	t.user = l.User
	if l.Account != "" {
		if t.label, err = connection.ParseLabel(l.Account); err != nil {
			return "", time.Time{}, err
		}
	}
	t.moreScopes, err = f.moreScopes(ctx, p, l.User, t.label, []string{l.MoreScopes})
	if err != nil {
		return "", time.Time{}, err
	}
	id, err := f.links.Issue(ctx, t.encode())
	if err != nil {
		return "", time.Time{}, err
	}
	return f.url("/link/" + id), t.started.Add(linkLifetime), nil
}

var linkExpired = pages.Message{Title: "This link has expired", Text: "A link works once, within 10 minutes. Ask the app for a new one."}

// followLink changes nothing in the store, since chat apps open links to preview them.
func (f *Flows) followLink(w http.ResponseWriter, r *http.Request) {
	if r.Method == http.MethodHead || f.leaveOtherLoopback(w, r) {
		return
	}
	stored, err := f.links.Peek(r.Context(), r.PathValue("id"))
	if err != nil && !errors.Is(err, onetime.ErrInvalid) {
		f.sessions.Error(w, r, err)
		return
	}
	var link authRequest
	if !link.decode(stored) || f.services[link.provider] == nil {
		linkExpired.Write(w, http.StatusGone)
		return
	}
	p := f.services[link.provider]
	t := f.newRequest(toFollowLink, p, link.returnTo)
	t.user, t.label, t.moreScopes, t.link = link.user, link.label, link.moreScopes, r.PathValue("id")
	f.sendToProvider(w, r, p, t)
}

func (f *Flows) finishLink(w http.ResponseWriter, r *http.Request, p *oauth.Provider, t *authRequest, g *grant.Grant) error {
	ctx := r.Context()
	f.warnIfUnrefreshable(ctx, p, g)
	g.User, g.Label = t.user, t.label
	var spender string
	if p.TakesKeys() {
		spender = t.state // a second click sends the form again, and throws the first code away
	}
	// The code comes first, so that an outage spends no link. Nobody learns it unless both steps work.
	code, err := f.codes.Issue(ctx, g.Encode())
	if err == nil {
		err = f.links.Spend(ctx, t.link, spender, requestLifetime)
	}
	switch {
	case errors.Is(err, onetime.ErrInvalid):
		linkExpired.Write(w, http.StatusGone)
	case err != nil:
		return err
	case t.returnTo != "":
		pages.Redirect(w, http.StatusFound, withParam(t.returnTo, "code", code))
	default:
		done := &authRequest{state: t.state, started: f.clock.Now(), purpose: toShowCode, provider: t.provider, verifier: secret.String(code)}
		_ = f.saveRequest(w, r, done) // without it the page still shows, and only cannot be reloaded
		f.showCode(w, done)
	}
	return nil
}

func (f *Flows) showCode(w http.ResponseWriter, t *authRequest) {
	pages.Message{
		Title: "One more step", Code: t.verifier.Reveal(),
		Text: "Paste this code into the app where you asked to connect " + f.providerName(t) + ". Give it to nobody else: it grants access to your account.",
	}.Write(w, http.StatusOK)
}

// Confirmation is package login's, which documents it.
type Confirmation struct {
	Code      secret.String
	User      string
	Providers []string
}

// Confirmed is package login's, which documents it.
type Confirmed struct {
	User     string
	Label    string
	Account  Account
	Replaced *Account
}

// Confirm stores the connection that a [Link] led to.
func (f *Flows) Confirm(ctx context.Context, c Confirmation) (Confirmed, error) {
	var g *grant.Grant
	var user string
	code := strings.ToUpper(strings.TrimSpace(c.Code.Reveal()))
	expires, err := f.codes.Take(ctx, code, func(value []byte) (err error) {
		g, err = grant.Decode(value)
		if err != nil {
			return err
		}
		user = cmp.Or(c.User, g.Account.Subject)
		switch {
		case f.services[g.Provider] == nil, c.Providers != nil && !slices.Contains(c.Providers, g.Provider):
			return ErrInvalidCode
		case session.CheckUser(user) != nil:
			return fmt.Errorf("%w: a user of 1 to %d bytes is needed, where the provider does not name the account", connection.ErrInvalid, session.MaxUserLength)
		case g.User != "" && g.User != user:
			return ErrWrongUser
		}
		return nil
	})
	if errors.Is(err, onetime.ErrInvalid) {
		err = ErrInvalidCode
	}
	if err != nil {
		return Confirmed{}, err
	}
	replaced, err := f.config.Vault.Account(g.Label).Reconnect(ctx, user, g.Provider, connection.Grant{Token: g.Token, Account: g.Account})
	if err != nil {
		// Put the code back, for this user only, so that the caller can try again.
		g.User = user
		_ = f.codes.PutBack(context.WithoutCancel(ctx), code, g.Encode(), expires) // otherwise they need a new link
		return Confirmed{}, err
	}
	done := Confirmed{User: user, Label: g.Label, Account: Account{Provider: g.Provider, Identity: g.Account}}
	if replaced != nil {
		done.Replaced = &Account{Provider: g.Provider, Identity: *replaced}
	}
	return done, nil
}
