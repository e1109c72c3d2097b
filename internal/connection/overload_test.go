package connection

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/testing/faultstore"
	"github.com/coatcheck/coatcheck/secret"
	"github.com/coatcheck/coatcheck/store"
)

func userNumber(i int) string { return fmt.Sprint("user-", i) }

// plainProvider has no discovery and no key set, so each refresh is one call.
func (w *world) plainProvider(name string) *oauth.Provider {
	config := w.idp.Config(name)
	config.Issuer, config.TokenURL, config.RevokeURL = "", w.idp.URL+"/token?"+name, w.idp.URL+"/revoke?"+name
	p, err := oauth.New(oauth.Config(config), oauth.Extras{})
	w.must(err)
	return p
}

// process returns a replica that shares no provider with another.
func (w *world) process() *Vault {
	config := w.config
	config.Providers = []*oauth.Provider{w.plainProvider("acme"), w.plainProvider("acme2")}
	return w.replica(config)
}

// A queue is a provider that serves at a fixed rate, and finishes what it has
// queued though the caller has left. It signs nothing, to keep the tests quick.
type queue struct {
	gap, latency time.Duration

	mu             sync.Mutex
	free           time.Time
	spent          map[string]int
	open, mostOpen int
}

func (q *queue) serve(rw http.ResponseWriter, r *http.Request, _ http.Handler) {
	token := r.PostFormValue("refresh_token")
	q.mu.Lock()
	start := time.Now().Add(max(time.Until(q.free), 0))
	q.free = start.Add(q.gap)
	q.spent[token]++
	q.open++
	q.mostOpen = max(q.mostOpen, q.open)
	q.mu.Unlock()

	time.Sleep(time.Until(start) + q.latency)
	q.mu.Lock()
	q.open--
	q.mu.Unlock()
	fmt.Fprintf(rw, `{"access_token": "new", "refresh_token": "after-%s", "expires_in": 3600}`, token)
}

// expired stores n connections that are due.
func (w *world) expired(n int, providerName string) {
	for i := range n {
		token := oauth.Token{Refresh: secret.String(providerName + userNumber(i))}
		w.must(w.a.Put(w.Context(), userNumber(i), providerName, Grant{Token: token}))
	}
}

func TestPromise7ABurstOfRefreshesLosesNoGrant(t *testing.T) {
	for _, c := range []struct {
		users, rate, replicas int
		latency               time.Duration
	}{
		{5000, 160, 1, 20 * time.Millisecond},
		{5000, 160, 1, time.Second},
		{5000, 160, 4, time.Second},
		{800, 8, 2, 100 * time.Millisecond},
	} {
		t.Run(fmt.Sprintf("%+v", c), func(t *testing.T) {
			inWorld(t, func(w *world) {
				w.expired(c.users, "acme")
				q := &queue{gap: time.Second / time.Duration(c.rate), latency: c.latency, spent: map[string]int{}}
				w.idp.Intercept(q.serve)
				var replicas []*Vault
				for range c.replicas {
					replicas = append(replicas, w.process())
				}

				var waits sync.Map
				var callers sync.WaitGroup
				start := time.Now()
				for i := range c.users {
					time.Sleep(5 * time.Second / time.Duration(c.users))
					callers.Go(func() {
						for time.Since(start) < 3*time.Minute {
							_, err := replicas[i%c.replicas].Token(w.Context(), userNumber(i), "acme")
							if !errors.Is(err, ErrUnavailable) {
								w.must(err)
								return
							}
							waits.Store(record.RetryAfter(err), true)
							time.Sleep(record.RetryAfter(err))
						}
					})
				}
				callers.Wait()

				for token, times := range q.spent {
					if times != 1 {
						w.Fatalf("%s was spent %d times", token, times)
					}
				}
				share := float64(len(q.spent)) / time.Since(start).Seconds() / float64(c.rate)
				w.Logf("%.0f%% of the provider's rate, with at most %d calls at once", 100*share, q.mostOpen)
				if len(q.spent) != c.users || share < 0.8 || q.mostOpen > 256*c.replicas {
					w.Errorf("%d tokens were spent", len(q.spent))
				}
				for wait := time.Second; wait <= 5*time.Second; wait += time.Second {
					if _, ok := waits.Load(wait); !ok {
						w.Errorf("nobody was told to wait %v", wait)
					}
				}
				if w.count(event.Shed) == 0 {
					w.Error("nothing was counted as shed")
				}
			})
		})
	}
}

// hang makes one of the providers from process answer nothing, and counts its open calls.
func (w *world) hang(name string) *atomic.Int64 {
	var open atomic.Int64
	w.idp.Intercept(func(rw http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.URL.RawQuery != name {
			next.ServeHTTP(rw, r)
			return
		}
		open.Add(1)
		defer open.Add(-1)
		<-r.Context().Done()
	})
	return &open
}

