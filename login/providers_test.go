package login_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/login"
	"github.com/coatcheck/coatcheck/provider/providertest"
	"github.com/coatcheck/coatcheck/secret"
)

func queryOf(t *testing.T, got response) url.Values {
	return must(url.Parse(got.Header().Get("Location")))(t).Query()
}

func TestLogoutAtTheProviderNamesTheSessionAndComesBack(t *testing.T) {
	run(t, setup{login: login.Config{LogoutAtProvider: true}}, func(t *testing.T, r *replica) {
		b := r.signedIn()
		var idToken secret.String
		_ = r.handle(b, func(ctx context.Context) (err error) { idToken, err = r.flows.IDToken(ctx); return err })
		query := queryOf(t, r.submit(b, "/auth/logout", "rd=/bye"))
		wantEqual(t, "the hint is the ID token", idToken != "" && query.Get("id_token_hint") == idToken.Reveal(), true)
		back := r.open(b, query.Get("post_logout_redirect_uri")+"?state="+query.Get("state"))
		wantEqual(t, "the way on", back.Header().Get("Location"), "/bye")
		wantEqual(t, "status with another site in the state", r.open(b, "/auth/logout?state=Ly9ldmlsLmV4YW1wbGU").Code, http.StatusOK)
	})
	run(t, setup{preset: "cognito", login: login.Config{LogoutAtProvider: true}}, func(t *testing.T, r *replica) {
		want := url.Values{"client_id": {"providertest"}, "logout_uri": {publicURL + "/auth/logout"}}
		wantEqual(t, "Cognito's query", queryOf(t, r.submit(r.signedIn(), "/auth/logout", "")).Encode(), want.Encode())
	})
}

func TestASecondSignInRevokesTheFirstAndSurvivesIt(t *testing.T) {
	run(t, setup{}, func(t *testing.T, r *replica) {
		b := r.signedIn()
		first := r.token(b)
		_, asked := r.signInAgain(b)
		_, active := r.idp.Active(first)
		wantEqual(t, "asked, and the first token works", fmt.Sprint(asked, active), "-false")
		r.token(b)
	})
	run(t, setup{}, func(t *testing.T, r *replica) {
		r.imitate(quirks{token: func(_ url.Values, _, claims object) { claims["sid"] = "the same" }})
		r.signInAgain(r.signedIn())
		wantEqual(t, "revocations within one session at the provider", r.idp.Revocations(), 0)
	})
	run(t, setup{}, func(t *testing.T, r *replica) {
		r.intercept("/revoke", func(w http.ResponseWriter, req *http.Request, next http.Handler) {
			r.idp.RevokeUser("alice") // both sign-ins are one grant
			next.ServeHTTP(w, req)
		})
		b := r.signedIn()
		for _, want := range []string{"-, -", "-"} {
			_, asked := r.signInAgain(b)
			wantEqual(t, "trips", asked, want)
			r.token(b)
		}
	})
}

// consent follows a link as the provider's present user, and confirms its code.
func (r *replica) consent(l login.Link) (asked url.Values, done login.Confirmed) {
	l.Provider, l.User, l.ReturnTo = "service", "ann", "https://backend.example/"
	link, _, err := r.flows.NewLink(r.t.Context(), l)
	b := newBrowser()
	got, trips := r.follow(b, r.open(b, must(link, err)(r.t)))
	return trips[0], must(r.flows.Confirm(r.t.Context(), login.Confirmation{Code: secret.String(queryOf(r.t, got).Get("code")), User: "ann"}))(r.t)
}

func TestConnectingAnotherAccountRevokesAndNamesTheFirst(t *testing.T) {
	run(t, setup{}, func(t *testing.T, r *replica) {
		r.consent(login.Link{})
		_, done := r.consent(login.Link{})
		wantEqual(t, "replaced by the same account", done.Replaced, nil)
		first := must(r.vault.Token(t.Context(), "ann", "service"))(t).Token.Access
		r.idp.SetUser(providertest.User{Subject: "bob"})
		_, done = r.consent(login.Link{})
		_, active := r.idp.Active(first.Reveal())
		wantEqual(t, "replaced, and still works", fmt.Sprint(done.Replaced.Subject, active), "alicefalse")
	})
}

func TestMoreScopesComeFromTheListAndAddUp(t *testing.T) {
	run(t, setup{}, func(t *testing.T, r *replica) {
		asked, _ := r.consent(login.Link{MoreScopes: "files"})
		wantEqual(t, "scope", asked.Get("scope"), "openid email profile files")
		asked, _ = r.consent(login.Link{MoreScopes: "calendar, email"})
		wantEqual(t, "scope the second time", asked.Get("scope"), "openid email profile calendar files")
		_, _, err := r.flows.NewLink(t.Context(), login.Link{Provider: "service", MoreScopes: "files admin"})
		wantEqual(t, "an unlisted one is refused", errors.Is(err, login.ErrInvalidScope), true)

		b := r.signedIn()
		wantEqual(t, "scope in the browser", queryOf(t, r.open(b, "/auth/connect/service?scope=files&scope=calendar")).Get("scope"), "openid email profile calendar files")
		r.wantStatus(b, "/auth/connect/service?scope=admin", http.StatusBadRequest)
	})
}

