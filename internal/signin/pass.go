package signin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/pass"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/web/pages"
	"github.com/coatcheck/coatcheck/store"
)

// This file lets a user make a long pass. Its draft travels with a sign-in that must authenticate them
// again, so a stolen cookie cannot make one. That sign-in's tokens go into a session of the pass's own.

const (
	maxOwnPasses = 50
	// maxDraftSize leaves a sign-in's cookie within a browser's 4 KiB.
	maxDraftSize = 2400
	// accountField, followed by a provider's name, is the field that chooses an account there.
	accountField = "account."
)

var tooManyPasses = fmt.Sprintf("You have made %d passes, which is the most. Revoke one first.", maxOwnPasses)

func (f *Flows) showPassForm(w http.ResponseWriter, r *http.Request) {
	f.askForPass(w, r, url.Values{}, "")
}

// askForPass shows the form, with the fields as they were sent, if they were.
func (f *Flows) askForPass(w http.ResponseWriter, r *http.Request, sent url.Values, problem string) {
	user, routes := f.sessions.User(r.Context()), f.config.PassRoutes
	form := pages.PassForm{
		Form: f.formFor(user), Action: f.config.Prefix + "/passes", Back: f.config.Prefix + "/account", Problem: problem,
		Name: sent.Get("name"), Tools: sent.Get("tools"), ReadOnly: sent.Has("methods"), Lives: f.passLives(sent.Get("expires_in")),
	}
	for _, route := range routes {
		isChosen := len(routes) == 1 || slices.Contains(sent["routes"], route.Name)
		form.Routes = append(form.Routes, pages.RouteOption{Name: route.Name, About: f.describeRoute(route), IsChosen: isChosen})
		form.OffersTools = form.OffersTools || route.IsMCP
	}
	for _, name := range pass.Services(routes) {
		accounts, err := f.config.Vault.Accounts(r.Context(), user, name)
		if err != nil {
			f.sessions.Error(w, r, err)
			return
		}
		title := f.services[name].Title()
		choice := pages.Choice{Field: accountField + name, Title: "Your account at " + title, Chosen: sent.Get(accountField + name)}
		for _, c := range accounts {
			choice.Options = append(choice.Options, pages.Option{Value: c.Label, Text: AccountName(c)})
		}
		if len(accounts) == 0 {
			form.Missing = append(form.Missing, pages.Link{Text: title, URL: f.connectPath(name, "", form.Action)})
		} else {
			form.Accounts = append(form.Accounts, choice)
		}
	}
	status := http.StatusOK
	if problem != "" {
		status = http.StatusBadRequest
	}
	form.Write(w, status)
}

func (f *Flows) describeRoute(r pass.Route) string {
	var titles []string
	for _, name := range r.Services {
		titles = append(titles, f.services[name].Title())
	}
	switch {
	case !r.IsMCP:
		return strings.Join(titles, ", ")
	case titles == nil:
		return "An MCP server"
	default:
		return "An MCP server, which uses " + strings.Join(titles, ", ")
	}
}

const day = 24 * time.Hour

// passLives offers the usual lengths up to the longest. Unless one is chosen, that is 30 days, or the longest if it is less.
func (f *Flows) passLives(chosen string) pages.Choice {
	seconds := func(d time.Duration) string { return strconv.Itoa(int(d / time.Second)) }
	longest := f.config.LongestPass
	choice := pages.Choice{Field: "expires_in", Title: "It lasts for", Chosen: cmp.Or(chosen, seconds(min(30*day, longest)))}
	shorter := slices.DeleteFunc([]time.Duration{time.Hour, day, 7 * day, 30 * day, 90 * day}, func(d time.Duration) bool { return d >= longest })
	for _, life := range append(shorter, longest) {
		choice.Options = append(choice.Options, pages.Option{Value: seconds(life), Text: pages.Length(life)})
	}
	return choice
}

// beginPass takes the form, and sends its user to authenticate.
func (f *Flows) beginPass(w http.ResponseWriter, r *http.Request, user string) (done string, err error) {
	ctx := r.Context()
	draft, err := f.draftPass(ctx, user, r.PostForm)
	p := f.providerOfSession(ctx)
	wrong, isWrong := errors.AsType[*pass.InvalidError](err)
	switch {
	case isWrong && wrong.Field == "routes" && !r.PostForm.Has("routes"):
		f.askForPass(w, r, r.PostForm, "Choose at least one of the routes that the pass may use.")
	case isWrong:
		f.askForPass(w, r, r.PostForm, "The pass's "+wrong.Error()+".")
	case errors.Is(err, session.ErrTooManyPasses):
		f.askForPass(w, r, r.PostForm, tooManyPasses)
	case err != nil:
		return "", err
	case p == nil:
		pages.Redirect(w, http.StatusSeeOther, f.LoginURL(f.config.Prefix+"/passes"))
	default:
		t := f.newRequest(toSignIn, p, "")
		t.pass, t.user, t.wantsFresh = draft, Fingerprint(user), true
		f.sendToProvider(w, r, p, t)
	}
	return "", errAnswered
}

