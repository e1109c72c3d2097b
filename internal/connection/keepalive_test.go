package connection

import (
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/testing/faultstore"
)

// keepAlive runs both replicas' keep-alive for a while.
func (w *world) keepAlive(interval, span time.Duration) {
	ctx, cancel := context.WithTimeout(w.Context(), span)
	defer cancel()
	var wg sync.WaitGroup
	wg.Go(func() { w.a.KeepAlive(ctx, interval) })
	wg.Go(func() { w.b.KeepAlive(ctx, interval) })
	wg.Wait()
}

func TestKeepAliveRefreshesOnceAcrossReplicas(t *testing.T) {
	inWorld(t, func(w *world) {
		w.connect("ada")
		w.must(w.a.Put(w.Context(), "no refresh token", "acme", Grant{Token: oauth.Token{Access: "a"}}))
		w.keepAlive(day, 7*day-time.Hour)
		w.wantRefreshes(0)
		if scans := w.store.Calls(faultstore.List); scans != 7 {
			w.Errorf("%d scans in 7 rounds", scans)
		}
		time.Sleep(time.Hour)
		w.keepAlive(day, 8*day)
		w.wantRefreshes(2)
		w.wantError("no refresh token", nil)

		w.keepAlive(day, 85*day)
		w.wantError("ada", ErrNotConnected) // keeping alive is not use
	})
}

func TestKeepAliveGoesByTheStatedLife(t *testing.T) {
	inWorld(t, func(w *world) {
		token := oauth.Token(w.idp.Issue("ada"))
		token.RefreshExpires = time.Now().Add(10 * time.Hour)
		w.must(w.a.Put(w.Context(), "ada", "acme", Grant{Token: token}))
		w.keepAlive(time.Hour, 5*time.Hour+time.Minute)
		w.wantRefreshes(1)
	})
}

func TestKeepAliveGoesOnPastFaults(t *testing.T) {
	inWorld(t, func(w *world) {
		config := w.config
		config.Ring = w.newKeys()
		stranger := w.replica(config)
		for _, user := range []string{"a", "b", "c", "d", "e", "f"} {
			w.connect(user)
			w.must(stranger.Put(w.Context(), "unreadable "+user, "acme", Grant{Token: oauth.Token(w.idp.Issue(user))}))
		}
		w.idp.RevokeUser("a")
		time.Sleep(7 * day)
		w.store.Set(faultstore.Down)
		time.AfterFunc(time.Minute, func() { w.store.Set(nil) })
		w.keepAlive(time.Hour, 3*time.Hour)
		w.wantRefreshes(6)
		w.wantState("a", NeedsConsent)
		if w.count(event.Warning) == 0 {
			w.Error("the outage was not reported")
		}
	})
}

func TestKeepAliveComesSoonerForALapseThatItKnowsOf(t *testing.T) {
	const life = 40 * time.Minute
	inWorld(t, func(w *world) {
		var replicas sync.WaitGroup
		replicas.Go(func() { w.keepAlive(0, 3*day) })
		time.Sleep(time.Hour)
		token := oauth.Token(w.idp.Issue("ada"))
		token.RefreshExpires = time.Now().Add(life)
		w.must(w.process().Put(w.Context(), "ada", "acme", Grant{Token: token})) // a replica that runs no keep-alive
		time.Sleep(life - time.Minute)
		w.wantRefreshes(1)
		replicas.Wait()
		if scans := w.store.Calls(faultstore.List); scans > 5 {
			w.Errorf("%d scans in three days", scans)
		}
	})
}

func TestKeepAliveComesSoonerForALapseThatARefreshTellsOf(t *testing.T) {
	const life = 40 * time.Minute
	inWorld(t, func(w *world) {
		w.idp.Intercept(func(rw http.ResponseWriter, r *http.Request, next http.Handler) {
			if r.PostFormValue("grant_type") != "refresh_token" {
				next.ServeHTTP(rw, r)
				return
			}
			answer := httptest.NewRecorder()
			next.ServeHTTP(answer, r)
			rw.Header().Set("Content-Type", "application/json")
			_, _ = io.WriteString(rw, strings.Replace(answer.Body.String(), "{", `{"refresh_expires_in":2400,`, 1))
		})
		token := oauth.Token(w.idp.Issue("ada"))
		w.must(w.a.Put(w.Context(), "ada", "acme", Grant{Token: token}))
		var replicas sync.WaitGroup
		replicas.Go(func() { w.keepAlive(0, 3*time.Hour) })
		time.Sleep(time.Hour)
		_, err := w.process().Refresh(w.Context(), "ada", "acme", token.Access)
		w.must(err)
		time.Sleep(life - time.Minute)
		w.wantRefreshes(2)
		replicas.Wait()
	})
}

func TestKeepAliveTriesAgainBeforeTheLapse(t *testing.T) {
	inWorld(t, func(w *world) {
		token := oauth.Token(w.idp.Issue("ada"))
		token.RefreshExpires = time.Now().Add(8 * time.Hour)
		w.must(w.a.Put(w.Context(), "ada", "acme", Grant{Token: token}))
		w.providerDown()
		time.AfterFunc(7*time.Hour+time.Minute, func() { w.idp.Intercept(nil) })
		w.keepAlive(0, 8*time.Hour)
		w.wantRefreshes(1)
	})
}
