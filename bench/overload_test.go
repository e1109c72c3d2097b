package bench

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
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

var (
	overloadChart = flag.String("overload-chart", "", "draw BenchmarkOverloadGateway into this SVG file")
	overloadTime  = flag.Duration("overload-time", 4*time.Second, "how long each load is measured, once it has settled")
)

// settling is the start of each load, which is not measured.
const settling = 4 * time.Second

// An openLoop is what became of a load. Its rates are per second.
type openLoop struct {
	offered, served float64
	refusal         time.Duration // the median time to a failure
}

// offer starts perSecond calls a second, whatever becomes of the earlier ones.
// It counts those that start, and those that end, while it measures.
func offer(perSecond float64, call func(ctx context.Context, i int) bool) openLoop {
	var (
		mu              sync.Mutex
		offered, served float64
		refusals        []time.Duration
		calls           sync.WaitGroup
	)
	start := time.Now()
	from, until := start.Add(settling), start.Add(settling+*overloadTime)
	measured := func() bool { return time.Now().After(from) && time.Now().Before(until) }
	// A user gives up after 5 s, and closes the connection.
	const patience = 5 * time.Second
	for i := 0; time.Now().Before(until); i++ {
		due := start.Add(time.Duration(float64(i) / perSecond * float64(time.Second)))
		time.Sleep(time.Until(due))
		if measured() {
			offered++
		}
		calls.Go(func() {
			ctx, cancel := context.WithTimeout(context.Background(), patience)
			defer cancel()
			ok := call(ctx, i)
			mu.Lock()
			defer mu.Unlock()
			switch {
			case !measured():
			case ok:
				served++
			default:
				refusals = append(refusals, time.Since(due))
			}
		})
	}
	calls.Wait()
	result := openLoop{offered: offered / overloadTime.Seconds(), served: served / overloadTime.Seconds()}
	if len(refusals) > 0 {
		slices.Sort(refusals)
		result.refusal = refusals[len(refusals)/2].Round(time.Millisecond)
	}
	return result
}

// saturate returns the calls a second that a number of callers get, each waiting for its last.
func saturate(callers int, call func(ctx context.Context, i int) bool) float64 {
	const warmUp, span = 2 * time.Second, 2 * time.Second
	var served, next atomic.Int64
	var wg sync.WaitGroup
	start := time.Now()
	for range callers {
		wg.Go(func() {
			for time.Since(start) < warmUp+span {
				ok := call(context.Background(), int(next.Add(1)))
				if at := time.Since(start); ok && at > warmUp && at < warmUp+span {
					served.Add(1)
				}
			}
		})
	}
	wg.Wait()
	return float64(served.Load()) / span.Seconds()
}

// BenchmarkOverloadStores offers each store 2 and 10 times what it serves with no limiter.
func BenchmarkOverloadStores(b *testing.B) {
	for _, c := range []struct {
		name      string
		start     func(testing.TB) *testserver.Server
		roundTrip time.Duration
		pool      string
		callers   int // enough to saturate it
	}{
		{"Postgres", testserver.Postgres, 50 * time.Millisecond, "", 40},
		{"Redis", func(t testing.TB) *testserver.Server { return testserver.Redis(t) }, 400 * time.Millisecond, "?pool_size=4", 512},
		{"DynamoDB", testserver.Dynalite, 50 * time.Millisecond, "", 128},
	} {
		b.Run(c.name, func(b *testing.B) {
			server := c.start(b)
			server.Setenv(b)
			check(storeopen.Init(b.Context(), server.URL))
			proxy := server.Proxy()
			s := must(storeopen.Open(b.Context(), proxy.URL+c.pool))
			defer s.Close()
			proxy.Delay(c.roundTrip)
			table := record.NewTable(s, nil, "", clock.Clock{}, nil)
			capacity := saturate(c.callers, func(ctx context.Context, i int) bool {
				_, err := s.Get(ctx, numbered(i))
				return errors.Is(err, store.ErrNotFound)
			})
			overload(fmt.Sprintf("reads of %s at %v", c.name, c.roundTrip), capacity, func(ctx context.Context, i int) bool {
				_, err := table.Get(ctx, numbered(i))
				return err == nil
			})
		})
	}
	// Large records keep SQLite's capacity within what can be offered.
	b.Run("SQLite", func(b *testing.B) {
		s := must(storeopen.Open(b.Context(), "sqlite:"+filepath.Join(b.TempDir(), "db")))
		defer s.Close()
		table, body := record.NewTable(s, nil, "", clock.Clock{}, nil), make([]byte, 64<<10)
		var next atomic.Int64
		capacity := saturate(64, func(ctx context.Context, _ int) bool {
			r := store.Record{Key: numbered(int(next.Add(1))), Data: body, Version: store.NewVersion(), Expires: time.Now().Add(time.Hour)}
			return s.Put(ctx, r, store.NoVersion) == nil && s.Delete(ctx, r.Key, r.Version) == nil
		})
		overload("64 KB records, written and deleted, in SQLite", capacity, func(ctx context.Context, _ int) bool {
			key := numbered(int(next.Add(1)))
			_, err := table.UpdateFrom(ctx, record.Record{Key: key}, func(r *record.Record) error {
				r.Body, r.Expires = body, time.Now().Add(time.Hour)
				return nil
			})
			return err == nil && table.Remove(record.Urgent(ctx), key) == nil
		})
	})
}

