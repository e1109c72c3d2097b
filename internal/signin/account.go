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
		Form: f.FormFor(user), Notice: f.noticeIn(r, user),
		Prefix: f.config.Prefix, Back: cmp.Or(f.returnTo(r.Context(), r.URL.Query().Get("rd")), f.cookie.Path),
	}
	sessions, err := f.sessions.List(ctx, user)
	var clients map[string]client
	if err == nil {
		clients, err = f.clientsAmong(ctx, user, sessions)
	}
	if err == nil {
		page.Connections, err = f.connections(ctx, user, clients)
	}
	if err != nil {
		f.sessions.Error(w, r, err)
		return
	}
	for _, s := range sessions {
		page.Waiting = append(page.Waiting, clients[s.ID].access.Waiting...)
	}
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
			Created: s.Created, Access: clients[s.ID].access,
		})
	}
	page.Write(w)
}

// A client is a program that holds one of the user's sessions.
type client struct {
	name   string
	access pages.Access
	// services are the names of the providers that it needs.
	services []string
}

// clientsAmong returns those that hold any of the sessions, by their ids.
func (f *Flows) clientsAmong(ctx context.Context, user string, sessions []session.Info) (map[string]client, error) {
	if f.delegate == nil || !slices.ContainsFunc(sessions, func(s session.Info) bool { return s.Client != "" }) {
		return nil, nil
	}
	clients := map[string]client{}
	err := f.engine.EachHeld(ctx, user, func(info session.Info, holder []byte) {
		c := client{name: info.Client}
		c.access, c.services = f.delegate.Describe(info.ID, holder)
		clients[info.ID] = c
	})
	return clients, err
}

func (f *Flows) connections(ctx context.Context, user string, clients map[string]client) ([]pages.Connection, error) {
	if len(f.services) == 0 {
		return nil, nil
	}
	stored, err := f.config.Vault.List(ctx, user)
	var rows []pages.Connection
	for _, p := range f.config.Vault.Providers() {
		row := pages.Connection{Provider: p.Name(), Title: p.Title()}
		for _, c := range clients {
			if slices.Contains(c.services, p.Name()) {
				row.Clients = append(row.Clients, c.name)
			}
		}
		slices.Sort(row.Clients)
		row.Clients = slices.Compact(row.Clients)
		if i := slices.IndexFunc(stored, func(c connection.Connection) bool { return c.Provider == p.Name() }); i >= 0 {
			state := stored[i].State
			row.Connected, row.Account, row.Shown = true, DisplayName(stored[i].Account), Fingerprint(stored[i].Account.Subject)
			row.IsBroken, row.IsFailing = state == connection.NeedsConsent || state == connection.Unreadable, state == connection.Failing
		}
		if row.Connected || f.signIns[p.Name()] == nil {
			rows = append(rows, row)
		}
	}
	return rows, err
}

func (f *Flows) revokeDevice(r *http.Request, user string) (done string, err error) {
	err = f.sessions.Revoke(r.Context(), user, r.PostForm.Get("revoke"))
	if errors.Is(err, session.ErrNoSession) {
		err = nil // as when the form is sent twice
	}
	return fmt.Sprintf("Signed out %.100s.", cmp.Or(r.PostForm.Get("name"), "that device")), err
}

// DisplayName is what pages call an account.
func DisplayName(id oauth.Identity) string {
	return cmp.Or(id.Email, id.Username, id.Name, id.Subject)
}
