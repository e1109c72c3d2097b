package coatcheck_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/internal/testing/faultstore"
)

func (s *site) guess(key string, right bool) action {
	return func(ctx context.Context) error {
		_, err := s.Attempt(ctx, key, func() (bool, error) { return right, nil })
		return err
	}
}

func TestOnlyFiveOfAHundredParallelGuessesAreChecked(t *testing.T) {
	first := newSite(t, coatcheck.Config{})
	replicas := []*site{first, first.replica()}
	colleague := first.signedIn("ann")
	var checked, refused atomic.Int64
	inParallel(100, func(i int) {
		s := replicas[i%2]
		got := s.try(newBrowser(), func(ctx context.Context) error {
			_, err := s.Attempt(ctx, "", func() (bool, error) { checked.Add(1); return false, nil })
			return err
		})
		if got.Code == http.StatusTooManyRequests && got.Header().Get("Retry-After") != "" {
			refused.Add(1)
		}
	})
	wantEqual(t, "checked and refused", [2]int64{checked.Load(), refused.Load()}, [2]int64{5, 95})
	first.wantUser(colleague, "ann")
}

func TestOnlyFailuresCountAndOnlyForAnHour(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, b := newSite(t, coatcheck.Config{}), newBrowser()
		broken := fmt.Errorf("%w: the user database is down", coatcheck.ErrUnavailable)
		for range 5 {
			s.do(b, s.guess("ann", true))
			_, err := s.Attempt(t.Context(), "ann", func() (bool, error) { return false, broken })
			wantError(t, err, broken)
			s.do(b, s.guess("ann", false))
			time.Sleep(time.Minute)
		}
		got := s.try(b, s.guess("ann", true))
		wantError(t, got.err, coatcheck.ErrTooManyAttempts)
		wantEqual(t, "Retry-After", got.Header().Get("Retry-After"), "3300")
		s.do(b, s.guess("bob", false))
		time.Sleep(3300 * time.Second)
		s.do(b, s.guess("ann", true))
	})
}

// bcrypt and SQL drivers report a wrong password or an unknown name as an error.
func TestACheckThatReturnsAnErrorUsesUpAnAttempt(t *testing.T) {
	mismatch := errors.New("the hash is not that of the password")
	for _, claimed := range []bool{false, true} {
		s := newSite(t, coatcheck.Config{})
		for range 5 {
			ok, err := s.Attempt(t.Context(), "ann", func() (bool, error) { return claimed, mismatch })
			wantError(t, err, mismatch)
			wantEqual(t, "accepted", ok, false)
		}
		wantError(t, s.try(newBrowser(), s.guess("ann", true)).err, coatcheck.ErrTooManyAttempts)
	}
}

func TestNoPasswordIsCheckedWhileTheStoreIsDown(t *testing.T) {
	s := newSite(t, coatcheck.Config{})
	s.store.Set(faultstore.Down)
	ok, err := s.Attempt(t.Context(), "ann", func() (bool, error) { return true, nil })
	wantError(t, err, coatcheck.ErrUnavailable)
	wantEqual(t, "accepted", ok, false)
}

func TestAttemptsAreCountedByTheClientsNetwork(t *testing.T) {
	for _, c := range []struct {
		name            string
		peer, forwarded string // with %d for the attempt
		shared          bool
	}{
		{"one IPv6 /64", "[2001:db8::%d]:1", "", true},
		{"several /64s", "[2001:db8:%d::1]:1", "", false},
		{"a client that writes the header", "198.51.100.1:%d", "203.0.113.%d", true},
		{"clients behind a trusted proxy", "10.0.0.1:%d", "203.0.113.%d", false},
		{"private clients behind one", "10.0.0.1:%d", "192.168.0.%d", false},
		{"clients in its own network", "10.0.0.1:%d", "10.1.0.%d", false},
		{"a client that writes the header behind one", "10.0.0.1:%d", "203.0.113.%d, 198.51.100.1", true},
	} {
		t.Run(c.name, func(t *testing.T) {
			s := newSite(t, coatcheck.Config{TrustedProxies: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}})
			var last reply
			for i := 1; i <= 6; i++ {
				r := newBrowser().Request(t.Context(), http.MethodGet, "/")
				r.RemoteAddr = fmt.Sprintf(c.peer, i)
				if c.forwarded != "" {
					r.Header.Set("X-Forwarded-For", fmt.Sprintf(c.forwarded, i))
				}
				last = s.send(newBrowser(), r, s.guess("", false))
			}
			wantEqual(t, "the sixth is refused", last.Code == http.StatusTooManyRequests, c.shared)
		})
	}
}

