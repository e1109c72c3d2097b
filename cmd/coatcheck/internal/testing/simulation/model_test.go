package simulation

import (
	"bytes"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/testing/testbrowser"
	"github.com/coatcheck/coatcheck/store"
)

// The model is what users have been told, and the promises as checks of that.
// Every method here but the last two needs the world's lock.

type accountKey struct {
	app  app
	user string
}

func (k accountKey) String() string { return fmt.Sprint(k.app, "/", k.user) }

// An account is one user of one app.
type account struct {
	accountKey
	// A sign-in may be caught by a revocation that is under way, or whose write is late.
	revoking int
	quietAt  time.Time
	barrings int // odd while Allow turns the user away
}

// A session begins when a device starts to sign in.
type session struct {
	number  int
	account *account
	id      string
	client  *client // nil unless an MCP client holds it
	browser *testbrowser.Browser
	copies  []*testbrowser.Browser // of every set of cookies that it has had
	began   time.Time
	// lasts is a time that the session's limit is known to reach.
	lasts    time.Time
	signedIn bool
	renewals int // odd while the cookie is being replaced

	passes []*pass
	// isOfPass marks the session of a long pass, and isLeftIdle one whose user never comes back.
	isOfPass, isLeftIdle bool

	// ended is set once an ending has been acknowledged. excused is set once
	// one has begun, or a stated limit of the promises has come into play.
	ended, excused bool
	// lapsed is set if it may have timed out before its ending, which then revokes nothing.
	lapsed bool
	// A backup is not promised to survive both an eviction and a change of its cookie or key.
	staleBackup bool

	// Updates that were acknowledged, that were refused, and that an eviction may have taken.
	counted, refused map[string]bool
	evictions        int

	sid                       string // the provider's name for the session
	refreshToken, accessToken string
	issuedAt                  time.Time
	// holder has the latest tokens, which nobody has been seen to get from the store.
	holder *replica
}

const everyone = "[world]"

func (s *session) String() string {
	if s == nil {
		return everyone
	}
	return fmt.Sprintf("[%v #%d]", s.account, s.number)
}

// user is "" for no session.
func (s *session) user() string {
	if s == nil {
		return ""
	}
	return s.account.user
}

func (w *world) newSession(key accountKey) *session {
	if w.accounts[key] == nil {
		w.accounts[key] = &account{accountKey: key}
		w.owners[record.UserGroup("", key.user)] = key.user
	}
	a := w.accounts[key]
	s := &session{
		number: len(w.sessions), account: a, browser: testbrowser.New(), began: time.Now(), lasts: time.Now().Add(maxLifetime),
		excused: a.revoking > 0 || time.Now().Before(a.quietAt),
		counted: map[string]bool{}, refused: map[string]bool{},
	}
	w.sessions = append(w.sessions, s)
	return s
}

func (w *world) excuse(s *session, why string) {
	if s.signedIn && !s.excused {
		w.note(why, s)
	}
	s.excused = true
}

// revoking notes that a revocation of the chosen sessions begins. Call the result when it returns.
func (w *world) revoking(a *account, chosen func(*session) bool) (done func(acknowledged bool)) {
	var targets []*session
	for _, s := range w.sessions {
		if s.account == a && chosen(s) {
			if s.excused = true; s.signedIn {
				targets = append(targets, s)
			}
		}
	}
	a.revoking++
	return func(acknowledged bool) {
		a.revoking--
		a.quietAt = time.Now().Add(latestWrite)
		for _, s := range targets {
			if acknowledged && !s.ended {
				s.ended = true
				w.note("ended", s)
			}
		}
	}
}

// before is what the model said when a request began.
type before struct {
	ended               bool
	renewals, evictions int
	barrings            int
	counted             []string
}

func (s *session) now() before {
	return before{s.ended, s.renewals, s.evictions, s.account.barrings, slices.Collect(maps.Keys(s.counted))}
}

// seen is what came of a request.
type seen struct {
	replica *replica
	status  int
	header  http.Header
	// served is whether the app's handler ran, and found the rest.
	served bool
	user   string
	basket basket
}