// draftPass returns the pass that a form asks for, encoded. Its times say only how long it is to last.
func (f *Flows) draftPass(ctx context.Context, user string, form url.Values) ([]byte, error) {
	request := pass.Request{Name: form.Get("name"), Routes: form["routes"], Methods: form["methods"], Accounts: map[string]string{}}
	if tools := strings.Fields(strings.ReplaceAll(form.Get("tools"), ",", " ")); len(tools) > 0 {
		request.Tools = tools
	}
	for _, name := range request.Routes {
		route, _ := pass.Find(f.config.PassRoutes, name) // the check names one that is unknown
		for _, service := range route.Services {
			request.Accounts[service] = form.Get(accountField + service)
		}
	}
	d, err := request.Check(f.config.PassRoutes)
	if err != nil {
		return nil, err
	}
	seconds, err := strconv.ParseUint(f.passLives(form.Get("expires_in")).Chosen, 10, 32)
	life := time.Duration(seconds) * time.Second
	if err != nil || life == 0 || life > f.config.LongestPass {
		return nil, &pass.InvalidError{Field: "expires_in", Reason: "must be a number of seconds, up to " + pages.Length(f.config.LongestPass)}
	}
	if err := cmp.Or(d.Bind(ctx, f.config.Vault, user, nil), f.checkRoomForPass(ctx, user)); err != nil {
		return nil, err
	}
	d.Pass.Created = f.clock.Now()
	d.Pass.Expires = d.Pass.Created.Add(life)
	draft := d.Pass.Encode()
	if len(draft) > maxDraftSize {
		return nil, &pass.InvalidError{Field: "routes", Reason: "and tools are too many: make two passes"}
	}
	return draft, nil
}

func (f *Flows) checkRoomForPass(ctx context.Context, user string) error {
	own := 0
	err := f.engine.Each(ctx, user, func(_ store.Key, s *session.State) {
		if s.IsOfPass() {
			own++
		}
	})
	if own >= maxOwnPasses {
		return session.ErrTooManyPasses
	}
	return err
}

// finishPass makes the pass for g's user, whose last revocation was at revoked, and shows it.
func (f *Flows) finishPass(w http.ResponseWriter, r *http.Request, t *authRequest, g *grant.Grant, revoked time.Time) error {
	ctx := r.Context()
	draft, ok := session.DecodePass(t.pass)
	if !ok || f.config.PassRoutes == nil {
		return session.ErrEnded // the settings have changed since
	}
	life := min(draft.Expires.Sub(draft.Created), f.config.LongestPass)
	if err := cmp.Or(f.checkRoomForPass(ctx, g.User), f.engine.NoteSID(ctx, g.SID(), g.User, f.clock.Now().Add(life))); err != nil {
		return err
	}
	key, token, err := f.engine.StartPass(ctx, draft, life, f.sessions.Device(r), session.SignIn{User: g.User, Grant: g.Encode()})
	if errors.Is(err, session.ErrNoSession) {
		return session.ErrEnded
	}
	if err == nil {
		err = f.checkNotMissed(ctx, g, revoked)
	}
	if err != nil {
		if key != (store.Key{}) {
			_ = f.engine.End(ctx, key, "sign_out") // if this fails, it is only listed: nobody has its token
		}
		return err
	}
	_ = f.saveRequest(w, r, &authRequest{state: t.state, started: f.clock.Now(), purpose: passShown}) // without it, a reload leads to the app
	pages.Message{
		Title: "Your pass", Code: token.Reveal(), Links: []pages.Link{{Text: "Done", URL: f.config.Prefix + "/account"}},
		Text: "Copy it now, since it is shown only once. Whoever has it can act as you for " + pages.Length(life) + ". Send it as a bearer token to " +
			f.public.String() + ", at " + strings.Join(draft.Routes, " or "),
	}.Write(w, http.StatusOK)
	return nil
}

func (f *Flows) showPassOnce(w http.ResponseWriter) {
	pages.Message{
		Title: "A pass is shown only once", Text: "This one has been made. If you did not copy it, revoke it and make another.",
		Links: []pages.Link{{Text: "See your passes", URL: f.config.Prefix + "/account"}},
	}.Write(w, http.StatusOK)
}