func TestAttemptsByAddressFailBehindAProxyThatIsNotTrusted(t *testing.T) {
	inner := []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}
	for _, c := range []struct {
		name                string
		trusted             []netip.Prefix
		peer, header, value string
	}{
		{"none is trusted", nil, "127.0.0.1:1", "X-Forwarded-For", "203.0.113.1"},
		{"a CDN", nil, "198.51.100.1:1", "X-Forwarded-For", "203.0.113.1"},
		{"Forwarded", nil, "10.0.0.1:1", "Forwarded", "for=203.0.113.1"},
		{"X-Real-IP", nil, "10.0.0.1:1", "X-Real-Ip", "203.0.113.1"},
		{"only the scheme is passed", nil, "10.0.0.1:1", "X-Forwarded-Proto", "https"},
		{"another is trusted", inner, "172.17.0.1:1", "X-Forwarded-For", "203.0.113.1"},
		{"loopback over IPv6", inner, "[::1]:1", "X-Forwarded-For", "203.0.113.1"},
		{"shared address space", inner, "100.64.0.1:1", "X-Forwarded-For", "203.0.113.1"},
		{"a Unix socket", inner, "@", "X-Forwarded-For", "203.0.113.1"},
		{"the outer of two", inner, "10.0.0.1:1", "X-Forwarded-For", "203.0.113.1, 192.168.0.1"},
		{"a trusted one names no client", inner, "10.0.0.1:1", "X-Real-Ip", "203.0.113.1"},
		{"a trusted one names no address", inner, "10.0.0.1:1", "X-Forwarded-For", "unknown"},
	} {
		t.Run(c.name, func(t *testing.T) {
			s := newSite(t, coatcheck.Config{TrustedProxies: c.trusted})
			send := func(do action) error {
				r := newBrowser().Request(t.Context(), http.MethodGet, "/")
				r.RemoteAddr = c.peer
				r.Header.Set(c.header, c.value)
				return s.send(newBrowser(), r, do).err
			}
			attempt := func(ctx context.Context) error {
				ok, err := s.Attempt(ctx, "", func() (bool, error) { t.Error("the check ran uncounted"); return true, nil })
				wantEqual(t, "accepted", ok, false)
				return err
			}
			for _, do := range []action{attempt, func(ctx context.Context) error { return s.ResetAttempts(ctx, "") }} {
				if err := send(do); err == nil || !strings.Contains(err.Error(), "TrustedProxies") {
					t.Errorf("got %v", err)
				}
			}
			wantError(t, send(s.guess("ann", true)), nil)
		})
	}
}

func TestAForwardingHeaderDoesNotLiftTheLimitOnForgedCookies(t *testing.T) {
	s := newSite(t, coatcheck.Config{})
	status := func(b *browser, client int) int {
		r := b.Request(t.Context(), http.MethodGet, "/")
		r.Header.Set("X-Forwarded-For", fmt.Sprint("203.0.113.", client))
		return s.send(b, r, nothing).Code
	}
	for i, want := range []int{200, 200, 200, 200, 200, 429} {
		b := newBrowser()
		b.Set(sessionCookie, fmt.Sprint("forged", i))
		wantEqual(t, "a forger", status(b, i), want)
	}
	wantEqual(t, "a guest", status(newBrowser(), 9), 200)
	wantEqual(t, "a user", status(s.signedIn("ann"), 9), 200)
}
