package coatcheck_test

import (
	"context"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/testing/faultstore"
	"github.com/coatcheck/coatcheck/store"
)

// lifespan visits path at the given interval, and returns when the session was first gone.
func (s *site) lifespan(b *browser, path string, every time.Duration) time.Duration {
	start := time.Now()
	for alive := true; alive; {
		time.Sleep(every)
		alive = false
		s.visit(b, path, func(ctx context.Context) error { _, alive = s.Current(ctx); return nil })
	}
	return time.Since(start)
}

func TestLifespans(t *testing.T) {
	const day = 24 * time.Hour
	for _, c := range []struct {
		name        string
		rolling     coatcheck.Rolling
		lifetime    coatcheck.Lifetime
		path        string
		every, want time.Duration
	}{
		{name: "idle", path: "/", every: 2 * time.Hour, want: 2 * time.Hour},
		{name: "no traffic moves the limit", path: "/", every: 30 * time.Minute, want: 7 * day},
		{name: "polling a passive route", path: "/poll", every: time.Minute, want: 2 * time.Hour},
		{name: "rolling off", rolling: coatcheck.Rolling{Off: true}, path: "/", every: time.Minute, want: 2 * time.Hour},
		{name: "remember me", lifetime: coatcheck.Lifetime{Idle: 10 * day, Max: 30 * day}, path: "/", every: 3 * day, want: 30 * day},
		{name: "a window shorter than the throttle", lifetime: coatcheck.Lifetime{Idle: 20 * time.Second, Max: 10 * time.Minute}, path: "/", every: 4 * time.Second, want: 10 * time.Minute},
	} {
		for _, k := range kinds {
			t.Run(c.name+"/"+k.name, func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					k.config.Rolling = c.rolling
					k.config.Route = func(r *http.Request) coatcheck.Route { return coatcheck.Route{Passive: r.URL.Path == "/poll"} }
					s := newSite(t, k.config, k.options...)
					b := newBrowser()
					s.do(b, func(ctx context.Context) error { return s.SignInFor(ctx, "ann", c.lifetime) })
					wantEqual(t, "lifespan", s.lifespan(b.Copy(), c.path, c.every), c.want)
				})
			})
		}
	}
}

func TestActivityIsWrittenOnceAMinute(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSite(t, coatcheck.Config{})
		b := s.signedIn("ann")
		_, writes := s.cost(func() {
			for range 600 {
				time.Sleep(time.Second)
				wantEqual(t, "a cookie is set", s.do(b, nothing).setsCookie(), false)
			}
		})
		wantEqual(t, "writes in ten minutes", writes, 10)

		time.Sleep(time.Minute)
		inParallel(50, func(int) { s.try(b, nothing) })
		wantEqual(t, "renewals after 50 parallel requests", len(s.events.of(event.SessionRenewed)), 11)
	})
}

func TestAnExtensionNeitherFailsNorDelaysItsRequest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSite(t, coatcheck.Config{})
		b := s.signedIn("ann")
		time.Sleep(time.Hour)
		s.store.Set(faultstore.Next(1, faultstore.Put, faultstore.Hang))
		start := time.Now()
		s.wantUser(b, "ann")
		wantEqual(t, "time taken", time.Since(start), 50*time.Millisecond)
		time.Sleep(2 * time.Second)
	})
}

func TestASlowExtensionOverwritesNoData(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSite(t, coatcheck.Config{})
		other, b := s.replica(), s.signedIn("ann")
		time.Sleep(time.Hour)
		s.store.Set(faultstore.Next(1, faultstore.Put, delay(time.Second)))
		s.wantUser(b, "ann")
		other.do(b, other.add)
		time.Sleep(2 * time.Second)
		s.wantCount(b, 1)
	})
}

func TestTheSealedExpiryDecides(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSite(t, coatcheck.Config{})
		b := s.signedIn("ann")
		finish := s.slow(b)
		s.tamper(func(r *store.Record) { r.Expires = r.Expires.AddDate(1, 0, 0) })
		time.Sleep(2 * time.Hour)
		wantError(t, finish(s.add).err, coatcheck.ErrEnded)
		for range 3 {
			s.wantUser(b, "")
		}
		wantEqual(t, "expiry events", len(s.events.of(event.SessionExpired)), 1)
		wantEqual(t, "an expired cookie counts as forged", len(s.events.of(event.InvalidCredentials)), 0)
	})
}

func TestAGuestWhoseCookieNeverReturnsIsGoneInTwoHours(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSite(t, coatcheck.Config{Lifetime: coatcheck.Lifetime{Idle: 24 * time.Hour}}, keepCount())
		returning := newBrowser()
		s.do(returning, s.add)
		s.do(newBrowser(), func(ctx context.Context) error {
			wantError(t, s.add(ctx), nil)
			return s.add(ctx)
		})
		time.Sleep(119 * time.Minute)
		s.wantCount(returning, 1)
		time.Sleep(time.Minute)
		wantEqual(t, "records", len(s.records()), 1)
		time.Sleep(3 * time.Hour)
		s.wantCount(returning, 1)
	})
}

func TestSetLifetimeCountsFromSignIn(t *testing.T) {
	forEachKind(t, func(t *testing.T, s *site) {
		b := s.signedIn("ann")
		time.Sleep(time.Hour)
		s.do(b, func(ctx context.Context) error { return s.SetLifetime(ctx, coatcheck.Lifetime{Max: 5 * time.Hour}) })
		wantEqual(t, "time left", s.lifespan(b.Copy(), "/", 10*time.Minute), 4*time.Hour)
	})
}