// mustBeLive reports whether a request that began at was had to find its session.
func (s *session) mustBeLive(was before) bool {
	sameCookie := s.renewals == was.renewals && s.renewals%2 == 0
	restorable := s.evictions == was.evictions && (s.evictions == 0 || !s.staleBackup)
	allowed := s.account.barrings == was.barrings && was.barrings%2 == 0
	return !s.excused && sameCookie && restorable && allowed
}

// barred reports whether Allow has refused the user ever since was.
func (s *session) barred(was before) bool {
	return s.account.barrings == was.barrings && was.barrings%2 == 1
}

func (w *world) checkRequest(s *session, was before, got seen) {
	switch {
	case was.ended:
		w.counts["check: ended stays ended"]++
		if got.user != "" {
			w.broken(1, s, "is signed in after its end")
		}
	case got.replica.wrongKey:
		w.counts["check: a wrong key clears nothing"]++
		// A cookie session looks dead there. NAME-ended stands for no session, so it may change.
		if slices.ContainsFunc(got.header["Set-Cookie"], func(line string) bool { return !strings.Contains(line, "-ended=") }) {
			w.broken(6, s, "had a cookie changed by a replica with a wrong key")
		}
	case s.barred(was):
		w.counts["check: barred stays out"]++
		if got.user != "" {
			w.fail(s, "was served, though Allow refuses the user")
		}
	case s.mustBeLive(was):
		w.counts["check: live stays live"]++
		outage := got.status == http.StatusServiceUnavailable && got.header.Get("Retry-After") != ""
		promise := 4
		if w.weather.overloaded() {
			promise = 7
			w.counts["check: overload answers 200, or 503 with Retry-After"]++
		}
		if !outage && got.status != http.StatusOK || got.served && got.user != s.account.user {
			w.broken(promise, s, fmt.Sprintf("got status %d as user %q, though nothing ended it", got.status, got.user))
		}
	}
	if got.user != "" && s.account.app != inCookie {
		w.checkUpdates(s, was, got.basket)
	}
}

func (w *world) checkUpdates(s *session, was before, got basket) {
	w.counts["check: updates count once"]++
	for _, item := range was.counted {
		if !slices.Contains(got, item) && s.evictions == was.evictions {
			w.broken(2, s, "has lost "+item)
		}
	}
	for i, item := range got {
		if s.refused[item] || slices.Index(got, item) != i {
			w.broken(2, s, "has a refused or repeated "+item)
		}
	}
}

// checkTokenRequest sees each code or refresh token that reaches the provider.
func (w *world) checkTokenRequest(s *session, from *replica, sent string, reply tokenReply) {
	if sent != "" && !s.excused {
		w.note("check: one refresh", s)
		const dueMargin, longestCall = 30 * time.Second, 20 * time.Second
		if sent != s.refreshToken {
			w.broken(3, s, "sent a refresh token again")
		} else if age := time.Since(s.issuedAt); age < tokenLife-dueMargin-skew-longestCall {
			w.broken(3, s, fmt.Sprint("refreshed a token that was only ", age, " old"))
		}
	}
	if reply.Refresh != "" {
		w.grants[reply.Refresh], w.grants[reply.Access] = s, s
		s.sid = sidOf(reply.ID)
		s.refreshToken, s.accessToken, s.issuedAt, s.holder = reply.Refresh, reply.Access, time.Now(), from
	}
}

// outdateBackups notes that a user gets a new epoch, as when an ending of theirs is outraced.
func (w *world) outdateBackups(group string) {
	w.with(func() {
		for _, s := range w.sessions {
			s.staleBackup = s.staleBackup || s.account.user == w.owners[group]
		}
	})
}

// checkOpaque sees everything that is sent to the store.
func (w *world) checkOpaque(r store.Record) {
	dump := append([]byte(r.Key.Group+r.Key.Name), r.Data...)
	for _, text := range []string{"person-number", "purchase-", "refresh-", "access-", "agent-name", "cca_1.", "ccr_1.", "ccp_1.", keyPrefix} {
		if bytes.Contains(dump, []byte(text)) {
			w.with(func() { w.broken(5, nil, fmt.Sprintf("record %v shows %q", r.Key, text)) })
		}
	}
}
