package redisstore

import (
	"context"
	"errors"
	"net"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/store"
	"github.com/coatcheck/coatcheck/store/storetest"
)

func TestContract(t *testing.T) {
	t.Parallel()
	for name, url := range map[string]func(testing.TB) string{
		"Redis":  func(t testing.TB) string { return testserver.Redis(t).URL + "/3?prefix=a[*]:" },
		"Valkey": func(t testing.TB) string { return testserver.Valkey(t).URL },
		"TLS":    func(t testing.TB) string { return testserver.RedisTLS(t).URL },
		"ACL": func(t testing.TB) string {
			// These are the rules that docs/reference/stores.md gives.
			rules := "--user app on >secret ~coatcheck:* +ping +info +select +get +mget +scan +eval +evalsha +wait +time" +
				" +getrange +set +del +zadd +zrem +zrange +zremrangebyscore +pexpireat"
			return "redis://app:secret@" + testserver.Redis(t, strings.Fields(rules)...).Addr + "/1"
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			storetest.Run(t, open(t, url(t)))
		})
	}
}

func TestCluster(t *testing.T) {
	t.Parallel()
	cluster, ctx := testserver.RedisCluster(t), t.Context()
	s := open(t, cluster.URL)
	storetest.Run(t, s)

	t.Run("NeedsItsParameter", func(t *testing.T) {
		_, err := Open(ctx, cluster.Nodes[0].URL)
		wantError(t, err, "add cluster=true")
	})

	t.Run("WaitFindsThePrimary", func(t *testing.T) {
		waiting := open(t, cluster.URL+"&wait=1&wait_timeout=1ms")
		for i := range 6 {
			r := record("a", time.Hour)
			r.Key.Group += strconv.Itoa(i)
			wantError(t, waiting.Put(ctx, r, store.NoVersion), "0 of 1 replicas")
		}
	})

	t.Run("ResendsNoWrite", func(t *testing.T) {
		proxies := map[string]*testserver.Proxy{}
		for _, node := range cluster.Nodes {
			proxies[node.Addr] = node.Proxy()
		}
		client := redis.NewClusterClient(&redis.ClusterOptions{
			Addrs: []string{cluster.Nodes[0].Addr}, ContextTimeoutEnabled: true, MaxRetries: 3,
			Dialer: func(ctx context.Context, network, addr string) (net.Conn, error) {
				return new(net.Dialer).DialContext(ctx, network, proxies[addr].Addr)
			},
		})
		defer client.Close()
		proxied, err := New(client, Options{})
		must(t, err)
		r := record("resent", time.Hour)
		must(t, proxied.Put(ctx, r, store.NoVersion))
		primary, err := client.MasterForKey(ctx, s.recordKey(r.Key))
		must(t, err)
		proxies[primary.Options().Addr].Set(testserver.LoseReply)
		if err := proxied.Delete(ctx, r.Key, r.Version); err == nil || errors.Is(err, store.ErrConflict) {
			t.Errorf("Delete = %v, want a network error", err)
		}
	})

	t.Run("ScanFailsWhileSlotsMove", func(t *testing.T) {
		target, err := testserver.RedisClient(t, cluster.Nodes[1].Addr).ClusterMyID(ctx).Result()
		must(t, err)
		migrate := sync.OnceFunc(func() {
			must(t, testserver.RedisClient(t, cluster.Nodes[0].Addr).Do(ctx, "cluster", "setslot", 0, "migrating", target).Err())
		})
		for _, err = range s.Scan(ctx) {
			migrate()
		}
		if !errors.Is(err, errResharded) {
			t.Errorf("Scan ended with %v", err)
		}
	})
}

func TestSentinel(t *testing.T) {
	t.Parallel()
	sentinel, ctx := testserver.RedisSentinel(t), t.Context()
	s := open(t, sentinel.URL+"&wait=1&wait_timeout=3s")
	storetest.Run(t, s)

	_, err := Open(ctx, strings.TrimSuffix(sentinel.URL, "?sentinel=main"))
	wantError(t, err, "add sentinel=NAME")

	ended := record("ended", time.Hour)
	must(t, s.Put(ctx, ended, store.NoVersion))
	must(t, s.Delete(ctx, ended.Key, store.NoVersion))
	sentinel.Failover()
	if _, err := s.Get(ctx, ended.Key); !errors.Is(err, store.ErrNotFound) {
		t.Errorf("after the fail-over, Get = %v, want ErrNotFound", err)
	}
	must(t, s.Put(ctx, record("next", time.Hour), store.NoVersion))
}

