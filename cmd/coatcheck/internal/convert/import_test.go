package convert

import (
	"bytes"
	"encoding/base64"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/coatcheck/coatcheck/internal/connection"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/storeurl/redisurl"
	"github.com/coatcheck/coatcheck/internal/storeurl/storeopen"
	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/provider"
	"github.com/coatcheck/coatcheck/secret"
	"github.com/coatcheck/coatcheck/vault"
)

const oldKey = "0123456789abcdef0123456789abcdef"

func tokenBlob(user string) string {
	iv, ciphertext, tag := seal([]byte(oldKey), fmt.Sprintf(
		`{"access_token":"access-%[1]s","refresh_token":"refresh-%[1]s","expires_at":3944678400,"user_sys_id":%[1]q,"user_name":"u","display_name":"N"}`, user))
	return base64.StdEncoding.EncodeToString(slices.Concat(iv, tag, ciphertext))
}

// oldTokens stores the tokens of users 0 to n-1, for a day.
func oldTokens(t testing.TB, url, prefix string, n int) redis.UniversalClient {
	config, err := redisurl.Parse(url)
	must(t, err)
	client := config.NewClient()
	t.Cleanup(func() { client.Close() })
	pipe := client.Pipeline()
	for i := range n {
		user := fmt.Sprint(i)
		if pipe.Set(t.Context(), prefix+user, tokenBlob(user), 24*time.Hour); pipe.Len() == 1000 || i == n-1 {
			_, err := pipe.Exec(t.Context())
			must(t, err)
		}
	}
	return client
}

func importOptions(t testing.TB, from, to string) ImportOptions {
	store, err := storeopen.Open(t.Context(), to)
	must(t, err)
	t.Cleanup(func() { store.Close() })
	p, err := provider.New(provider.Config{Name: "work", TokenURL: "http://127.0.0.1:1/never-called", ClientID: "app"})
	must(t, err)
	v, err := vault.New(vault.Config{Store: store, Keys: newKeys(t), Providers: []*provider.Provider{p}})
	must(t, err)
	key := secret.String(base64.StdEncoding.EncodeToString([]byte(oldKey)))
	return ImportOptions{Source: Source{Format: redisToken, Secrets: []secret.String{key}, From: from}, Vault: (*connection.Vault)(v), Provider: "work"}
}

func wantImport(t testing.TB, o ImportOptions, want Summary) {
	t.Helper()
	if got, err := Import(t.Context(), o); got != want || err != nil {
		t.Fatalf("got %+v, %v; want %+v", got, err, want)
	}
}

func TestImport(t *testing.T) {
	ctx, source := t.Context(), testserver.Redis(t)
	client := oldTokens(t, source.URL, "token:", 200)
	must(t, client.MSet(ctx, "token:cut", tokenBlob("cut")[:80], "token:thief", tokenBlob("7"), "token:forever", tokenBlob("forever"), "other", "x").Err())
	must(t, client.LPush(ctx, "token:list", "x").Err())
	changes := func() string {
		return client.InfoMap(ctx, "persistence").Item("Persistence", "rdb_changes_since_last_save")
	}
	before := changes()

	var failed []string
	var last Summary
	o := importOptions(t, source.URL, "memory:")
	o.UserPrefix, o.DryRun = "sn:", true
	o.Failure = func(key string, _ error) { failed = append(failed, key) }
	o.Progress = func(s Summary) { last = s }
	wantImport(t, o, Summary{Total: 204, Imported: 201, Failed: 3})
	if slices.Sort(failed); !slices.Equal(failed, []string{"token:cut", "token:list", "token:thief"}) || last.Done() != 204 {
		t.Errorf("named %q, with progress up to %d", failed, last.Done())
	}
	if _, err := o.Vault.Token(ctx, "sn:7", "work"); !errors.Is(err, vault.ErrNotConnected) {
		t.Errorf("after a dry run, got %v", err)
	}

	o.DryRun = false
	wantImport(t, o, Summary{Total: 204, Imported: 201, Failed: 3})
	list, err := o.Vault.List(ctx, "sn:7")
	must(t, err)
	if c := list[0]; time.Until(c.Expires).Round(time.Hour) != 24*time.Hour || c.Account.Subject != "7" || c.Account.Name != "N" {
		t.Errorf("imported %+v", c)
	}

	must(t, o.Vault.Put(ctx, "sn:7", "work", connection.Grant{Token: oauth.Token{Access: "newer"}}))
	wantImport(t, o, Summary{Total: 204, Skipped: 201, Failed: 3})
	for user, want := range map[string]secret.String{"sn:7": "newer", "sn:8": "access-8"} {
		if g, err := o.Vault.Token(ctx, user, "work"); g.Token.Access != want {
			t.Errorf("%s has %q: %v", user, g.Token.Access.Reveal(), err)
		}
	}
	if before == "" || changes() != before {
		t.Error("the source was written to")
	}
}

