package simulation

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/internal/admission"
	"github.com/coatcheck/coatcheck/internal/middleware"
	"github.com/coatcheck/coatcheck/internal/testing/testbrowser"
)

// Whatever an app does to a session from OAuth, Allow and the provider must keep their say.

const (
	oauthPrefix = "idp:"
	month       = 30 * 24 * time.Hour
)

func (s *session) subject() string { return strings.TrimPrefix(s.account.user, oauthPrefix) }

func sidOf(idToken string) string {
	var claims struct {
		SID string `json:"sid"`
	}
	payload := must(base64.RawURLEncoding.DecodeString(strings.Split(idToken, ".")[1]))
	if err := json.Unmarshal(payload, &claims); err != nil {
		panic(err)
	}
	return claims.SID
}

// reissue returns one of the actions that give s a new cookie and keep its user.
func (w *world) reissue(s *session) action {
	long := middleware.Lifetime{Idle: month, Max: month}
	name := []string{"SignIn", "SignInFor", "SetLifetime", "Renew"}[w.pick(4)]
	return func(ctx context.Context, _ *replica, sessions *middleware.Sessions[basket]) error {
		var lasts time.Time
		w.with(func() {
			w.note("app: "+name, s)
			lasts = s.lasts
		})
		return w.changeCookie(s, true, func() (err error) {
			switch name {
			case "SignIn":
				lasts = time.Now().Add(maxLifetime)
				err = sessions.SignIn(ctx, s.account.user)
			case "SignInFor":
				lasts = time.Now().Add(month)
				err = sessions.SignInFor(ctx, s.account.user, long)
			case "SetLifetime":
				lasts = s.began.Add(month)
				err = sessions.SetLifetime(ctx, long)
			default:
				err = sessions.Renew(ctx)
			}
			if err == nil {
				w.with(func() { s.lasts = lasts })
			}
			return err
		})
	}
}

// allow is the app's Allow rule.
func (w *world) allow(a *admission.Account, _ bool) (ok bool) {
	w.with(func() { ok = w.accounts[accountKey{withOAuth, oauthPrefix + a.Subject}].barrings%2 == 0 })
	return ok
}

// oauthSessions returns those that began and are not known to have ended.
func (w *world) oauthSessions() (open []*session) {
	w.with(func() {
		open = slices.DeleteFunc(slices.Clone(w.sessions), func(s *session) bool {
			return s.account.app != withOAuth || !s.signedIn || s.ended
		})
	})
	return open
}

// doorkeeper has Allow turn a user away, for a while.
func (w *world) doorkeeper() {
	for ; w.running(); time.Sleep(w.upTo(5 * time.Minute)) {
		open := w.oauthSessions()
		if len(open) == 0 {
			continue
		}
		s := open[w.pick(len(open))]
		toggle := func(what string) {
			w.with(func() {
				s.account.barrings++
				w.note(what, s)
			})
		}
		toggle("user barred")
		time.Sleep(w.upTo(time.Minute))
		toggle("user allowed again")
	}
}

// providerLogouts sends each kind of logout token.
func (w *world) providerLogouts() {
	for ; w.running(); time.Sleep(w.upTo(6 * time.Minute)) {
		if open := w.oauthSessions(); len(open) > 0 {
			w.logOutByToken(open[w.pick(len(open))], []string{"sid", "sid", "sub and sid", "sub"}[w.pick(4)])
		}
	}
}

// logOutByToken posts a logout token that names s by the given claims.
func (w *world) logOutByToken(s *session, claims string) (acknowledged bool) {
	var subject, sid string
	var done func(bool)
	w.with(func() {
		if strings.Contains(claims, "sub") {
			subject = s.subject()
		}
		if strings.Contains(claims, "sid") {
			sid = s.sid
		}
		w.note("logout token with "+claims, s)
		done = w.revoking(s.account, func(other *session) bool { return other == s || sid == "" })
	})
	r, b := w.anyReplica(), testbrowser.New()
	defer r.requests.Done()
	req := b.Request(s.context(), http.MethodPost, "/auth/backchannel-logout")
	req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	req.Body = io.NopCloser(strings.NewReader("logout_token=" + w.idp.LogoutToken(subject, sid, nil)))
	acknowledged = r.serve(s, b, req, http.NotFound).Code == http.StatusOK
	w.with(func() {
		done(acknowledged)
		if acknowledged {
			w.counts["ended by: logout token with "+claims]++
		}
	})
	return acknowledged
}

// outliveLifetime waits until every session would have timed out, had the app
// not prolonged it. A logout token with only a sid must still end the others.
func (w *world) outliveLifetime() {
	for _, s := range w.oauthSessions() {
		if w.chance(50) {
			w.send(s, w.anyReplica(), s.browser, w.reissue(s))
		}
	}
	time.Sleep(time.Until(w.start.Add(duration + maxLifetime + 30*time.Minute)))
	for _, s := range w.oauthSessions() {
		w.with(func() {
			if time.Until(s.lasts) < 10*time.Minute {
				w.excuse(s, "timed out")
			}
			s.lapsed = s.excused // a change of its lifetime may have been applied, though it failed
			if !s.excused {
				w.note("check: logout past the configured lifetime", s)
			}
		})
		w.audit(s)
		if !w.logOutByToken(s, "sid") {
			w.with(func() { w.broken(1, s, "cannot be ended by the provider, though nothing is down") })
		}
		w.audit(s)
	}
}
