package connection

import (
	"context"
	"fmt"
	"net/http"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/testing/faultstore"
	"github.com/coatcheck/coatcheck/store"
)

func (w *world) wantRevoked(token oauth.Token, want bool) {
	w.Helper()
	if _, active := w.idp.Active(token.Access.Reveal()); active == want {
		w.Fatalf("the token is revoked: %t, want %t", !active, want)
	}
}

func (w *world) wantEmptyStore() {
	w.Helper()
	for r := range w.store.Scan(w.Context()) {
		w.Errorf("the store still has %v", r.Key)
	}
}

func TestARevocationThatFailsIsRetriedWithinSeconds(t *testing.T) {
	inWorld(t, func(w *world) {
		token := w.connect("ada")
		w.providerDown()
		w.must(w.a.Delete(w.Context(), "ada", "acme"))
		w.wantError("ada", ErrNotConnected)
		w.wantRevoked(token, false)
		w.idp.Intercept(nil)
		time.Sleep(5 * time.Second)
		w.wantRevoked(token, true)
		w.wantEmptyStore()
	})
}

func TestAnotherReplicaRevokesAfterACrash(t *testing.T) {
	inWorld(t, func(w *world) {
		token, doomed := w.connect("ada"), w.process()
		w.providerDown()
		w.must(doomed.Delete(w.Context(), "ada", "acme"))
		w.must(doomed.Close(w.Context()))
		w.idp.Intercept(nil)
		ctx, stop := context.WithTimeout(w.Context(), 5*time.Second)
		defer stop()
		w.b.Revoker().Watch(ctx)
		w.wantRevoked(token, true)
	})
}

func TestARevocationIsTriedForADayAndThenReported(t *testing.T) {
	inWorld(t, func(w *world) {
		w.connect("ada")
		w.working(w.a, "ada")
		var tries atomic.Int64
		w.idp.Intercept(func(rw http.ResponseWriter, _ *http.Request, _ http.Handler) {
			tries.Add(1)
			rw.WriteHeader(http.StatusBadGateway)
		})
		w.must(w.a.Delete(w.Context(), "ada", "acme"))
		time.Sleep(2 * day)
		if n := tries.Load(); n < 96 || n > 150 || w.count(event.Shed) != 1 {
			w.Errorf("%d tries, and %d reports", n, w.count(event.Shed))
		}
		w.wantEmptyStore()
	})
}

func TestADisconnectionThatFailsRevokesNothing(t *testing.T) {
	inWorld(t, func(w *world) {
		token := w.connect("ada")
		w.store.Set(faultstore.Next(1, faultstore.Delete, faultstore.Down))
		if w.a.Delete(w.Context(), "ada", "acme") == nil {
			w.Fatal("no error")
		}
		w.hundred("ada", token.Access) // the noted token is now an old one of a live grant
		time.Sleep(10 * time.Minute)
		w.working(w.a, "ada")
		if w.idp.Revocations() != 0 {
			w.Error("a token was revoked")
		}
	})
}

func TestADisconnectionWhoseReplyIsLostRevokes(t *testing.T) {
	inWorld(t, func(w *world) {
		token := w.connect("ada")
		w.store.Set(faultstore.Next(1, faultstore.Delete, faultstore.LoseReply))
		_ = w.a.Delete(w.Context(), "ada", "acme")
		time.Sleep(5 * time.Second)
		w.wantRevoked(token, true)
	})
}

func TestARetrySparesTheAccountsNewConsent(t *testing.T) {
	for account, wantRevocations := range map[string]int{"ada": 0, "grace": 1} {
		inWorld(t, func(w *world) {
			w.connect("ada")
			w.providerDown()
			w.must(w.a.Delete(w.Context(), "ada", "acme"))
			w.must(w.a.Put(w.Context(), "ada", "acme", Grant{oauth.Token(w.idp.Issue(account)), oauth.Identity{Subject: account}}))
			w.idp.Intercept(nil)
			time.Sleep(10 * time.Minute)
			if n := w.idp.Revocations(); n != wantRevocations {
				w.Errorf("after a consent by %s there were %d revocations", account, n)
			}
		})
	}
}

// disconnectMany makes and removes connections to a provider, 50 at a time.
func (w *world) disconnectMany(v *Vault, providerName string, n int) {
	var users sync.WaitGroup
	for first := range 50 {
		users.Go(func() {
			for i := first; i < n; i += 50 {
				user := fmt.Sprint(providerName, i)
				token := oauth.Token{Refresh: "r"}
				if v.Put(w.Context(), user, providerName, Grant{Token: token}) != nil || v.Delete(w.Context(), user, providerName) != nil {
					w.Error("a disconnection failed")
				}
			}
		})
	}
	users.Wait()
}

func TestAProviderThatHangsHoldsUpNothingAndLosesNothing(t *testing.T) {
	inWorld(t, func(w *world) {
		const connections, workers = 1000, 16
		v := w.process()
		open, goroutines := w.hang("acme2"), runtime.NumGoroutine()
		w.disconnectMany(v, "acme2", connections)
		if more := runtime.NumGoroutine() - goroutines; open.Load() != workers || more > 10*workers {
			w.Errorf("there are %d calls and %d goroutines", open.Load(), more)
		}
		token := w.connect("ada")
		w.must(v.Delete(w.Context(), "ada", "acme"))
		w.wantRevoked(token, true)

		start := time.Now()
		w.must(v.Close(w.Context()))
		left := map[store.Key]bool{}
		for r := range w.store.Scan(w.Context()) {
			left[r.Key] = true
		}
		if time.Since(start) > 20*time.Second || len(left) != connections {
			w.Errorf("the shutdown took %v, and left %d to be revoked", time.Since(start), len(left))
		}
	})
}