func TestImportWithTheWrongKey(t *testing.T) {
	source := testserver.Redis(t)
	o := importOptions(t, source.URL, "memory:")
	o.Secrets = []secret.String{secret.String(base64.StdEncoding.EncodeToString(bytes.Repeat([]byte{1}, 32)))}
	for _, n := range []int{3, 2000} {
		oldTokens(t, source.URL, "token:", n)
		if got, err := Import(t.Context(), o); !errors.Is(err, errWrongKey) || got != (Summary{Total: n, Failed: min(n, 100)}) {
			t.Errorf("got %+v, %v", got, err)
		}
	}
}

func TestImportStopsWhenTheStoreFails(t *testing.T) {
	source, target := testserver.Redis(t), testserver.Redis(t)
	oldTokens(t, source.URL, "token:", 50)
	o := importOptions(t, source.URL, target.URL)
	target.Kill()
	if got, err := Import(t.Context(), o); !errors.Is(err, vault.ErrUnavailable) || got.Done() != 0 {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestImportFromACluster(t *testing.T) {
	source := testserver.RedisCluster(t)
	oldTokens(t, source.URL, "app[1]*:", 100)
	oldTokens(t, source.URL, "app1-other:", 10)
	o := importOptions(t, source.URL, "memory:")
	o.KeyPrefix = "app[1]*:"
	wantImport(t, o, Summary{Total: 100, Imported: 100})
}

// Linear time and flat memory come from a fixed cost for each record, and from keeping nothing of it.
func TestImportCostsTheSameForEachRecord(t *testing.T) {
	measure := func(n int) (commands int, liveBytes int64) {
		source, target := testserver.Redis(t), testserver.Redis(t)
		oldTokens(t, source.URL, "token:", n)
		o := importOptions(t, source.URL, target.URL)
		o.Progress = func(s Summary) {
			if s.Done() == n {
				var stats runtime.MemStats
				runtime.GC()
				runtime.GC() // pools outlast one
				runtime.ReadMemStats(&stats)
				liveBytes = int64(stats.HeapAlloc)
			}
		}
		wantImport(t, o, Summary{Total: n, Imported: n})
		for _, server := range []*testserver.Server{source, target} {
			count, err := strconv.Atoi(testserver.RedisClient(t, server.Addr).InfoMap(t.Context(), "stats").Item("Stats", "total_commands_processed"))
			must(t, err)
			commands += count
		}
		return commands, liveBytes
	}
	fewCommands, fewBytes := measure(1_000)
	manyCommands, manyBytes := measure(10_000)
	if manyCommands > 11*fewCommands {
		t.Errorf("%d commands for 1,000 records, and %d for 10,000", fewCommands, manyCommands)
	}
	// At this rate, 100,000 records would add 50 MB.
	if each := (manyBytes - fewBytes) / 9_000; fewBytes == 0 || each > 500 {
		t.Errorf("the heap went from %d to %d bytes: %d for each record", fewBytes, manyBytes, each)
	}
}

// BenchmarkImport copies from one Redis to another. Run it with -benchtime 1x.
func BenchmarkImport(b *testing.B) {
	for _, n := range []int{10_000, 100_000} {
		b.Run(fmt.Sprint(n), func(b *testing.B) {
			source, target := testserver.Redis(b), testserver.Redis(b)
			oldTokens(b, source.URL, "token:", n)
			o, written := importOptions(b, source.URL, target.URL), testserver.RedisClient(b, target.Addr)
			var peak uint64
			o.Progress = func(s Summary) {
				if s.Done()%250 == 0 {
					var stats runtime.MemStats
					runtime.ReadMemStats(&stats)
					peak = max(peak, stats.HeapInuse)
				}
			}
			runtime.GC()
			for b.Loop() {
				must(b, written.FlushDB(b.Context()).Err())
				wantImport(b, o, Summary{Total: n, Imported: n})
			}
			b.ReportMetric(float64(peak)/1e6, "peak-heap-MB")
		})
	}
}
