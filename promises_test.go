package coatcheck_test

import (
	"bytes"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/internal/clock"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/seal"
	"github.com/coatcheck/coatcheck/internal/testing/faultstore"
	"github.com/coatcheck/coatcheck/store"
)

// The third promise, and the tokens' share of the others, are in package login.

func TestPromise1LogoutIsFinal(t *testing.T) {
	endings := map[string]func(s *site, b *browser){
		"sign out": func(s *site, b *browser) { s.do(b, s.SignOut) },
		"revoke": func(s *site, b *browser) {
			wantError(s.t, s.Revoke(s.t.Context(), "ann", s.info(b).ID), nil)
		},
		"revoke all":         func(s *site, _ *browser) { wantError(s.t, s.RevokeAll(s.t.Context(), "ann"), nil) },
		"revoke others":      func(s *site, _ *browser) { s.do(s.signedIn("ann"), s.RevokeOthers) },
		"sign in as another": func(s *site, b *browser) { s.do(b, s.signIn("bob")) },
	}
	for name, end := range endings {
		t.Run(name, func(t *testing.T) {
			forEachKind(t, func(t *testing.T, s *site) {
				b := s.signedIn("ann")
				stolen := b.Copy()
				late := []action{
					s.add, s.Renew, s.Reload, s.RevokeOthers,
					func(ctx context.Context) error { return s.AddFlash(ctx, "hello") },
					func(ctx context.Context) error { return s.SetLifetime(ctx, coatcheck.Lifetime{}) },
				}
				var slow []func(action) reply
				for range late {
					slow = append(slow, s.slow(b.Copy()))
				}
				// This one is due to extend the session, and to issue its cookies again.
				time.Sleep(90 * time.Minute)
				extended := b.Copy()
				finishReader := s.slow(extended)

				end(s.replica(), b)

				for i, do := range late {
					got := slow[i](do)
					wantError(t, got.err, coatcheck.ErrEnded)
					wantEqual(t, "a late request sets a cookie", got.setsCookie(), false)
				}
				finishReader(nothing)
				for range 8 * 24 {
					s.wantUser(stolen.Copy(), "")
					s.wantUser(extended.Copy(), "")
					time.Sleep(time.Hour)
				}
			})
		})
	}

	t.Run("an extension that is on its way to the store", func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			s := newSite(t, coatcheck.Config{})
			b := s.signedIn("ann")
			stolen := b.Copy()
			time.Sleep(2 * time.Minute)
			s.store.Set(faultstore.Next(1, faultstore.Put, delay(time.Second)))
			s.wantUser(stolen, "ann")
			other := s.replica()
			other.do(b, other.SignOut)
			time.Sleep(2 * time.Second)
			s.wantUser(stolen, "")
		})
	})
}

func delay(d time.Duration) faultstore.Fault {
	return func(_ context.Context, _ faultstore.Op, _ store.Key, call func() error) error {
		time.Sleep(d)
		return call()
	}
}

func TestPromise2NoUpdateIsLost(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		first := newSite(t, coatcheck.Config{})
		replicas := []*site{first, first.replica(), first.replica()}
		b := first.signedIn("ann")
		var writes atomic.Int64
		first.store.Set(func(ctx context.Context, op faultstore.Op, key store.Key, call func() error) error {
			time.Sleep(time.Millisecond)
			if op == faultstore.Put && writes.Add(1)%7 == 0 {
				return faultstore.LoseReply(ctx, op, key, call)
			}
			return call()
		})

		errs := make([]error, 300)
		inParallel(len(errs), func(i int) {
			s := replicas[i%len(replicas)]
			errs[i] = s.try(b, s.edit(func(c *cart) { c.Items = append(c.Items, fmt.Sprint(i)) })).err
		})

		_, got := first.look(b)
		times := map[string]int{}
		for _, item := range got.Items {
			times[item]++
		}
		for i, err := range errs {
			switch n := times[fmt.Sprint(i)]; {
			case err == nil && n != 1, n > 1:
				t.Errorf("update %d returned %v and counts %d times", i, err, n)
			case err != nil && !errors.Is(err, coatcheck.ErrUnavailable):
				t.Errorf("update %d: %v", i, err)
			}
		}
		if len(times) < 250 {
			t.Errorf("only %d of %d updates went through", len(times), len(errs))
		}
	})
}

