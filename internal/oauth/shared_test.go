package oauth_test

import (
	"context"
	"errors"
	"io"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/provider/providertest"
)

// count has answer serve path, and counts the requests for it.
func (f *fixture) count(path string, answer func(http.ResponseWriter, *http.Request, http.Handler)) *atomic.Int32 {
	calls := new(atomic.Int32)
	f.server.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.URL.Path != path {
			next.ServeHTTP(w, r)
			return
		}
		calls.Add(1)
		answer(w, r, next)
	})
	return calls
}

func passOn(w http.ResponseWriter, r *http.Request, next http.Handler) { next.ServeHTTP(w, r) }

// otherKey returns a server with another key, and a logout token for f that it signed.
func (f *fixture) otherKey() (*providertest.Server, string) {
	other := providertest.New(providertest.Options{InMemory: true})
	f.Cleanup(other.Close)
	return other, other.LogoutToken("alice", "", func(claims map[string]any) { claims["iss"] = f.server.URL })
}

// flood verifies token n times, a gap apart, and counts the failures by reason.
func (f *fixture) flood(token string, n int, gap time.Duration) map[string]int {
	var mu sync.Mutex
	var wg sync.WaitGroup
	reasons := map[string]int{}
	for range n {
		wg.Go(func() {
			_, err := f.p.VerifyLogoutToken(f.Context(), token)
			if failure, ok := errors.AsType[*oauth.Error](err); ok {
				mu.Lock()
				defer mu.Unlock()
				reasons[failure.Reason]++
			}
		})
		time.Sleep(gap)
	}
	wg.Wait()
	return reasons
}

func TestForgeriesShareFetchesOfTheKeys(t *testing.T) {
	run(t, "500 in five seconds", func(f *fixture) {
		_, forged := f.otherKey()
		fetches := f.count("/jwks", passOn)
		if got := f.flood(forged, 500, 10*time.Millisecond); got["invalid_token"] != 500 || fetches.Load() != 3 {
			f.Errorf("got %v, with %d fetches", got, fetches.Load())
		}
	})
	run(t, "the waiters are bounded, and a known key does not wait", func(f *fixture) {
		_, forged := f.otherKey()
		f.flood(forged, 1, 0)
		outcome := make(chan map[string]int)
		go func() { outcome <- f.flood(forged, 600, 0) }()
		synctest.Wait()
		began := time.Now()
		_, err := f.p.VerifyLogoutToken(f.Context(), f.server.LogoutToken("alice", "", nil))
		f.want(err, "ok")
		waited := time.Since(began)
		if got := <-outcome; got["rate_limit"] != 600-512 || waited != 0 {
			f.Errorf("got %v, and a good token waited %v", got, waited)
		}
	})
	for name, delay := range map[string]time.Duration{"after a fetch": 0, "during a fetch": time.Second} {
		run(t, "a rotation "+name, func(f *fixture) {
			_, forged := f.otherKey()
			rotated, genuine := f.otherKey()
			f.count("/jwks", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
				time.Sleep(delay)
				next.ServeHTTP(w, r)
			})
			go f.flood(forged, 1, 0)
			synctest.Wait()
			fetches := f.count("/jwks", func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
				out, _ := http.NewRequestWithContext(r.Context(), http.MethodGet, rotated.URL+"/jwks", nil)
				if resp, err := rotated.Client().Do(out); err == nil {
					defer resp.Body.Close()
					_, _ = io.Copy(w, resp.Body)
				}
			})
			hurried, cancel := context.WithTimeout(f.Context(), time.Millisecond)
			defer cancel()
			_, err := f.p.VerifyLogoutToken(hurried, genuine)
			f.want(err, "later network")
			_, err = f.p.VerifyLogoutToken(f.Context(), genuine)
			f.want(err, "ok")
			if fetches.Load() != 1 {
				f.Errorf("%d fetches", fetches.Load())
			}
		})
	}
}

func TestFailingDiscoveryIsSharedAndIsAnOutage(t *testing.T) {
	for name, status := range map[string]int{"forbidden": 403, "not found": 404, "a maintenance page": 200} {
		run(t, name, func(f *fixture) {
			token := f.server.Issue("alice")
			fetches := f.count(metadataPath, func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
				http.Error(w, "<html>Back soon", status)
			})
			if got := f.flood("any", 500, 10*time.Millisecond); got["bad_reply"] != 500 || fetches.Load() != 3 {
				f.Errorf("got %v, with %d fetches", got, fetches.Load())
			}
			_, err := f.p.Refresh(f.Context(), token.Refresh)
			f.want(err, "later bad_reply")
			f.server.Intercept(nil)
			time.Sleep(2 * time.Second)
			_, err = f.p.Refresh(f.Context(), token.Refresh)
			f.want(err, "ok")
		})
	}
	run(t, "it hangs", func(f *fixture) {
		fetches := f.count(metadataPath, func(_ http.ResponseWriter, r *http.Request, _ http.Handler) { <-r.Context().Done() })
		if got := f.flood("any", 600, 10*time.Millisecond); got["network"] != 512 || got["rate_limit"] != 88 || fetches.Load() != 1 {
			f.Errorf("got %v, with %d fetches", got, fetches.Load())
		}
	})
}