// WAIT counts from its own connection's last write, and a new connection has none.
func TestResentWritesWaitForReplicas(t *testing.T) {
	t.Parallel()
	primary, ctx := testserver.Redis(t), t.Context()
	link := primary.Proxy()
	host, port, _ := net.SplitHostPort(link.Addr)
	replica := testserver.Redis(t, "--replicaof", host, port)
	r := record("a", time.Hour)
	must(t, open(t, primary.URL+"?wait=1&wait_timeout=4s").Put(ctx, r, store.NoVersion))

	link.Set(testserver.Hang)
	url, next := primary.URL+"?wait=1&wait_timeout=20ms", record("a", time.Hour)
	for range 2 {
		wantError(t, open(t, url).Put(ctx, next, r.Version), "0 of 1 replicas")
	}
	for range 2 {
		wantError(t, open(t, url).Delete(ctx, r.Key, store.NoVersion), "0 of 1 replicas")
	}

	_, err := Open(ctx, replica.URL)
	wantError(t, err, "is a replica")
}

func TestSurvivesRestartAndFlushedScripts(t *testing.T) {
	t.Parallel()
	server, ctx := testserver.Redis(t, "--appendonly", "yes", "--appendfsync", "always"), t.Context()
	s, r := open(t, server.URL), record("a", time.Hour)
	must(t, s.Put(ctx, r, store.NoVersion))
	must(t, s.client.ScriptFlush(ctx).Err())
	must(t, s.Put(ctx, record("b", time.Hour), store.NoVersion))

	server.Kill()
	server.Start()
	must(t, s.Delete(ctx, r.Key, r.Version))
}

func TestFullRedisStillLogsOut(t *testing.T) {
	t.Parallel()
	s, r, ctx := open(t, testserver.Redis(t).URL), record("a", time.Hour), t.Context()
	must(t, s.Put(ctx, r, store.NoVersion))
	must(t, s.client.ConfigSet(ctx, "maxmemory", "1").Err())
	wantError(t, s.Put(ctx, record("b", time.Hour), store.NoVersion), "OOM")
	must(t, s.Delete(ctx, r.Key, store.NoVersion))
	must(t, s.Delete(ctx, r.Key, store.NoVersion))
	if keys := s.client.Keys(ctx, "*").Val(); len(keys) != 0 {
		t.Errorf("Redis still has %q", keys)
	}
}

func TestIndexFollowsItsRecords(t *testing.T) {
	t.Parallel()
	s, ctx := open(t, testserver.Redis(t).URL), t.Context()
	wantIndex := func(names string, life time.Duration) {
		t.Helper()
		got := strings.Join(s.client.ZRange(ctx, "coatcheck:{g}", 0, -1).Val(), " ")
		if ttl := s.client.PTTL(ctx, "coatcheck:{g}").Val(); got != names || ttl > life+time.Second || ttl < life-time.Minute {
			t.Errorf("the index has %q for %v, want %q for %v", got, ttl, names, life)
		}
	}
	day := record("day", 24*time.Hour)
	must(t, s.Put(ctx, day, store.NoVersion))
	must(t, s.Put(ctx, record("brief", time.Millisecond), store.NoVersion))
	time.Sleep(5 * time.Millisecond)
	must(t, s.Put(ctx, record("hour", time.Hour), store.NoVersion))
	wantIndex("hour day", 24*time.Hour)
	must(t, s.Delete(ctx, day.Key, day.Version))
	wantIndex("hour", time.Hour)
}

func TestUnknownFormatIsLeftAlone(t *testing.T) {
	t.Parallel()
	s, r, ctx := open(t, testserver.Redis(t).URL), record("a", time.Hour), t.Context()
	must(t, s.client.Set(ctx, "coatcheck:{g}:a", "\x02 from a later release", 0).Err())
	_, err := s.Get(ctx, r.Key)
	wantError(t, err, "unknown format")
	wantError(t, s.Put(ctx, r, store.NoVersion), "unknown format")
}

