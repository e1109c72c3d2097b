package api

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"net/netip"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/web/pages"
)

// This file is /v1/session: sessions for an app that has its own login. The app
// owns the cookie, and passes its value here. Every rule is the engine's.
// Middleware uses open.go and save.go, which also decide what a request's changes come to.

// An appSession is a session and its data, in JSON.
type appSession struct {
	// Token is set only when the app must put a new one in its cookie.
	Token     string          `json:"token,omitempty"`
	ID        string          `json:"id"`
	User      string          `json:"user"`
	Data      json.RawMessage `json:"data"`
	CreatedAt int64           `json:"created_at"`
	ExpiresAt int64           `json:"expires_at"`
	// CookieMaxAge is the seconds that the cookie is to last. Zero means until the browser closes.
	CookieMaxAge int64  `json:"cookie_max_age"`
	ETag         string `json:"etag"`
	Lifetime     term   `json:"lifetime"`
}

// describe returns s, for a cookie that is to last for cookieLife unless it ends with the browser.
func (a *API) describe(s *session.Session, cookieLife time.Duration) (*appSession, error) {
	data, err := dataOf(s.Data)
	if err != nil {
		return nil, err
	}
	reply := &appSession{
		ID: a.engine.ID(s.Key), User: s.User, Data: data, CreatedAt: s.Created.Unix(), ExpiresAt: s.Expires().Unix(),
		ETag: entityTag(data), Lifetime: termOf(s.Term()),
	}
	if !s.Transient() {
		reply.CookieMaxAge = max(1, int64(cookieLife.Round(time.Second)/time.Second))
	}
	if s.Pending.Has(session.NewCredential) {
		reply.Token = s.Credential
	}
	return reply, nil
}

// writeAppSession answers a route that never sends a token twice, so its cookie lasts until the session's limit.
func (a *API) writeAppSession(w http.ResponseWriter, status int, s *session.Session) error {
	reply, err := a.describe(s, a.engine.Clock().Until(s.Limit))
	if err != nil {
		return err
	}
	w.Header().Set("ETag", reply.ETag)
	pages.JSON(w, status, reply)
	return nil
}

// explain turns the failure of a change into a problem. Field is the one that had the data.
func (a *API) explain(ctx context.Context, req appRequest, field string, err error) error {
	switch {
	case errors.Is(err, session.ErrTooLarge):
		return tooLarge(field, err)
	case errors.Is(err, session.ErrEnded):
		// It changed under us. Whether it ended or got a new token decides what the app does with its cookie.
		if err := a.loadLive(ctx, req, new(session.Session)); err != nil {
			return err
		}
		return errNoAppSession
	default:
		return err
	}
}

func tooLarge(field string, err error) error {
	_, sizes, _ := strings.Cut(err.Error(), session.ErrTooLarge.Error())
	return &problem{http.StatusRequestEntityTooLarge, "too_large", field, field + " would make the session too large" + sizes}
}

// A newSessionBody is what POST /v1/session takes.
type newSessionBody struct {
	User  string   `json:"user"`
	Data  object   `json:"data"`
	Unset []string `json:"unset"`

	IdleSeconds        int64 `json:"idle_seconds"`
	MaxSeconds         int64 `json:"max_seconds"`
	UntilBrowserCloses *bool `json:"until_browser_closes"`

	Address   string `json:"address"`
	UserAgent string `json:"user_agent"`
}

func (b *newSessionBody) check() error {
	const most = int64(session.LongestLife / time.Second)
	_, addressErr := netip.ParseAddr(b.Address)
	switch {
	case b.IdleSeconds < 0 || b.IdleSeconds > most:
		return invalid("idle_seconds", "must be from 0 to 400 days")
	case b.MaxSeconds < 0 || b.MaxSeconds > most:
		return invalid("max_seconds", "must be from 0 to 400 days")
	case b.Address != "" && addressErr != nil:
		return invalid("address", "must be an IP address, with no port")
	}
	if err := checkNewUser(b.User); err != nil {
		return err
	}
	return patch{b.Data, b.Unset}.check("data")
}

func checkNewUser(user string) error {
	// The decoder puts this for whatever is not Unicode, so two ids could become one.
	if strings.ContainsRune(user, utf8.RuneError) {
		return invalid("user", "must be valid Unicode")
	}
	return checkUser(user)
}

