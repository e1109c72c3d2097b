package simulation

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/coatcheck/coatcheck/internal/middleware"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/testing/testbrowser"
)

// An action is what a handler does for a signed-in user.
type action func(ctx context.Context, r *replica, sessions *middleware.Sessions[basket]) error

// send makes one request of s's with the cookies in b, and checks what comes of it.
func (w *world) send(s *session, r *replica, b *testbrowser.Browser, do action) seen {
	defer r.requests.Done()
	ctx, hangUp := context.WithCancel(s.context())
	defer hangUp()
	if w.running() && w.chance(5) {
		time.AfterFunc(w.upTo(time.Second), hangUp)
	}
	var was before
	w.with(func() { was = s.now() })

	var got seen
	switch {
	case s.client != nil:
		got = w.callAsClient(ctx, s, r, b, was)
	case s.isOfPass:
		got = r.callByPass(ctx, s, b.Cookies()["pass"])
	default:
		got = r.load(ctx, s, b, do)
	}
	w.with(func() {
		w.counts[fmt.Sprint("status: ", got.status)]++
		w.checkRequest(s, was, got)
		s.remember(b)
	})
	return got
}

// load makes a browser's request.
func (r *replica) load(ctx context.Context, s *session, b *testbrowser.Browser, do action) seen {
	got, sessions := seen{replica: r}, r.sessions[s.account.app]
	resp := r.serve(s, b, b.Request(ctx, http.MethodGet, "/"), func(rw http.ResponseWriter, req *http.Request) {
		ctx := req.Context()
		got.served, got.user, got.basket = true, sessions.User(ctx), must(sessions.Get(ctx))
		if got.user != "" && do != nil {
			if err := do(ctx, r, sessions); err != nil {
				sessions.Error(rw, req, err)
			}
		}
	})
	got.status, got.header = resp.Code, resp.Header()
	return got
}

// remember gives the thief a copy of b's cookies, if they are new.
func (s *session) remember(b *testbrowser.Browser) {
	cookies := b.Cookies()
	if len(cookies) > 0 && !slices.ContainsFunc(s.copies, func(c *testbrowser.Browser) bool { return maps.Equal(c.Cookies(), cookies) }) {
		s.copies = append(s.copies, b.Copy())
	}
}

// device signs in, is busy for a while, and starts again when its session has ended.
func (w *world) device(a app, user string) {
	var last *session
	for w.running() {
		s := w.signIn(accountKey{a, user}, last)
		last = cmp.Or(s, last)
		for alive := s != nil; alive && w.running(); {
			time.Sleep(w.upTo(time.Minute))
			got := w.step(s)
			alive = !got.served || got.user != ""
		}
		time.Sleep(w.upTo(20 * time.Second))
	}
}

func (w *world) step(s *session) seen {
	var tabs sync.WaitGroup
	defer tabs.Wait()
	do := w.ordinary(s)
	if n := w.pick(40); n < 5 {
		do = []action{w.signOut(s), w.revoke(s), w.revokeAll(s), w.revokeOthers(s), w.renew(s)}[n]
	} else if n < 11 && s.account.app == withOAuth {
		do = w.reissue(s)
	}
	if s.account.app == withOAuth {
		w.delegate(s, &tabs)
		if w.chance(8) {
			b := s.browser.Copy()
			w.background.Go(func() { w.makeLongPass(s.account, b) })
		}
	}
	others := w.pick(4)
	if w.forecast().storeBusy {
		others = busyTabs
	}
	for range others {
		// A tab's own copy of the cookies keeps a late response from undoing a later one's.
		b, r := s.browser.Copy(), w.anyReplica()
		tabs.Go(func() { w.send(s, r, b, w.ordinary(s)) })
	}
	return w.send(s, w.anyReplica(), s.browser, do)
}

// mostTrips is how often one sign-in may go to the provider: three times after a
// revocation, and once more for a stale callback.
const mostTrips = 4

// signIn returns nil if it fails. last is the device's previous session, if any.
func (w *world) signIn(key accountKey, last *session) (s *session) {
	user := key.user
	if key.app == withOAuth {
		key.user = oauthPrefix + user
	}
	var was before
	w.with(func() {
		s = w.newSession(key)
		was = s.now()
	})
	if last != nil {
		mark := "__Host-" + key.app.String() + "-signed-out"
		s.browser.Set(mark, last.browser.Cookies()[mark])
	}
	open := func(target string) (location string) {
		r := w.anyReplica()
		defer r.requests.Done()
		return r.serve(s, s.browser, s.browser.Request(s.context(), http.MethodGet, target), func(_ http.ResponseWriter, req *http.Request) {
			_ = r.sessions[key.app].SignIn(req.Context(), user) // the cookie tells
		}).Header().Get("Location")
	}
	if key.app == withOAuth {
		w.followSignIn(s, "/auth/login", open)
	} else {
		open("/")
	}
	if s.browser.Cookies()["__Host-"+key.app.String()] == "" {
		return nil
	}
	w.with(func() {
		s.signedIn, s.holder = true, nil
		s.remember(s.browser)
		w.note("signed in", s)
		if s.barred(was) {
			w.fail(s, "signed in, though Allow refuses the user")
		}
	})
	return s
}