func TestAnIDTokenIsRefreshedInTimeAndNeverGivenExpired(t *testing.T) {
	const life = 2 * time.Minute
	for _, renews := range []bool{true, false} {
		run(t, setup{}, func(t *testing.T, r *replica) {
			expiries := map[bool]time.Time{}
			r.imitate(quirks{token: func(form url.Values, reply, claims object) {
				claims["exp"] = time.Now().Add(life).Unix()
				if renews || !form.Has("refresh_token") {
					expiries[true] = time.Now().Add(life)
				} else {
					delete(reply, "id_token")
				}
			}})
			b, began := r.signedIn(), time.Now()
			for range 60 {
				time.Sleep(5 * time.Second)
				err := r.handle(b, func(ctx context.Context) error { _, err := r.flows.IDToken(ctx); return err })
				var want error
				if !renews && time.Since(began) >= life {
					want = coatcheck.ErrEnded
				}
				wantEqual(t, "error", err, want)
				wantEqual(t, "an expired one was given", err == nil && !time.Now().Before(expiries[true]), false)
			}
			r.wantRefreshes(map[bool]int{true: 3, false: 1}[renews])
		})
	}
}

func TestAPostedCallbackSignsIn(t *testing.T) {
	run(t, setup{}, func(t *testing.T, r *replica) {
		b := newBrowser()
		answer := must(url.Parse(r.begin(b, "/deep")))(t).Query()
		// Another site's POST brings no cookie.
		posted := r.post(newBrowser(), "/auth/callback", answer)
		wantEqual(t, "the return address", r.open(b, posted.Header().Get("Location")).Header().Get("Location"), "/deep")
		r.token(b)
	})
}

func TestQuickBooksCompanyReachesTheAppAndOutlivesRefreshes(t *testing.T) {
	for _, posted := range []bool{false, true} {
		run(t, setup{}, func(t *testing.T, r *replica) {
			b := r.signedIn()
			callback := r.approve(r.idp, r.open(b, "/auth/connect/service")) + "&realmId=4620&other=1"
			if posted {
				callback = r.post(newBrowser(), "/auth/callback", must(url.Parse(callback))(t).Query()).Header().Get("Location")
			}
			r.open(b, callback)
			first := must(r.vault.Token(t.Context(), "idp:alice", "service"))(t).Token
			wantEqual(t, "the extra fields", fmt.Sprint(first.Extra), "map[realmId:4620]")

			r.imitate(quirks{token: func(_ url.Values, reply, _ object) { reply["api_domain"] = "d" }})
			time.Sleep(2 * tokenLife)
			next := must(r.vault.Token(t.Context(), "idp:alice", "service"))(t).Token
			wantEqual(t, "the extra fields after a refresh", fmt.Sprint(next.Extra), "map[api_domain:d realmId:4620]")
		})
	}
}

func TestMaxAgeIsAskedForAndChecked(t *testing.T) {
	run(t, setup{}, func(t *testing.T, r *replica) {
		b, first := r.signedIn(), time.Now()
		wantAuthTime := func(want time.Time) {
			t.Helper()
			wantEqual(t, "auth_time", strings.Contains(r.call(b, "/auth/user").Body.String(), fmt.Sprint(`"auth_time":`, want.Unix())), true)
		}
		r.imitate(quirks{token: func(_ url.Values, _, claims object) { delete(claims, "auth_time") }})
		r.stay(b, 2*tokenLife)
		wantAuthTime(first)

		stepUp := func(maxAge string) (status int, asked url.Values) {
			got, trips := r.follow(b, r.open(b, "/auth/login?max_age="+maxAge))
			return got.Code, trips[0]
		}
		status, _ := stepUp("60")
		wantEqual(t, "status with no auth_time", status, http.StatusForbidden)
		r.imitate(quirks{token: func(_ url.Values, _, claims object) { claims["auth_time"] = first.Unix() }})
		status, asked := stepUp("60")
		wantEqual(t, "status with an old one, and max_age", fmt.Sprint(status, asked.Get("max_age")), "40360")
		wantAuthTime(first)

		// Cognito takes no notice of max_age, but does of the prompt.
		exchanges := 0
		r.imitate(quirks{token: func(_ url.Values, _, claims object) {
			if exchanges++; exchanges == 1 {
				claims["auth_time"] = first.Unix()
			}
		}})
		got, trips := r.follow(b, r.open(b, "/auth/login?max_age=60"))
		wantEqual(t, "status, and the last prompt", fmt.Sprint(got.Code, trips[len(trips)-1].Get("prompt")), "302login")
		wantAuthTime(time.Now())

		r.imitate(quirks{})
		status, asked = stepUp("0")
		wantEqual(t, "status, and the prompt", fmt.Sprint(status, asked.Get("prompt")), "302login")
		wantAuthTime(time.Now())
		r.wantStatus(b, "/auth/login?max_age=-1", http.StatusBadRequest)
	})
}
