package signin

import (
	"cmp"
	"context"
	"errors"
	"net/http"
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
		Name: cmp.Or(a.Name, displayName(a.Identity), user), Email: a.Email,
		Prefix: f.config.Prefix, User: fingerprint(user), Back: cmp.Or(f.returnTo(r.Context(), r.URL.Query().Get("rd")), f.cookie.Path),
	}
	sessions, err := f.sessions.List(ctx, user)
	if err == nil {
		page.Connections, err = f.connections(ctx, user)
	}
	if err != nil {
		f.sessions.Error(w, r, err)
		return
	}
	current, _ := f.sessions.Current(ctx)
	// This device comes first, so that it is on the first page.
	if i := slices.IndexFunc(sessions, func(s middleware.Info) bool { return s.ID == current.ID }); i > 0 {
		sessions = slices.Insert(slices.Delete(sessions, i, i+1), 0, current)
	}
	asked, _ := strconv.Atoi(r.URL.Query().Get("page")) // junk is the first
	page.Pages = max(1, (len(sessions)+devicesPerPage-1)/devicesPerPage)
	page.Page = min(max(asked, 1), page.Pages)
	first := (page.Page - 1) * devicesPerPage
	for _, s := range sessions[first:min(len(sessions), first+devicesPerPage)] {
		page.Devices = append(page.Devices, pages.Device{
			ID: s.ID, Client: s.Client, UserAgent: s.UserAgent, Address: s.Address, LastSeen: s.LastSeen, Current: s.ID == current.ID,
		})
	}
	page.Write(w)
}

func (f *Flows) connections(ctx context.Context, user string) ([]pages.Connection, error) {
	if len(f.services) == 0 {
		return nil, nil
	}
	stored, err := f.config.Vault.List(ctx, user)
	var rows []pages.Connection
	for _, p := range f.config.Vault.Providers() {
		row := pages.Connection{Provider: p.Name()}
		if i := slices.IndexFunc(stored, func(c connection.Connection) bool { return c.Provider == p.Name() }); i >= 0 {
			state := stored[i].State
			row.Connected, row.Account = true, displayName(stored[i].Account)
			row.IsBroken, row.IsFailing = state == connection.NeedsConsent || state == connection.Unreadable, state == connection.Failing
		}
		if row.Connected || f.signIns[p.Name()] == nil {
			rows = append(rows, row)
		}
	}
	return rows, err
}

func (f *Flows) revokeDevice(w http.ResponseWriter, r *http.Request) {
	if !pages.ReadForm(w, r) {
		return
	}
	err := f.sessions.Revoke(r.Context(), f.sessions.User(r.Context()), r.PostForm.Get("revoke"))
	if err != nil && !errors.Is(err, session.ErrNoSession) {
		f.sessions.Error(w, r, err)
		return
	}
	pages.Redirect(w, http.StatusSeeOther, f.config.Prefix+"/account")
}

func displayName(id oauth.Identity) string {
	return cmp.Or(id.Email, id.Username, id.Name, id.Subject)
}