func TestReadsShareRoundTrips(t *testing.T) {
	t.Parallel()
	s, r, ctx := open(t, testserver.Redis(t).URL), record("a", time.Hour), t.Context()
	must(t, s.Put(ctx, r, store.NoVersion))
	read := func() {
		if got, err := s.Get(ctx, r.Key); got.Version != r.Version {
			t.Errorf("Get = version %d, %v", got.Version, err)
		}
	}
	read()

	// With every round trip under way, these must queue.
	s.reader.poolSize = 0
	for range eagerRoundTrips {
		_, _, err := s.reader.join(ctx, "")
		must(t, err)
	}
	var wg sync.WaitGroup
	for range maxBatch + 1 {
		wg.Go(read)
	}
	for queued := false; !queued; time.Sleep(time.Millisecond) {
		s.reader.mu.Lock()
		queued = len(s.reader.queue) == 2
		s.reader.mu.Unlock()
	}
	s.reader.endRoundTrip()
	wg.Wait()

	stats := s.client.Info(ctx, "commandstats").Val()
	if !strings.Contains(stats, "cmdstat_get:calls=1,") || !strings.Contains(stats, "cmdstat_mget:calls=2,") {
		t.Errorf("want one GET and two MGETs:\n%s", stats)
	}
}

func TestAQueuedReadEndsWithItsContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := reader{busy: eagerRoundTrips}
		ctx, cancel := context.WithCancel(t.Context())
		time.AfterFunc(time.Millisecond, cancel)
		start := time.Now()
		if got := r.get(ctx, "key"); !errors.Is(got.err, context.Canceled) || time.Since(start) > slowBatch {
			t.Errorf("got %v after %v", got.err, time.Since(start))
		}
	})
}

func TestScanFailsWhenItsConnectionDoes(t *testing.T) {
	t.Parallel()
	proxy, ctx := testserver.Redis(t).Proxy(), t.Context()
	s := open(t, proxy.URL)
	for i := range 2 * scanCount {
		must(t, s.Put(ctx, record(strconv.Itoa(i), time.Hour), store.NoVersion))
	}
	var err error
	cut := sync.OnceFunc(proxy.Cut)
	for _, err = range s.Scan(ctx) {
		cut()
	}
	if err == nil {
		t.Error("Scan took its cursor to another connection")
	}
}

func TestNewRefusesUnsafeClients(t *testing.T) {
	const addr = "127.0.0.1:1"
	for want, client := range map[string]redis.UniversalClient{
		"ContextTimeoutEnabled": redis.NewClient(&redis.Options{Addr: addr}),
		"ReadTimeout":           redis.NewClient(&redis.Options{Addr: addr, ContextTimeoutEnabled: true, ReadTimeout: -2}),
		"ClientSideCache":       redis.NewClient(&redis.Options{Addr: addr, ContextTimeoutEnabled: true, ClientSideCacheConfig: &redis.ClientSideCacheConfig{}}),
		"RouteRandomly":         redis.NewClusterClient(&redis.ClusterOptions{Addrs: []string{addr}, ContextTimeoutEnabled: true, RouteRandomly: true}),
		"*redis.Ring":           redis.NewRing(&redis.RingOptions{}),
	} {
		_, err := New(client, Options{})
		wantError(t, err, want)
		client.Close()
	}
}

func BenchmarkGet(b *testing.B) {
	s, r := open(b, testserver.Redis(b).URL), record("a", time.Hour)
	r.Data = make([]byte, 400)
	must(b, s.Put(b.Context(), r, store.NoVersion))
	for _, goroutines := range []int{1, 64} {
		b.Run(strconv.Itoa(goroutines), func(b *testing.B) {
			b.ReportAllocs()
			var wg sync.WaitGroup
			for range goroutines {
				wg.Go(func() {
					for range b.N / goroutines {
						if _, err := s.Get(context.Background(), r.Key); err != nil {
							b.Error(err)
						}
					}
				})
			}
			wg.Wait()
		})
	}
}

func open(t testing.TB, url string) *Store {
	t.Helper()
	s, err := Open(t.Context(), url)
	must(t, err)
	t.Cleanup(func() { must(t, s.Close()) })
	return s
}

func record(name string, life time.Duration) store.Record {
	return store.Record{
		Key:     store.Key{Group: "g", Name: name},
		Data:    []byte("data"),
		Version: store.NewVersion(),
		Expires: time.Now().Add(life),
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want an error with %q", err, want)
	}
}