func TestAHungProviderGetsFewCallsAndLeasesAndStarvesNoOther(t *testing.T) {
	inWorld(t, func(w *world) {
		const users = 2000
		w.expired(users, "acme2")
		w.connect("ada")
		time.Sleep(time.Hour - time.Second)
		first := w.process()
		config := w.config
		config.Providers = first.Providers()
		sharers := []*Vault{first, w.replica(config)}
		open, puts := w.hang("acme2"), w.store.Calls(faultstore.Put)

		var refused atomic.Int64
		for i := range users {
			go func() {
				if _, err := sharers[i%2].Token(w.Context(), userNumber(i), "acme2"); errors.Is(err, ErrUnavailable) {
					refused.Add(1)
				}
			}()
		}
		time.Sleep(2 * time.Second)
		leases := w.store.Calls(faultstore.Put) - puts
		if open.Load() != 64 || leases != 64 || refused.Load() != users-64 {
			w.Errorf("%d calls, %d leases and %d refusals", open.Load(), leases, refused.Load())
		}
		w.working(first, "ada")
	})
}

func TestFlightsAndTheirWaitersAreBounded(t *testing.T) {
	for name, c := range map[string]struct{ users, waiting int }{"flights": {5000, 1024}, "waiters": {1, 4096}} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(w *world) {
				w.store.Set(faultstore.Hang)
				v := w.process()
				var waiting atomic.Int64
				for i := range 5000 {
					go func() {
						waiting.Add(1)
						defer waiting.Add(-1)
						s := slot{table: v.table, key: store.Key{Group: "g", Name: userNumber(i % c.users)}, provider: v.providers["acme"]}
						_, _ = v.refresher.Fresh(w.Context(), s, s.provider, new(grant.Grant), grant.Need{})
					}()
				}
				synctest.Wait()
				if int(waiting.Load()) > c.waiting || waiting.Load() == 0 {
					w.Errorf("%d callers wait", waiting.Load())
				}
			})
		})
	}
}

func readOnly(_ context.Context, op faultstore.Op, _ store.Key, call func() error) error {
	if op == faultstore.Put || op == faultstore.Delete {
		return faultstore.ErrDown
	}
	return call()
}

func TestNoTakeOverWhileTheHolderCannotWrite(t *testing.T) {
	const users = 40
	for _, outage := range []time.Duration{29500 * time.Millisecond, 32 * time.Second, 50 * time.Second, 6 * time.Minute} {
		t.Run(outage.String(), func(t *testing.T) {
			inWorld(t, func(w *world) {
				for i := range users {
					w.connect(userNumber(i))
				}
				time.Sleep(time.Hour)
				// The holder's writes come back a little after the watcher's.
				holdersWay := faultstore.Wrap(w.store)
				config := w.config
				config.Store = holdersWay
				holder, watcher := w.replica(config), w.process()
				w.idp.Intercept(func(rw http.ResponseWriter, r *http.Request, next http.Handler) {
					time.Sleep(100 * time.Millisecond)
					next.ServeHTTP(rw, r)
				})
				var callers sync.WaitGroup
				end := time.Now().Add(outage + 10*time.Second)
				for i := range users {
					callers.Go(func() {
						_, _ = holder.Token(w.Context(), userNumber(i), "acme")
						for ; time.Now().Before(end); time.Sleep(100 * time.Millisecond) {
							_, _ = watcher.Token(w.Context(), userNumber(i), "acme")
						}
					})
				}
				synctest.Wait()
				w.store.Set(readOnly)
				holdersWay.Set(readOnly)
				time.Sleep(outage)
				w.store.Set(nil)
				time.Sleep(5 * time.Second)
				holdersWay.Set(nil)
				callers.Wait()
				for i := range users {
					w.working(watcher, userNumber(i))
				}
				w.wantRefreshes(users)
			})
		})
	}
}

func TestTheWritesAfterALeaseAreUrgent(t *testing.T) {
	for name, providerFails := range map[string]bool{"an answer": false, "a failure": true} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(w *world) {
				w.connect("ada")
				time.Sleep(time.Hour - time.Second)
				if providerFails {
					w.providerDown()
				}
				var urgent []bool
				w.store.Set(func(ctx context.Context, op faultstore.Op, _ store.Key, call func() error) error {
					if op == faultstore.Put {
						urgent = append(urgent, record.IsUrgent(ctx))
					}
					return call()
				})
				_, _ = w.process().Token(w.Context(), "ada", "acme")
				if fmt.Sprint(urgent) != "[false true]" {
					w.Errorf("the lease and the write after it were urgent: %v", urgent)
				}
			})
		})
	}
}

func TestKeepAliveGoesOnPastAHungProvider(t *testing.T) {
	inWorld(t, func(w *world) {
		w.expired(1000, "acme2") // more than a round can time out on
		for i := range 20 {
			w.connect(userNumber(i))
		}
		time.Sleep(7*day - 30*time.Minute)
		w.connect("late")
		time.Sleep(7*day - 30*time.Minute)
		w.a, w.b = w.process(), w.process()
		w.hang("acme2")

		done := make(chan struct{})
		go func() {
			w.keepAlive(time.Hour, 61*time.Minute)
			close(done)
		}()
		time.Sleep(time.Second)
		w.wantRefreshes(20)
		<-done
		w.wantRefreshes(21)
	})
}