// followSignIn follows redirects between our routes and the provider, and returns one that leads elsewhere.
func (w *world) followSignIn(s *session, location string, open func(target string) (location string)) string {
	for trips := 0; trips <= mostTrips; {
		switch {
		case strings.HasPrefix(strings.TrimPrefix(location, publicURL), "/auth/"):
			location = open(location)
		case strings.HasPrefix(location, w.idp.URL):
			trips++
			w.with(func() { w.note("trip to the provider", s) })
			req := must(http.NewRequestWithContext(s.context(), http.MethodGet, location, nil))
			query := req.URL.Query()
			query.Set("login_hint", s.subject())
			req.URL.RawQuery = query.Encode()
			resp := must(w.idp.Client().Transport.RoundTrip(req))
			_ = resp.Body.Close()
			location = resp.Header.Get("Location")
		default:
			return location
		}
	}
	w.with(func() { w.fail(s, "is sent to the provider again and again") })
	return ""
}

// ordinary reads or updates, perhaps slowly, and takes the token if there is one.
func (w *world) ordinary(s *session) action {
	return func(ctx context.Context, r *replica, sessions *middleware.Sessions[basket]) error {
		info, _ := sessions.Current(ctx)
		w.with(func() { s.id = info.ID })
		if s.account.app == withOAuth {
			token, err := r.flows.Token(ctx)
			if err != nil {
				return err
			}
			w.with(func() {
				if token.Access.Reveal() == s.accessToken {
					s.holder = nil
				}
			})
		}
		if w.chance(20) {
			time.Sleep(w.upTo(5 * time.Second))
		}
		if w.chance(30) {
			return nil
		}
		return w.update(ctx, s, sessions)
	}
}

func (w *world) update(ctx context.Context, s *session, sessions *middleware.Sessions[basket]) error {
	var was before
	var item string
	w.with(func() {
		w.counts["update"]++
		was, item = s.now(), fmt.Sprint("purchase-", w.counts["update"])
	})
	err := sessions.Update(ctx, func(b *basket) error {
		if *b = append(*b, item); s.account.app == inCookie {
			*b = basket{item}
		}
		return nil
	})
	w.with(func() {
		switch {
		case err == nil && was.ended:
			w.broken(1, s, "took an update after its end")
		case err == nil && s.evictions == was.evictions:
			s.counted[item] = true
		case err != nil && !errors.Is(err, record.ErrUnavailable):
			s.refused[item] = true
		}
	})
	return err
}

// ending returns an action that ends the chosen sessions of s's user.
func (w *world) ending(s *session, name string, chosen func(*session) bool, end func(context.Context, *middleware.Manager) error) action {
	return func(ctx context.Context, _ *replica, sessions *middleware.Sessions[basket]) error {
		var done func(bool)
		w.with(func() {
			w.note(name, s)
			done = w.revoking(s.account, chosen)
		})
		err := end(ctx, sessions.Manager)
		w.with(func() { done(err == nil) })
		return err
	}
}

func (w *world) signOut(s *session) action {
	return w.ending(s, "sign out", func(other *session) bool { return other == s },
		func(ctx context.Context, m *middleware.Manager) error { return m.SignOut(ctx) })
}

func (w *world) revoke(s *session) action {
	return w.ending(s, "revoke", func(other *session) bool { return other == s }, func(ctx context.Context, m *middleware.Manager) error {
		info, _ := m.Current(ctx)
		return m.Revoke(ctx, s.account.user, info.ID)
	})
}

func (w *world) revokeAll(s *session) action {
	return w.ending(s, "revoke all", func(*session) bool { return true },
		func(ctx context.Context, m *middleware.Manager) error { return m.RevokeAll(ctx, s.account.user) })
}

func (w *world) revokeOthers(s *session) action {
	return w.ending(s, "revoke others", func(other *session) bool { return other != s }, func(ctx context.Context, m *middleware.Manager) error {
		return w.changeCookie(s, s.account.app == inCookie, func() error { return m.RevokeOthers(ctx) })
	})
}

func (w *world) renew(s *session) action {
	return func(ctx context.Context, _ *replica, sessions *middleware.Sessions[basket]) error {
		return w.changeCookie(s, true, func() error { return sessions.Renew(ctx) })
	}
}

// changeCookie runs a call that replaces the backup, and perhaps the cookie
// itself. If that call fails, it may have killed the old cookie all the same.
func (w *world) changeCookie(s *session, kills bool, call func() error) error {
	w.with(func() {
		w.note("new cookie", s)
		s.renewals++
		s.staleBackup = true
	})
	err := call()
	w.with(func() {
		if s.renewals++; err != nil && kills {
			w.excuse(s, "limit: a new cookie failed")
		}
	})
	return err
}

// thief replays the cookies of sessions that have ended.
func (w *world) thief() {
	for ; w.running(); time.Sleep(w.upTo(20 * time.Second)) {
		var s *session
		var b *testbrowser.Browser
		w.with(func() {
			if recent := w.sessions[max(0, len(w.sessions)-20):]; len(recent) > 0 {
				if s = recent[w.random.IntN(len(recent))]; s.ended {
					b = s.copies[w.random.IntN(len(s.copies))].Copy()
				}
			}
		})
		if b != nil {
			w.send(s, w.anyReplica(), b, nil)
		}
	}
}

// audit checks s when nothing fails any more.
func (w *world) audit(s *session) {
	switch {
	case s.ended:
		for _, b := range s.copies {
			w.send(s, w.anyReplica(), b.Copy(), nil)
		}
	case s.signedIn && !s.excused:
		for range 20 { // a dead replica's lease may have to run out
			if w.send(s, w.anyReplica(), s.browser, w.ordinary(s)).status != http.StatusServiceUnavailable {
				return
			}
			time.Sleep(3 * time.Second)
		}
		w.with(func() { w.broken(4, s, "is not back, though the services are") })
	}
}
