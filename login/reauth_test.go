package login_test

import (
	"context"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/login"
	"github.com/coatcheck/coatcheck/provider/providertest"
)

// demands sums up what each trip asked of the user.
func demands(asked []url.Values) string {
	var words []string
	for _, query := range asked {
		switch {
		case query.Has("prompt"):
			words = append(words, query.Get("prompt"))
		case query.Has("max_age"):
			words = append(words, "max_age")
		default:
			words = append(words, "-")
		}
	}
	return strings.Join(words, ", ")
}

func (r *replica) signInAgain(b *browser) (status int, asked string) {
	_, trips := r.follow(b, r.open(b, "/auth/login"))
	return r.call(b, "/").Code, demands(trips)
}

func (r *replica) sessionID(b *browser) (id string) {
	_ = r.handle(b, func(ctx context.Context) error {
		info, _ := r.sessions.Current(ctx)
		id = info.ID
		return nil
	})
	return id
}

// remembering imitates a provider at which the user last authenticated now.
// It reports each trip's auth_time as report says, given the time that it remembers.
func (w *world) remembering(promises bool, report func(trip int, remembered time.Time) time.Time) {
	remembered, trip := time.Now(), 0
	w.imitate(quirks{
		metadata: func(reply object) {
			if promises {
				reply["claims_supported"] = []string{"sub", "auth_time"}
			}
		},
		token: func(_ url.Values, _, claims object) {
			trip++
			delete(claims, "auth_time")
			if at := report(trip, remembered); !at.IsZero() {
				claims["auth_time"] = at.Unix()
			}
		},
	})
}

// asksOnSecondTrip is a provider that obeys prompt=login.
func asksOnSecondTrip(trip int, remembered time.Time) time.Time {
	if trip == 1 {
		return remembered
	}
	return time.Now()
}

func TestEachKindOfRevocationCallsForANewAuthentication(t *testing.T) {
	for name, revoke := range map[string]func(r *replica, desk, laptop *browser){
		"one device": func(r *replica, desk, laptop *browser) {
			r.post(desk, "/auth/account", url.Values{"revoke": {r.sessionID(laptop)}})
		},
		"a device that has just timed out": func(r *replica, _, laptop *browser) {
			id := r.sessionID(laptop)
			time.Sleep(31 * 24 * time.Hour)
			r.remembering(false, func(int, time.Time) time.Time { return time.Now() })
			desk := r.signedIn()
			r.remembering(false, asksOnSecondTrip)
			time.Sleep(300 * time.Millisecond)
			r.post(desk, "/auth/account", url.Values{"revoke": {id}})
		},
		"everywhere":  func(r *replica, desk, _ *browser) { r.post(desk, "/auth/logout", url.Values{"everywhere": {"1"}}) },
		"the others":  func(r *replica, desk, _ *browser) { _ = r.handle(desk, r.sessions.RevokeOthers) },
		"an operator": func(r *replica, _, _ *browser) { _ = r.sessions.RevokeAll(r.t.Context(), "idp:alice") },
	} {
		for _, silent := range []bool{false, true} {
			run(t, setup{login: login.Config{SilentSignIn: silent}}, func(t *testing.T, r *replica) {
				desk, laptop := r.signedIn(), r.signedIn()
				r.remembering(false, asksOnSecondTrip)
				time.Sleep(300 * time.Millisecond)
				revoke(r, desk, laptop)
				status, asked := r.signInAgain(newBrowser())
				wantEqual(t, name+": status", status, http.StatusOK)
				wantEqual(t, name+": asked", asked, map[bool]string{false: "-, login", true: "-"}[silent])
			})
		}
	}
}

func TestProvidersOfEveryKindAreAskedAndNeverLoop(t *testing.T) {
	never := func(int, time.Time) time.Time { return time.Time{} }
	onRequest := func(trip int, _ time.Time) time.Time {
		if trip == 1 {
			return time.Time{}
		}
		return time.Now()
	}
	for name, c := range map[string]struct {
		preset   string
		promises bool
		report   func(int, time.Time) time.Time
		after    time.Duration
		asked    string
		status   int
	}{
		"obeys, a year later":     {"", true, asksOnSecondTrip, 365 * 24 * time.Hour, "-, login", http.StatusOK},
		"has just authenticated":  {"", true, func(int, time.Time) time.Time { return time.Now() }, time.Minute, "-", http.StatusOK},
		"says when only if asked": {"", true, onRequest, time.Minute, "-, max_age", http.StatusOK},
		"ignores the prompt":      {"", false, func(_ int, old time.Time) time.Time { return old }, time.Minute, "-, login", http.StatusUnauthorized},
		"request tampered with":   {"", true, never, time.Minute, "-, max_age, login", http.StatusUnauthorized},
		"never says":              {"", false, never, time.Minute, "-, max_age, login", http.StatusOK},
		"Google":                  {"google", false, never, time.Minute, "consent, consent select_account", http.StatusOK},
		"Google, after a month":   {"google", false, never, 31 * 24 * time.Hour, "consent", http.StatusOK},
	} {
		run(t, setup{preset: c.preset}, func(t *testing.T, r *replica) {
			r.remembering(c.promises, c.report)
			time.Sleep(time.Minute)
			wantEqual(t, "error", r.sessions.RevokeAll(t.Context(), "idp:alice"), nil)
			time.Sleep(c.after)
			status, asked := r.signInAgain(newBrowser())
			wantEqual(t, name+": asked", asked, c.asked)
			wantEqual(t, name+": status", status, c.status)
		})
	}
}

