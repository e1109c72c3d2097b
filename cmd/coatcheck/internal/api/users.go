package api

import (
	"context"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/operate"
	"github.com/coatcheck/coatcheck/internal/connection"
	"github.com/coatcheck/coatcheck/internal/web/pages"
)

// This file has the operations that look at, or act on, more than one record of a kind.

const usualPage, largestPage = 100, 10_000

// checkQuery refuses a parameter that is unknown, empty or malformed, which must not widen what is acted on.
func checkQuery(r *http.Request, known ...string) error {
	query, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil {
		return invalid("query", "must be percent-encoded")
	}
	for name, values := range query {
		if !slices.Contains(known, name) || len(values) > 1 || strings.TrimSpace(values[0]) == "" {
			return invalid("query", "may have only "+strings.Join(known, ", ")+": each once, and none empty")
		}
	}
	return nil
}

func pageSize(r *http.Request, otherParameters ...string) (int, error) {
	if err := checkQuery(r, append(otherParameters, "after", "limit")...); err != nil || !r.URL.Query().Has("limit") {
		return usualPage, err
	}
	limit, err := strconv.Atoi(r.URL.Query().Get("limit"))
	if err != nil || limit < 1 || limit > largestPage {
		return 0, invalid("limit", "must be from 1 to 10000")
	}
	return limit, nil
}

// Users is a page of users, in JSON.
type Users struct {
	Users      []*operate.User `json:"users"`
	Unreadable int             `json:"unreadable"`
	Next       string          `json:"next,omitempty"`
}

func (a *API) listUsers(w http.ResponseWriter, r *http.Request, c *caller) error {
	if !c.sessions {
		return forbidden("sessions")
	}
	limit, err := pageSize(r, "email")
	if err != nil {
		return err
	}
	users, unreadable, err := a.operator.Users(r.Context(), r.URL.Query().Get("email"))
	if err != nil {
		return err
	}
	after := r.URL.Query().Get("after")
	users = slices.DeleteFunc(users, func(u *operate.User) bool { return u.ID <= after })
	page := Users{Users: append([]*operate.User{}, users[:min(len(users), limit)]...), Unreadable: unreadable}
	if len(users) > limit {
		page.Next = users[limit-1].ID
	}
	pages.JSON(w, http.StatusOK, page)
	return nil
}

func (a *API) eraseUser(w http.ResponseWriter, r *http.Request, c *caller) error {
	if c.providers != nil {
		return forbidden("every provider's connections")
	}
	if !c.sessions {
		return forbidden("sessions")
	}
	user, err := sessionUser(r, c)
	if err != nil {
		return err
	}
	erased, err := a.operator.Erase(r.Context(), user)
	if err == nil {
		pages.JSON(w, http.StatusOK, erased)
	}
	return err
}

// revokeMany ends the sessions of everyone, or of those with an address.
func (a *API) revokeMany(w http.ResponseWriter, r *http.Request, c *caller) error {
	if !c.sessions {
		return forbidden("sessions")
	}
	ctx, query := context.WithoutCancel(r.Context()), r.URL.Query()
	var ended int
	var err error
	allButNotTrue := query.Has("all") && query.Get("all") != "true"
	switch {
	case checkQuery(r, "all", "email") != nil || len(query) != 1 || allButNotTrue:
		return invalid("query", "must be all=true, or email= and an address")
	case query.Has("all"):
		ended, err = a.operator.RevokeEveryone(ctx, func(int) {})
	default:
		ended, err = a.revokeByEmail(ctx, query.Get("email"))
	}
	if err == nil {
		pages.JSON(w, http.StatusOK, map[string]int{"sessions": ended})
	}
	return err
}

func (a *API) revokeByEmail(ctx context.Context, email string) (total int, err error) {
	users, _, err := a.operator.Users(ctx, email)
	if err != nil {
		return 0, err
	}
	if len(users) == 0 {
		return 0, &problem{http.StatusNotFound, "no_such_user", "email", "no live session has this address"}
	}
	for _, u := range users {
		ended, err := a.operator.RevokeFound(ctx, u)
		if err != nil {
			return total, err
		}
		total += ended
	}
	return total, nil
}

// Connections is a page of all users' connections, in JSON.
type Connections struct {
	Connections []operate.Connection `json:"connections"`
	Next        string               `json:"next,omitempty"`
}

func (a *API) listAllConnections(w http.ResponseWriter, r *http.Request, c *caller) error {
	if !c.mayUseSome() {
		return forbidden("connections")
	}
	limit, err := pageSize(r, "state", "provider")
	if err != nil {
		return err
	}
	query := r.URL.Query()
	state, providerName := connection.State(query.Get("state")), query.Get("provider")
	if state != "" && !slices.Contains(operate.States(), state) {
		return invalid("state", "must be connected, failing, needs_consent or unreadable")
	}
	list, more, err := a.operator.Connections(r.Context(), query.Get("after"), limit, func(one operate.Connection) bool {
		inState := state == "" || one.State == state
		atProvider := providerName == "" || one.Provider == providerName
		return c.mayUse(one.Provider) && inState && atProvider
	})
	if err != nil {
		return err
	}
	page := Connections{Connections: list}
	if more {
		page.Next = list[limit-1].Cursor
	}
	pages.JSON(w, http.StatusOK, page)
	return nil
}
