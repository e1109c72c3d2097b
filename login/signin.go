package login

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/pages"
	"github.com/coatcheck/coatcheck/provider"
)

func (f *Flows) start(w http.ResponseWriter, r *http.Request) {
	query := r.URL.Query()
	returnTo := f.returnTo(query.Get("rd"))
	p := f.signIns[query.Get("provider")]
	switch {
	case p != nil:
	case len(f.signIns) == 0 || query.Get("provider") != "":
		pages.Message{Title: "Not found", Text: "There is no such way to sign in here."}.Refuse(w, r, http.StatusNotFound)
		return
	case len(f.signIns) == 1:
		p = f.config.Providers[0]
	default:
		choice := pages.Message{Title: "Sign in", Text: "Choose the account to continue with."}
		for _, p := range f.config.Providers {
			choice.Links = append(choice.Links, pages.Link{Text: "Continue with " + p.Name(), URL: f.retryURL(f.newTrip(toSignIn, p, returnTo))})
		}
		choice.Write(w, http.StatusOK)
		return
	}
	f.depart(w, r, p, f.newTrip(toSignIn, p, returnTo))
}

// retryURL returns the address that starts a trip like t, or "" if only its maker can.
func (f *Flows) retryURL(t *trip) string {
	query := url.Values{}
	if t.returnTo != "" {
		query.Set("rd", t.returnTo)
	}
	switch t.purpose {
	case toSignIn:
		query.Set("provider", t.provider)
		return f.url("/login?" + query.Encode())
	case toConnect:
		return f.url("/connect/" + t.provider + "?" + query.Encode())
	default:
		return ""
	}
}

func (f *Flows) finishSignIn(w http.ResponseWriter, r *http.Request, p *provider.Provider, t *trip, g *grant.Grant) error {
	ctx := r.Context()
	account := Account{g.Provider, g.Account}
	g.User = account.user()
	if f.config.Allow != nil && !f.config.Allow(account) {
		f.inner.Emit(ctx, event.Event{Kind: event.SignInFailed, Reason: "not_allowed", Provider: g.Provider, User: g.User})
		f.forbid(w, r, account)
		return nil
	}
	if g.ID != "" && g.Account.Groups != nil {
		own, err := p.VerifyIDToken(ctx, g.ID)
		g.GroupsInToken = err == nil && own.Groups != nil
	}
	f.warnIfUnrefreshable(ctx, p, g)

	if err := f.noteProviderSession(ctx, g); err != nil {
		return err
	}
	if err := f.inner.SignIn(ctx, g.User, attach(g)); err != nil {
		return err
	}
	// A back-channel logout since the note may have missed the new session.
	if err := f.checkProviderSession(ctx, g); err != nil {
		err = errors.Join(err, f.sessions.SignOut(ctx))
		f.inner.Degrade(ctx, err)
		return err
	}
	f.arrive(w, cmp.Or(t.returnTo, f.parts.Cookie.Path))
	return nil
}

func (f *Flows) warnIfUnrefreshable(ctx context.Context, p *provider.Provider, g *grant.Grant) {
	if g.Refresh != "" || g.Expires.IsZero() {
		return
	}
	if _, warned := f.warned.LoadOrStore(p.Name(), true); !warned {
		err := fmt.Errorf("no refresh token came, so users must come back when their access token expires: %s", p.OfflineHint())
		f.inner.Emit(ctx, event.Event{Kind: event.Warning, Reason: "no_refresh_token", Provider: p.Name(), Err: err})
	}
}