func (b *newSessionBody) lifetime(configured session.Lifetime) session.Lifetime {
	l := session.Lifetime{
		Idle: time.Duration(b.IdleSeconds) * time.Second, Max: time.Duration(b.MaxSeconds) * time.Second,
		UntilBrowserCloses: configured.UntilBrowserCloses,
	}
	if b.UntilBrowserCloses != nil {
		l.UntilBrowserCloses = *b.UntilBrowserCloses
	}
	return l
}

func (a *API) createSession(w http.ResponseWriter, r *http.Request, req appRequest) error {
	body, err := readBody[newSessionBody](w, r)
	if err == nil {
		err = body.check()
	}
	if err != nil {
		return err
	}
	if body.Address != "" || body.UserAgent != "" {
		req.From = newDevice(body.Address, body.UserAgent)
	}
	var s session.Session
	// A record that we cannot read is left alone, and blocks no sign-in.
	if err := a.load(r.Context(), req, &s); err != nil && !record.Unreadable(err) {
		return err
	}
	// With If-Match, the app wants a new token for a session that it has read. That must not undo a logout.
	ifMatch := r.Header.Values("If-Match")
	switch {
	case s.Status == session.Replaced && body.User == "", s.Status == session.Replaced && len(ifMatch) > 0:
		return errTokenReplaced // the new cookie would overwrite the good one
	case s.Status != session.Live && len(ifMatch) > 0:
		return errNoAppSession
	}
	err = a.signIn(r.Context(), req, &s, session.SignIn{
		User: body.User, Lifetime: body.lifetime(a.engine.Lifetime()), Again: len(ifMatch) > 0,
		Edit: func(st *session.State) error { return patch{body.Data, body.Unset}.apply(st, ifMatch) },
	})
	if err != nil {
		return a.explain(r.Context(), req, "data", err)
	}
	return a.writeAppSession(w, http.StatusCreated, &s)
}

func (a *API) signIn(ctx context.Context, req appRequest, s *session.Session, in session.SignIn) error {
	err := a.engine.SignIn(ctx, req, s, in)
	if err == nil && s.User != "" {
		a.engine.EmitFor(ctx, event.SignIn, s)
		a.operator.NoteUser(ctx, s.User)
	}
	return err
}

func (a *API) readSession(w http.ResponseWriter, r *http.Request, req appRequest) error {
	var s session.Session
	if err := a.loadLive(r.Context(), req, &s); err != nil {
		return err
	}
	a.engine.Roll(r.Context(), req, &s)
	defer s.Touch.Wait()
	return a.writeAppSession(w, http.StatusOK, &s)
}

func (a *API) patchSession(w http.ResponseWriter, r *http.Request, req appRequest) error {
	change, err := readPatch(w, r)
	if err != nil {
		return err
	}
	var s session.Session
	if err := a.loadLive(r.Context(), req, &s); err != nil {
		return err
	}
	err = a.engine.Update(r.Context(), req, &s, func(st *session.State) error { return change.apply(st, r.Header.Values("If-Match")) })
	if err != nil {
		return a.explain(r.Context(), req, "set", err)
	}
	return a.writeAppSession(w, http.StatusOK, &s)
}

func (a *API) renewSession(w http.ResponseWriter, r *http.Request, req appRequest) error {
	var s session.Session
	if err := a.loadLive(r.Context(), req, &s); err != nil {
		return err
	}
	if err := a.engine.Rotate(r.Context(), req, &s); err != nil {
		return a.explain(r.Context(), req, "data", err)
	}
	return a.writeAppSession(w, http.StatusOK, &s)
}

func (a *API) deleteSession(w http.ResponseWriter, r *http.Request, req appRequest) error {
	return noContent(w, a.signOut(r.Context(), req))
}

func (a *API) signOut(ctx context.Context, req appRequest) error {
	ctx = record.Urgent(context.WithoutCancel(ctx))
	load := func(ctx context.Context, s *session.Session) error { return a.load(ctx, req, s) }
	var s session.Session
	// Of a session that KMS will never open, all that can end is the app's cookie.
	if err := load(ctx, &s); err != nil && !record.NeverOpens(err) {
		return err
	}
	return a.engine.SignOut(ctx, &s, load)
}
