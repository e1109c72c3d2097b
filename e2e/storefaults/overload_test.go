package storefaults

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/clock"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/storeurl/storeopen"
	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/store"
)

func tableAt(t *testing.T, url string) *record.Table {
	t.Helper()
	s, err := storeopen.Open(t.Context(), url)
	must(t, err)
	t.Cleanup(func() { s.Close() })
	return record.NewTable(s, nil, "", clock.Clock{}, nil)
}

func postgres(t *testing.T) *testserver.Server {
	t.Helper()
	server := testserver.Postgres(t)
	must(t, storeopen.Init(t.Context(), server.URL))
	return server
}

// offer starts n reads, evenly over d, and counts those that are shed and those that fail otherwise.
func offer(ctx context.Context, table *record.Table, n int, d time.Duration) (shed, failed int64) {
	var sheds, failures atomic.Int64
	var wg sync.WaitGroup
	start := time.Now()
	for i := range n {
		time.Sleep(time.Until(start.Add(d * time.Duration(i) / time.Duration(n))))
		wg.Go(func() {
			_, err := table.Get(ctx, store.Key{Group: strconv.Itoa(i), Name: "n"})
			if errors.Is(err, record.ErrShed) {
				sheds.Add(1)
			} else if err != nil {
				failures.Add(1)
			}
		})
	}
	wg.Wait()
	return sheds.Load(), failures.Load()
}

// despitePauses fails the test if each of three tries does. A pause of the machine
// can time a call out, but the faults that these tests look for show in every try.
func despitePauses(t *testing.T, try func() error) {
	t.Helper()
	for range 3 {
		err := try()
		if err == nil {
			return
		}
		t.Log(err)
	}
	t.Fail()
}

func TestOverloadCostsNoConnection(t *testing.T) {
	for name, c := range map[string]struct {
		start     func(*testing.T) *testserver.Server
		pool      string
		roundTrip time.Duration
		perSecond int
	}{
		"Postgres": {postgres, "&pool_max_conns=4", 50 * time.Millisecond, 800},
		"Redis":    {func(t *testing.T) *testserver.Server { return testserver.Redis(t) }, "?pool_size=4", 400 * time.Millisecond, 1280},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			despitePauses(t, func() error {
				proxy := c.start(t).Proxy()
				table := tableAt(t, proxy.URL+c.pool)
				beforePool := proxy.Accepted() - 1 // Postgres is first asked whether it is a pooler
				proxy.Delay(c.roundTrip)
				shed, failed := offer(t.Context(), table, 6*c.perSecond, 6*time.Second)
				if shed == 0 || failed > 0 || proxy.Accepted() > beforePool+4 {
					return fmt.Errorf("%d were shed and %d failed, over %d connections", shed, failed, proxy.Accepted())
				}
				return nil
			})
		})
	}
}

func TestTheDefaultPoolsServeADistantStore(t *testing.T) {
	for name, c := range map[string]struct {
		start func(*testing.T) *testserver.Server
		burst int
	}{
		"Postgres": {postgres, 200},
		"Redis":    {func(t *testing.T) *testserver.Server { return testserver.Redis(t) }, 1000},
	} {
		t.Run(name, func(t *testing.T) {
			despitePauses(t, func() error {
				proxy := c.start(t).Proxy()
				table := tableAt(t, proxy.URL)
				proxy.Delay(50 * time.Millisecond)
				if shed, failed := offer(t.Context(), table, c.burst, 0); shed+failed > 0 {
					return fmt.Errorf("of %d at once, %d were shed and %d failed", c.burst, shed, failed)
				}
				return nil
			})
		})
	}
}

func TestAPostgresPoolFillsOverASlowLink(t *testing.T) {
	t.Parallel()
	proxy := postgres(t).Proxy()
	table := tableAt(t, proxy.URL+"&pool_max_conns=8")
	proxy.Delay(400 * time.Millisecond)
	// The second round finds the pool full, unless the machine pauses. A pool
	// that loses its new connections fails calls in every round.
	for round := 1; ; round++ {
		before := proxy.Accepted()
		shed, failed := offer(t.Context(), table, 8, 0)
		made := proxy.Accepted() - before
		if shed == 0 && failed == 0 && made == 0 {
			return
		}
		if round == 6 {
			t.Fatalf("round %d: %d shed, %d failed, %d new connections", round, shed, failed, made)
		}
	}
}

func TestAStoreThatRefusesWritesIsNotReady(t *testing.T) {
	wantUnready := func(t *testing.T, url string) {
		t.Helper()
		table := tableAt(t, url)
		_, err := table.Get(t.Context(), store.Key{Group: "g", Name: "n"})
		must(t, err)
		if err := table.Ready(t.Context()); !errors.Is(err, record.ErrUnavailable) {
			t.Errorf("got %v", err)
		}
	}
	t.Run("Redis", func(t *testing.T) {
		server := testserver.Redis(t)
		must(t, tableAt(t, server.URL).Ready(t.Context()))
		must(t, testserver.RedisClient(t, server.Addr).ConfigSet(t.Context(), "maxmemory", "1").Err())
		wantUnready(t, server.URL)
	})
	t.Run("Postgres", func(t *testing.T) {
		server := postgres(t)
		must(t, tableAt(t, server.URL).Ready(t.Context()))
		wantUnready(t, server.URL+"&default_transaction_read_only=on")
	})
}