func TestPromise4AnOutageIsNotALogout(t *testing.T) {
	for name, fault := range map[string]faultstore.Fault{"down": faultstore.Down, "hung": faultstore.Hang} {
		t.Run(name, func(t *testing.T) {
			forEachKind(t, func(t *testing.T, s *site) {
				b := s.signedIn("ann")
				s.do(b, s.add)
				before := s.records()
				midway := []func(action) reply{s.slow(b), s.slow(b), s.slow(b)}
				s.store.Set(fault)

				for _, request := range []func() reply{
					func() reply { return s.try(b, nothing) },
					func() reply { return midway[0](s.add) },
					func() reply { return midway[1](s.SignOut) },
					func() reply { return midway[2](s.Renew) },
				} {
					start := time.Now()
					got := request()
					wantEqual(t, "status", got.Code, http.StatusServiceUnavailable)
					wantEqual(t, "Retry-After", got.Header().Get("Retry-After"), "1")
					wantEqual(t, "a cookie is set", got.setsCookie(), false)
					wantEqual(t, "answered within 2 s", time.Since(start) < 2*time.Second, true)
				}

				s.store.Set(nil)
				wantEqual(t, "the store is unchanged", reflect.DeepEqual(s.records(), before), true)
				s.wantUser(b, "ann")
				s.wantCount(b, 1)
			})
		})
	}

	t.Run("a cancelled read", func(t *testing.T) {
		s := newSite(t, coatcheck.Config{})
		b := s.signedIn("ann")
		ctx, cancel := context.WithCancel(t.Context())
		s.store.Set(func(ctx context.Context, op faultstore.Op, key store.Key, call func() error) error {
			cancel()
			return faultstore.Hang(ctx, op, key, call)
		})
		got := s.send(b, b.Request(ctx, http.MethodGet, "/"), nothing)
		wantEqual(t, "status", got.Code, http.StatusServiceUnavailable)
		s.store.Set(nil)
		s.wantUser(b, "ann")
	})
}

func TestPromise5ACopyOfTheStoreSignsNobodyIn(t *testing.T) {
	forEachKind(t, func(t *testing.T, s *site) {
		const user, value = "ann@example.com", "a value that only ann may see"
		b, gone := s.signedIn(user), s.signedIn(user)
		s.do(b, s.note(value))
		s.do(b, s.Renew)
		s.do(gone, s.SignOut)
		s.do(b, s.RevokeOthers)
		s.do(b, func(ctx context.Context) error {
			_, err := s.Attempt(ctx, user, func() (bool, error) { return false, nil })
			return err
		})

		secrets := []string{user, value, "192.0.2.1"}
		for _, cookie := range b.Cookies() {
			for part := range strings.SplitSeq(cookie, ".") {
				if raw, _ := base64.RawURLEncoding.DecodeString(part); len(raw) >= 32 {
					secrets = append(secrets, part, string(raw))
				}
			}
		}
		for _, r := range s.records() {
			dump := append([]byte(r.Key.Group+r.Key.Name), r.Data...)
			for _, secret := range secrets {
				if bytes.Contains(dump, []byte(secret)) {
					t.Errorf("record %v holds %q", r.Key, secret)
				}
			}
		}
	})

	// The record holds only a hash of the cookie, so even its plaintext is of no use.
	t.Run("not even with the keys", func(t *testing.T) {
		s := newSite(t, coatcheck.Config{})
		cookie := s.signedIn("ann").Cookies()[sessionCookie]
		secret := strings.Split(cookie, ".")[4]
		raw := must(base64.RawURLEncoding.DecodeString(secret))(t)
		r := must(s.table().Get(t.Context(), s.records()[0].Key))(t)
		wantEqual(t, "the record opens", bytes.Contains(r.Body, []byte("ann")), true)
		wantEqual(t, "it holds the secret", bytes.Contains(r.Body, raw) || bytes.Contains(r.Body, []byte(secret)), false)
	})
}

func (s *site) table() *record.Table {
	return record.NewTable(s.store, (*seal.Ring)(s.config.Keys), "", clock.Clock{}, nil)
}

func TestPromise6AWrongKeyDestroysNothing(t *testing.T) {
	forEachKind(t, func(t *testing.T, s *site) {
		b := s.signedIn("ann")
		s.do(b, s.add)
		records, cookies := s.records(), b.Cookies()

		wrong := s.withKeys(keyB)
		got := wrong.try(b, func(ctx context.Context) error {
			wantEqual(t, "the user under a wrong key", wrong.User(ctx), "")
			return nil
		})
		if !s.config.InCookie {
			wantEqual(t, "status", got.Code, http.StatusServiceUnavailable)
		}
		wantEqual(t, "the store is unchanged", reflect.DeepEqual(s.records(), records), true)
		after := b.Cookies()
		delete(after, sessionCookie+"-ended") // which stands for no session
		wantEqual(t, "the cookies are unchanged", maps.Equal(after, cookies), true)
		s.wantCount(b, 1)
	})
}

func TestPromise6AKeyIsRetiredWithoutSigningAnyoneOut(t *testing.T) {
	forEachKind(t, func(t *testing.T, s *site) {
		busy, idle := s.signedIn("ann"), s.signedIn("bob")
		steps := []*site{s, s.withKeys(keyA + "," + keyB), s.withKeys(keyB + "," + keyA), s.withKeys(keyB)}
		count := 0
		for pair := range 3 {
			if pair == 2 {
				wantError(t, steps[2].table().Reseal(t.Context(), func(err error) { wantError(t, err, nil) }), nil)
			}
			for _, replica := range slices.Repeat(steps[pair:pair+2], 2) {
				replica.do(busy, replica.add)
				count++
			}
		}
		last := steps[3]
		last.wantUser(busy, "ann")
		last.wantCount(busy, count)
		if !s.config.InCookie { // a sealed cookie needs its key for as long as it lives
			last.wantUser(idle, "bob")
		}
	})
}
