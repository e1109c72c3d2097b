package connection

import (
	"context"
	"errors"
	"net/http"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/testing/faultstore"
)

func TestOneRefreshForAHundredCallers(t *testing.T) {
	inWorld(t, func(w *world) {
		first := w.connect("ada").Access
		w.idp.Intercept(func(rw http.ResponseWriter, r *http.Request, next http.Handler) {
			time.Sleep(300 * time.Millisecond)
			next.ServeHTTP(rw, r)
		})
		time.Sleep(time.Hour)
		second := w.hundred("ada", "")
		w.wantRefreshes(1)
		third := w.hundred("ada", second)
		w.wantRefreshes(2)
		if late := w.hundred("ada", second); second == first || third == second || late != third {
			w.Error("each refresh should give one new token")
		}
		w.wantRefreshes(2)
		if n := w.count(event.TokenRead); n != 300 {
			w.Errorf("%d reads were audited", n)
		}
	})
}

func TestFreshTokenCostsOneRead(t *testing.T) {
	inWorld(t, func(w *world) {
		w.connect("ada")
		gets, puts := w.store.Calls(faultstore.Get), w.store.Calls(faultstore.Put)
		time.Sleep(59 * time.Minute)
		w.working(w.b, "ada")
		if w.store.Calls(faultstore.Get) != gets+1 || w.store.Calls(faultstore.Put) != puts {
			w.Error("it cost more")
		}
		time.Sleep(31 * time.Second)
		w.working(w.b, "ada")
		w.wantRefreshes(1)
	})
}

func TestDeadGrantNeedsConsentUntilReconnected(t *testing.T) {
	inWorld(t, func(w *world) {
		w.connect("ada")
		w.idp.RevokeUser("ada")
		time.Sleep(time.Hour)
		w.wantError("ada", ErrNeedsConsent)
		time.Sleep(day)
		w.wantError("ada", ErrNeedsConsent)
		w.wantState("ada", NeedsConsent)
		w.wantRefreshes(1)

		w.connect("ada")
		time.Sleep(time.Hour)
		w.working(w.b, "ada")
		w.wantState("ada", Connected)
	})
}

func TestOutageLosesNothing(t *testing.T) {
	inWorld(t, func(w *world) {
		w.connect("ada")
		w.providerDown()
		time.Sleep(time.Hour - 20*time.Second)
		w.working(w.b, "ada") // due, but still valid
		time.Sleep(time.Minute)
		w.wantError("ada", ErrUnavailable)
		w.wantState("ada", Failing)
		w.idp.Intercept(nil)
		time.Sleep(time.Minute)

		w.store.Set(faultstore.Down)
		w.wantError("ada", ErrUnavailable)
		if _, err := w.b.List(w.Context(), "ada"); !errors.Is(err, ErrUnavailable) {
			w.Errorf("List: %v", err)
		}
		if err := w.b.Delete(w.Context(), "ada", "acme"); !errors.Is(err, ErrUnavailable) {
			w.Errorf("Delete: %v", err)
		}
		w.store.Set(nil)
		w.working(w.b, "ada")
		w.wantState("ada", Connected)
	})
}

func TestCloseStoresATokenWhoseCallerLeft(t *testing.T) {
	inWorld(t, func(w *world) {
		w.connect("ada")
		time.Sleep(time.Hour)
		ctx, leave := context.WithCancel(w.Context())
		w.idp.Intercept(func(rw http.ResponseWriter, r *http.Request, next http.Handler) {
			if r.URL.Path == "/token" {
				leave()
				w.store.Set(faultstore.Down)
				time.AfterFunc(10*time.Second, func() { w.store.Set(nil) })
			}
			next.ServeHTTP(rw, r)
		})
		if _, err := w.a.Token(ctx, "ada", "acme"); err == nil {
			w.Fatal("the caller did not leave")
		}
		w.must(w.a.Close(w.Context()))
		w.working(w.b, "ada")
		w.wantRefreshes(1)
	})
}

func TestGrantsThatLackAPart(t *testing.T) {
	inWorld(t, func(w *world) {
		put := func(user string, token oauth.Token) {
			w.must(w.a.Put(w.Context(), user, "acme", Grant{Token: token}))
		}
		put("refresh only", oauth.Token{Refresh: w.idp.Issue("refresh only").Refresh})
		w.working(w.b, "refresh only")
		put("no expiry", oauth.Token{Access: "a", Refresh: w.idp.Issue("no expiry").Refresh})
		put("no refresh", oauth.Token{Access: "a", Expires: time.Now().Add(time.Hour)})
		put("neither", oauth.Token{Access: "a"})

		time.Sleep(time.Hour - time.Second)
		w.wantError("no refresh", nil)
		time.Sleep(time.Second)
		w.wantState("no refresh", NeedsConsent)
		w.wantError("no refresh", ErrNeedsConsent)
		w.working(w.b, "no expiry")
		time.Sleep(99 * day)
		w.wantError("neither", nil)
		w.wantRefreshes(2)
	})
}
