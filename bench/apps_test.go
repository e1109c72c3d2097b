package bench

import (
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"time"

	"github.com/alexedwards/scs/v2"
	"github.com/gorilla/securecookie"
	gorilla "github.com/gorilla/sessions"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/keyring"
)

// Every app keeps the same session: a user's id and a profile of about 200
// bytes. Each request reads all of it, and answers with the user's id.

type profile struct {
	Name, Email, Address string
	Visits               int
}

var sample = profile{
	Name:    "Example User",
	Email:   "example.user@example.com",
	Address: strings.Repeat("1 Long Street, ", 10),
	Visits:  1,
}

var rootKey = keyring.Generate().Reveal()

// An app has these paths.
const (
	signInPath = "/sign-in/" // and the user
	readPath   = "/read"
	writePath  = "/write"
)

// answer writes the user's id, if the session was whole.
func answer(w http.ResponseWriter, user string, p profile) {
	if user == "" || p.Name != sample.Name || p.Email != sample.Email || p.Address != sample.Address || p.Visits == 0 {
		w.WriteHeader(http.StatusUnauthorized)
		return
	}
	_, _ = io.WriteString(w, user)
}

func newSessions(config coatcheck.Config) *coatcheck.Sessions[profile] {
	if config.Keys == nil {
		config.Keys = must(keyring.Parse(rootKey))
	}
	return must(coatcheck.New[profile](config))
}

func coatcheckApp(sessions *coatcheck.Sessions[profile]) http.Handler {
	return sessions.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ctx := r.Context()
		var p profile
		switch r.URL.Path {
		case readPath:
			p = must(sessions.Get(ctx))
		case writePath:
			var updated profile
			check(sessions.Update(ctx, func(stored *profile) error {
				stored.Visits++
				updated = *stored
				return nil
			}))
			p = updated
		default:
			check(sessions.SignIn(ctx, strings.TrimPrefix(r.URL.Path, signInPath)))
			check(sessions.Update(ctx, func(stored *profile) error { *stored = sample; return nil }))
		}
		answer(w, sessions.User(ctx), p)
	}))
}

// scsApp keeps each field under a key of its own, which gob is quickest at.
func scsApp(store scs.Store, idle time.Duration) http.Handler {
	sessions := scs.New()
	sessions.Store, sessions.IdleTimeout = store, idle
	return sessions.LoadAndSave(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ctx := r.Context()
		switch r.URL.Path {
		case readPath:
		case writePath:
			sessions.Put(ctx, "visits", sessions.GetInt(ctx, "visits")+1)
		default:
			sessions.Put(ctx, "user", strings.TrimPrefix(r.URL.Path, signInPath))
			sessions.Put(ctx, "name", sample.Name)
			sessions.Put(ctx, "email", sample.Email)
			sessions.Put(ctx, "address", sample.Address)
			sessions.Put(ctx, "visits", sample.Visits)
		}
		answer(w, sessions.GetString(ctx, "user"), profile{
			sessions.GetString(ctx, "name"), sessions.GetString(ctx, "email"), sessions.GetString(ctx, "address"), sessions.GetInt(ctx, "visits"),
		})
	}))
}

func gorillaApp() http.Handler {
	store := gorilla.NewCookieStore(securecookie.GenerateRandomKey(32), securecookie.GenerateRandomKey(32))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// Get would cache the session in the request, which the loop uses again.
		s := must(store.New(r, "session"))
		v := s.Values
		if r.URL.Path != readPath {
			v["user"] = strings.TrimPrefix(r.URL.Path, signInPath)
			v["name"], v["email"], v["address"], v["visits"] = sample.Name, sample.Email, sample.Address, sample.Visits
			check(store.Save(r, w, s))
		}
		answer(w, v["user"].(string), profile{v["name"].(string), v["email"].(string), v["address"].(string), v["visits"].(int)})
	})
}

// A visitor is a user, and the Cookie header of their session.
type visitor struct{ user, cookie string }

func signIn(app http.Handler, user string) visitor {
	w := httptest.NewRecorder()
	app.ServeHTTP(w, httptest.NewRequestWithContext(context.Background(), http.MethodGet, signInPath+user, nil))
	cookie, _, _ := strings.Cut(w.Header().Get("Set-Cookie"), ";")
	return visitor{user, cookie}
}