func numbered(i int) store.Key { return store.Key{Group: strconv.Itoa(i), Name: "n"} }

func overload(what string, capacity float64, call func(context.Context, int) bool) {
	for _, times := range []float64{2, 10} {
		got := offer(times*capacity, call)
		state("%s, capacity %.0f/s: offered %.0f/s, served %.0f/s (%.0f%%), refused in %v",
			what, capacity, got.offered, got.served, 100*got.served/capacity, got.refusal)
	}
}

// BenchmarkOverloadGateway offers both gateways from half to ten times what one slow Redis can serve.
func BenchmarkOverloadGateway(b *testing.B) {
	const (
		roundTrip = 50 * time.Millisecond
		eachKey   = 5 * time.Millisecond
		capacity  = float64(time.Second / eachKey)
	)
	s, slow := newSite(b, time.Hour), newSlowRedis(b, testserver.Redis(b).Addr)
	proxy := testserver.NewProxy(b, slow.addr)
	url := "redis://" + proxy.Addr
	curves := []curve{{name: "coatcheck", colour: "#17795e"}, {name: "oauth2-proxy", colour: "#7b8594"}}
	for i, start := range []func() gateway{
		func() gateway { return s.coatcheck(url, "--rolling=false") },
		func() gateway {
			return s.oauth2Proxy("--session-store-type=redis", "--redis-connection-url="+url+"?pool_size=64")
		},
	} {
		proxy.Delay(0)
		slow.eachKey.Store(0)
		g := start()
		visitors := s.crowd(g, users)
		proxy.Delay(roundTrip)
		slow.eachKey.Store(int64(eachKey))
		client := &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 1 << 15}}
		for _, times := range []float64{0.5, 1, 2, 5, 10} {
			got := offer(times*capacity, func(ctx context.Context, n int) bool {
				return admits(ctx, client, g.at(g.checkPath), visitors[n%len(visitors)])
			})
			curves[i].points = append(curves[i].points, got)
			state("%s on Redis at %v, %g×: offered %.0f/s, served %.0f/s, refused in %v", curves[i].name, roundTrip, times, got.offered, got.served, got.refusal)
		}
		client.CloseIdleConnections()
		g.Kill()
	}
	if *overloadChart != "" {
		check(os.WriteFile(*overloadChart, drawOverload(curves, capacity), 0o644))
	}
}

func admits(ctx context.Context, client *http.Client, address string, v visitor) bool {
	r := must(http.NewRequestWithContext(ctx, http.MethodGet, address, nil))
	r.Header.Set("Cookie", v.cookie)
	resp, err := client.Do(r)
	if err != nil {
		return false
	}
	defer resp.Body.Close()
	_, err = io.Copy(io.Discard, resp.Body)
	return err == nil && resp.StatusCode < 300
}
