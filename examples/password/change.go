package main

import (
	"context"
	"crypto/sha256"
	"net/http"
	"time"
	"unicode/utf8"

	"github.com/coatcheck/coatcheck"
)

// A passwordChange is remembered for the sake of a double click. The browser
// then drops the first response, which has the new cookie, and sends the form
// again with the old cookie, which is dead. A slower second click has the new
// cookie, but the old password.
type passwordChange struct {
	cookie [sha256.Size]byte // the hash of the one that it came with
	at     time.Time
}

const (
	repeatWindow = time.Minute
	changed      = "Changed. Your other devices are signed out."
)

func (s *shop) changePassword(r *http.Request) error {
	// A change that has begun is finished, even if the browser hangs up.
	ctx := context.WithoutCancel(r.Context())
	current, password := r.PostFormValue("password"), r.PostFormValue("new")
	sent, err := r.Cookie(cookieName)
	if err != nil {
		return coatcheck.ErrNoSession
	}
	cookie := sha256.Sum256([]byte(sent.Value))

	s.changing.Lock()
	defer s.changing.Unlock()
	for name, last := range s.lastChanges {
		if time.Since(last.at) > repeatWindow {
			delete(s.lastChanges, name)
		} else if last.cookie == cookie {
			return s.repeatChange(ctx, name, password)
		}
	}

	name := s.sessions.User(ctx)
	if name == "" {
		return coatcheck.ErrNoSession
	}
	if utf8.RuneCountInString(password) < 12 {
		return s.sessions.AddFlash(ctx, "Use 12 characters or more.")
	}
	_, justChanged := s.lastChanges[name]
	ok, err := s.attempt(ctx, name, func() (bool, error) {
		ok, err := s.accounts.check(name, current)
		if ok || !justChanged {
			return ok, err
		}
		return s.accounts.check(name, password) // a slow second click asks for what is so already
	})
	if err != nil {
		return err
	}
	if !ok {
		return s.sessions.AddFlash(ctx, wrongPassword)
	}
	if err := s.accounts.set(name, password); err != nil {
		return err
	}
	if err := s.sessions.RevokeOthers(ctx); err != nil {
		return err
	}
	// A copy of this device's cookie must die too.
	if err := s.sessions.Renew(ctx); err != nil {
		return err
	}
	s.lastChanges[name] = passwordChange{cookie, time.Now()}
	return s.sayChanged(ctx)
}

// repeatChange answers the second click with a sign-in. The old cookie may be a
// thief's copy, so what proves the user is the new password.
func (s *shop) repeatChange(ctx context.Context, name, password string) error {
	ok, err := s.checkPassword(ctx, name, password)
	if err != nil {
		return err
	}
	if !ok {
		return coatcheck.ErrEnded
	}
	if err := s.sessions.SignIn(ctx, name); err != nil {
		return err
	}
	return s.sayChanged(ctx)
}

// sayChanged says it once, though a first click's message may still be waiting.
func (s *shop) sayChanged(ctx context.Context) error {
	if _, err := s.sessions.Flashes(ctx); err != nil {
		return err
	}
	return s.sessions.AddFlash(ctx, changed)
}