func TestAProvidersFastClockMakesNoAuthenticationNew(t *testing.T) {
	run(t, setup{}, func(t *testing.T, r *replica) {
		const ahead = 50
		authenticated := time.Now().Unix() + ahead
		r.imitate(quirks{token: func(_ url.Values, _, claims object) {
			claims["auth_time"], claims["iat"] = authenticated, time.Now().Unix()+ahead
		}})
		time.Sleep(10 * time.Second)
		wantEqual(t, "error", r.sessions.RevokeAll(t.Context(), "idp:alice"), nil)
		status, _ := r.signInAgain(newBrowser())
		wantEqual(t, "status", status, http.StatusUnauthorized)
	})
}

func TestOnlyTheNextSignInAfterASignOutAsks(t *testing.T) {
	for name, signOut := range map[string]func(*replica, *browser){
		"our route":     func(r *replica, b *browser) { r.post(b, "/auth/logout", nil) },
		"the app's own": func(r *replica, b *browser) { _ = r.handle(b, r.sessions.SignOut) },
	} {
		run(t, setup{}, func(t *testing.T, r *replica) {
			b := r.signedIn()
			signOut(r, b)
			_, asked := r.signInAgain(newBrowser())
			wantEqual(t, name+": another browser", asked, "-")
			_, asked = r.signInAgain(b)
			wantEqual(t, name+": this browser", asked, "login")
			time.Sleep(24 * time.Hour)
			_, asked = r.signInAgain(b)
			wantEqual(t, name+": after a timeout", asked, "-")
		})
	}
}

func TestSigningOutEverywhereFromAnExpiredPageAsksAndThenFinishes(t *testing.T) {
	for _, second := range []bool{false, true} {
		run(t, setup{second: second}, func(t *testing.T, r *replica) {
			b := r.signedIn()
			time.Sleep(3 * tokenLife)
			phone := r.signedIn()
			wantEqual(t, "status for a script", r.post(b, "/auth/logout", url.Values{"everywhere": {"1"}}).Code, http.StatusUnauthorized)
			got := r.submit(b, "/auth/logout", "everywhere=1")
			if second {
				wantEqual(t, "a choice", strings.Contains(got.Body.String(), `name="provider" value="other"`), true)
				got = r.submit(b, "/auth/logout", "everywhere=1&provider=idp")
			}
			r.token(phone)
			got, _ = r.follow(b, got)
			wantEqual(t, "the page says so", strings.Contains(r.open(b, got.Header().Get("Location")).Body.String(), "on all devices"), true)
			r.wantStatus(phone, "/", http.StatusUnauthorized)
			r.wantStatus(b, "/", http.StatusUnauthorized)

			r.signInAgain(b)
			r.submit(b, "/auth/logout", "")
			wantEqual(t, "a plain sign-out says so", strings.Contains(r.open(b, "/auth/logout").Body.String(), "on all devices"), false)
		})
	}
}

func TestSigningOutEverywhereEndsOnlyTheAccountThatThePageShowed(t *testing.T) {
	run(t, setup{}, func(t *testing.T, r *replica) {
		b, phone := r.signedIn(), r.signedIn()
		form := "everywhere=1&user=" + regexp.MustCompile(`name="user" value="(\w+)"`).FindStringSubmatch(r.open(b, "/auth/account").Body.String())[1]
		r.idp.SetUser(providertest.User{Subject: "bob"})
		bob := r.signedIn()
		for _, stale := range []*browser{newBrowser(), bob} {
			got, _ := r.follow(stale, r.submit(stale, "/auth/logout", form))
			wantEqual(t, "status as another user", got.Code, http.StatusForbidden)
			r.token(bob)
			r.token(phone)
		}
		r.idp.SetUser(providertest.User{Subject: "alice"})
		r.follow(bob, r.submit(bob, "/auth/logout", form))
		r.wantStatus(phone, "/", http.StatusUnauthorized)
	})
}

func TestASignOutCountsWhateverStateTheBrowserWasIn(t *testing.T) {
	run(t, setup{}, func(t *testing.T, r *replica) {
		b := r.signedIn()
		time.Sleep(24 * time.Hour)
		r.open(b, "/auth/logout")
		_, asked := r.signInAgain(b)
		wantEqual(t, "after the page of a session that had timed out", asked, "login")

		leftOpen := r.begin(b, "")
		time.Sleep(time.Second)
		r.post(b, "/auth/logout", nil)
		_, trips := r.follow(b, r.open(b, leftOpen))
		wantEqual(t, "a sign-in that was left open", demands(trips), "login")
	})
}

func TestALinkFromAnotherSiteDoesNotHideAStrictSession(t *testing.T) {
	run(t, setup{cookie: coatcheck.Cookie{SameSite: http.SameSiteStrictMode}}, func(t *testing.T, r *replica) {
		for _, target := range []string{"/auth/login?rd=/x", "/auth/logout"} {
			req := newBrowser().Request(t.Context(), http.MethodGet, target)
			req.Header.Set("Accept", "text/html")
			req.Header.Set("Sec-Fetch-Site", "cross-site")
			wantEqual(t, "the page asks again", r.link(newBrowser().Send(r, req), "Continue"), target)
		}
	})
}
