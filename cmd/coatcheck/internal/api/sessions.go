package api

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"

	"github.com/coatcheck/coatcheck/internal/middleware"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/web/pages"
	"github.com/coatcheck/coatcheck/store"
)

// A Session is one of a user's sessions, in JSON. Times are Unix seconds.
type Session struct {
	ID        string `json:"id"`
	CreatedAt int64  `json:"created_at"`
	LastSeen  int64  `json:"last_seen"`
	ExpiresAt int64  `json:"expires_at"`
	Address   string `json:"address"`
	UserAgent string `json:"user_agent"`
	Client    string `json:"client,omitempty"`
}

type sessionWithData struct {
	Session
	// Data is given only to an app for which the session counts.
	Data json.RawMessage `json:"data,omitempty"`
}

// Sessions is a list of sessions, in JSON.
type Sessions struct {
	Sessions []Session `json:"sessions"`
}

// SessionsOf returns infos as the API and the command line show them.
func SessionsOf(infos []middleware.Info) Sessions {
	list := make([]Session, len(infos))
	for i, s := range infos {
		list[i] = sessionOf(s)
	}
	return Sessions{list}
}

func sessionOf(s session.Info) Session {
	return Session{
		ID: s.ID, CreatedAt: s.Created.Unix(), LastSeen: s.LastSeen.Unix(), ExpiresAt: s.Expires.Unix(), Address: s.Address, UserAgent: s.UserAgent,
		Client: s.Client,
	}
}

const maxUserLength = 512

func checkUser(user string) error {
	if len(user) > maxUserLength {
		return invalid("user", "is over 512 bytes")
	}
	return nil
}

// sessionUser returns the path's user, if the caller may manage sessions: all of them, or its app's.
func sessionUser(r *http.Request, c *caller) (string, error) {
	if !c.sessions && !c.appSessions {
		return "", forbidden("sessions")
	}
	return r.PathValue("user"), checkUser(r.PathValue("user"))
}

func (a *API) listSessions(w http.ResponseWriter, r *http.Request, c *caller) error {
	user, err := sessionUser(r, c)
	if err != nil {
		return err
	}
	var infos []session.Info
	if c.sessions {
		infos, err = a.operator.List(r.Context(), user)
	} else {
		infos, err = a.engine.ListFor(r.Context(), c.app, user)
	}
	if err == nil {
		pages.JSON(w, http.StatusOK, SessionsOf(infos))
	}
	return err
}

// sessionKey returns where the session in the path is.
func (a *API) sessionKey(r *http.Request, c *caller) (store.Key, error) {
	user, err := sessionUser(r, c)
	if err != nil {
		return store.Key{}, err
	}
	return a.engine.KeyOf(user, r.PathValue("id"))
}

func (a *API) writeSession(w http.ResponseWriter, c *caller, key store.Key, s *session.State) {
	reply := sessionWithData{Session: sessionOf(a.engine.Info(key, s))}
	if c.mayRead(s) {
		reply.Data, _ = dataOf(s.Data) // another codec's data is left out
		w.Header().Set("ETag", entityTag(reply.Data))
	}
	pages.JSON(w, http.StatusOK, reply)
}

// inspect returns the session in the path. To an app, another's does not exist.
func (a *API) inspect(r *http.Request, c *caller) (key store.Key, s session.State, err error) {
	key, err = a.sessionKey(r, c)
	if err != nil {
		return key, s, err
	}
	s, err = a.engine.Inspect(r.Context(), key)
	if err == nil && !c.sessions && !c.mayRead(&s) {
		err = session.ErrNoSession
	}
	return key, s, err
}

func (a *API) getSession(w http.ResponseWriter, r *http.Request, c *caller) error {
	key, s, err := a.inspect(r, c)
	if err == nil {
		a.writeSession(w, c, key, &s)
	}
	return err
}

func (a *API) patchSessionByID(w http.ResponseWriter, r *http.Request, c *caller) error {
	if !c.appSessions {
		return forbidden("sessions' data: it needs app_sessions")
	}
	key, err := a.sessionKey(r, c)
	if err != nil {
		return err
	}
	change, err := readPatch(w, r)
	if err != nil {
		return err
	}
	s, err := a.engine.Edit(r.Context(), key, func(s *session.State) error {
		if !c.mayRead(s) {
			return session.ErrNoSession
		}
		return change.apply(s, r.Header.Values("If-Match"))
	})
	if errors.Is(err, session.ErrTooLarge) {
		return tooLarge("set", err)
	}
	if err == nil {
		a.writeSession(w, c, key, &s)
	}
	return err
}

func (a *API) revokeSessions(w http.ResponseWriter, r *http.Request, c *caller) error {
	user, err := sessionUser(r, c)
	if err != nil {
		return err
	}
	if !c.sessions {
		return noContent(w, a.engine.RevokeFor(r.Context(), c.app, user))
	}
	_, err = a.operator.Revoke(context.WithoutCancel(r.Context()), user)
	return noContent(w, err)
}

func (a *API) revokeSession(w http.ResponseWriter, r *http.Request, c *caller) error {
	user, err := sessionUser(r, c)
	if err != nil {
		return err
	}
	if !c.sessions {
		key, _, err := a.inspect(r, c)
		if err != nil {
			return err
		}
		return noContent(w, a.engine.Revoke(r.Context(), key))
	}
	return noContent(w, a.operator.RevokeOne(context.WithoutCancel(r.Context()), user, r.PathValue("id")))
}

func noContent(w http.ResponseWriter, err error) error {
	if err == nil {
		w.WriteHeader(http.StatusNoContent)
	}
	return err
}
