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

	"github.com/coatcheck/coatcheck/internal/connection"
	"github.com/coatcheck/coatcheck/internal/middleware"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/web/pages"
)

// userReply is the body of GET /auth/user.
type userReply struct {
	User      string   `json:"user"`
	Email     string   `json:"email"`
	Verified  bool     `json:"email_verified"`
	Name      string   `json:"name"`
	Groups    []string `json:"groups"`
	ExpiresAt int64    `json:"expires_at"`
	AuthTime  int64    `json:"auth_time,omitempty"`
	// FormUser, as the field "user" of a form, keeps that from acting for whoever signs in next.
	FormUser string `json:"form_user"`
}

func (f *Flows) user(w http.ResponseWriter, r *http.Request) {
	ctx := r.Context()
	user := f.sessions.User(ctx)
	if user == "" {
		pages.JSON(w, http.StatusUnauthorized, map[string]string{"error": "unauthorized", "message": "Nobody is signed in."})
		return
	}
	info, _ := f.sessions.Current(ctx)
	a, _ := f.Account(ctx)
	reply := userReply{
		User: user, Email: a.Email, Verified: a.EmailVerified, Name: a.Name, Groups: append([]string{}, a.Groups...), ExpiresAt: info.Expires.Unix(),
		FormUser: Fingerprint(user),
	}
	if at := f.AuthTime(ctx); !at.IsZero() {
		reply.AuthTime = at.Unix()
	}
	pages.JSON(w, http.StatusOK, reply)
}

const devicesPerPage = 50

func (f *Flows) account(w http.ResponseWriter, r *http.Request) {
	ctx := r.Context()
	user := f.sessions.User(ctx)
	a, _ := f.Account(ctx)
	page := pages.Account{
		Name: cmp.Or(a.Name, DisplayName(a.Identity), user), Email: a.Email,
		Form: f.formFor(user), Notice: f.noticeIn(r, user),
		Prefix: f.config.Prefix, Back: cmp.Or(f.returnTo(r.Context(), r.URL.Query().Get("rd")), f.cookie.Path),
	}
	held, err := f.holdingsOf(ctx, user)
	if err != nil {
		f.sessions.Error(w, r, err)
		return
	}
	sessions := held.devices
	current, _ := f.sessions.Current(ctx)
	// This device comes first, so that it is on the first page.
	if i := slices.IndexFunc(sessions, func(s middleware.Info) bool { return s.ID == current.ID }); i > 0 {
		sessions = slices.Insert(slices.Delete(sessions, i, i+1), 0, current)
	}
	asked, _ := strconv.Atoi(r.URL.Query().Get("page")) // junk is the first
	page.Pages = max(1, (len(sessions)+devicesPerPage-1)/devicesPerPage)
	page.Page = min(max(asked, 1), page.Pages)
	if page.Page > 1 || page.Back != f.cookie.Path {
		page.Here = f.config.Prefix + "/account?" + url.Values{"page": {strconv.Itoa(page.Page)}, "rd": {page.Back}}.Encode()
	}
	first := (page.Page - 1) * devicesPerPage
	for _, s := range sessions[first:min(len(sessions), first+devicesPerPage)] {
		page.Devices = append(page.Devices, pages.Device{
			ID: s.ID, Client: s.Client, UserAgent: s.UserAgent, Address: s.Address, LastSeen: s.LastSeen, Current: s.ID == current.ID,
			Created: s.Created, Access: held.access[s.ID],
		})
	}
	page.Waiting, page.Passes, page.MakesPasses = held.waiting, held.passes, f.config.PassRoutes != nil
	page.Connections, err = f.connections(ctx, user, held, page.Here)
	if err != nil {
		f.sessions.Error(w, r, err)
		return
	}
	page.Write(w)
}

// connections returns the page's rows. Here is where connecting leads back to.
func (f *Flows) connections(ctx context.Context, user string, held *holdings, here string) ([]pages.Connection, error) {
	if len(f.services) == 0 {
		return nil, nil
	}
	stored, err := f.config.Vault.List(ctx, user)
	var rows []pages.Connection
	for _, p := range f.config.Vault.Providers() {
		row := pages.Connection{Provider: p.Name(), Title: p.Title(), IsKey: p.TakesKeys(), ConnectURL: f.connectPath(p.Name(), "", here)}
		accounts := slices.DeleteFunc(slices.Clone(stored), func(c connection.Connection) bool { return c.Provider != p.Name() })
		if _, hasUsual := connection.WithLabel(accounts, ""); !hasUsual && f.signIns[p.Name()] == nil {
			rows = append(rows, row)
		}
		for i, c := range accounts {
			row.Connected, row.Label, row.Account, row.Shown = true, c.Label, DisplayName(c.Account), Fingerprint(c.Account.Subject)
			row.IsBroken, row.IsFailing = c.IsBroken(), c.State == connection.Failing
			row.ConnectURL, row.Clients, row.OffersAnother = f.connectPath(p.Name(), c.Label, here), held.usersOf(c), i == len(accounts)-1
			rows = append(rows, row)
		}
	}
	return rows, err
}

// revoke ends the device or the pass that the form names. One that has gone is no failure, as when the form is sent twice.
func (f *Flows) revoke(_ http.ResponseWriter, r *http.Request, user string) (done string, err error) {
	if r.PostForm.Has("revoke_pass") {
		done, err = "Revoked the pass.", f.revokePass(r.Context(), user, r.PostForm.Get("revoke_pass"))
	} else {
		done = fmt.Sprintf("Signed out %.100s.", cmp.Or(r.PostForm.Get("name"), "that device"))
		err = f.sessions.Revoke(r.Context(), user, r.PostForm.Get("revoke"))
	}
	if errors.Is(err, session.ErrNoSession) || errors.Is(err, session.ErrNoPass) {
		err = nil
	}
	return done, err
}

func (f *Flows) revokePass(ctx context.Context, user, id string) error {
	sessionID, passID, _ := strings.Cut(id, ".")
	key, err := f.engine.KeyOf(user, sessionID)
	if err != nil {
		return err
	}
	return f.engine.EndPass(ctx, key, passID, func(*session.Pass) bool { return true })
}

// DisplayName is what pages call an account.
func DisplayName(id oauth.Identity) string {
	return cmp.Or(id.Email, id.Username, id.Name, id.Subject)
}
