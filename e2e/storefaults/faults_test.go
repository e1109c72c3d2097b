// Package storefaults holds each real store to its contract while connections
// hang, break and lose replies.
package storefaults

import (
	"context"
	"errors"
	"io"
	"iter"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/storeurl/storeopen"
	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/store"
)

// No test in this package can reach AWS.
func TestMain(m *testing.M) {
	for _, pair := range testserver.AWSEnv() {
		name, value, _ := strings.Cut(pair, "=")
		os.Setenv(name, value)
	}
	m.Run()
}

func open(t *testing.T, url string) store.Store {
	t.Helper()
	must(t, storeopen.Init(t.Context(), url))
	s, err := storeopen.Open(t.Context(), url)
	must(t, err)
	t.Cleanup(func() { must(t, s.Close()) })
	return s
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestFaults(t *testing.T) {
	t.Parallel()
	for name, start := range map[string]func(testing.TB) *testserver.Server{
		"Redis":    func(t testing.TB) *testserver.Server { return testserver.Redis(t) },
		"Postgres": testserver.Postgres,
		"MariaDB":  func(t testing.TB) *testserver.Server { return testserver.MariaDB(t) },
		"DynamoDB": testserver.Dynalite,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := start(t)
			proxy := server.Proxy()
			direct, proxied := open(t, server.URL), open(t, proxy.URL)
			t.Run("LostReply", func(t *testing.T) { testLostReply(t, proxied, proxy) })
			t.Run("Hang", func(t *testing.T) { testHang(t, proxied, proxy) })
			t.Run("SilentScan", func(t *testing.T) { testSilentScan(t, open(t, proxy.URL), proxy) })
			t.Run("Linearizable", func(t *testing.T) { testLinearizable(t, proxy.Set, proxied, proxied, direct) })
		})
	}
	t.Run("SQLite", func(t *testing.T) {
		url := "sqlite:" + filepath.Join(t.TempDir(), "a.db")
		testLinearizable(t, func(testserver.Fault) {}, open(t, url), open(t, url))
	})
}

// A fault or a deadline can fall between a request's head and its body.
func TestTheDynamoDBEmulatorOutlivesACutRequest(t *testing.T) {
	server := testserver.Dynalite(t)
	conn, err := net.Dial("tcp", server.Addr)
	must(t, err)
	defer conn.Close()
	_, err = io.WriteString(conn, "POST / HTTP/1.1\r\nHost: store\r\nContent-Length: 10\r\n\r\n")
	must(t, err)
	must(t, conn.(*net.TCPConn).CloseWrite())
	_, _ = io.Copy(io.Discard, conn) // until the server has closed or reset it
	must(t, open(t, server.URL).Put(t.Context(), newRecord("cut", "a"), store.NoVersion))
}

func newRecord(group, name string) store.Record {
	return store.Record{Key: store.Key{Group: group, Name: name}, Version: store.NewVersion(), Expires: time.Now().Add(time.Hour)}
}

func unavailable(err error) bool {
	return err != nil && !errors.Is(err, store.ErrConflict) && !errors.Is(err, store.ErrNotFound)
}

// A client that resent these writes would report a success, and then a false conflict.
func testLostReply(t *testing.T, s store.Store, proxy *testserver.Proxy) {
	ctx := t.Context()
	// The first round prepares statements and scripts, so that the reply that is lost is the write's.
	for _, fault := range []testserver.Fault{testserver.None, testserver.LoseReply} {
		r := newRecord("lost", "a")
		proxy.Set(fault)
		if err := s.Put(ctx, r, store.NoVersion); unavailable(err) != (fault != testserver.None) {
			t.Errorf("Put = %v", err)
		}
		if got, err := s.Get(ctx, r.Key); got.Version != r.Version {
			t.Errorf("Get = version %d, %v; want the write", got.Version, err)
		}
		must(t, s.Put(ctx, r, store.NoVersion))

		if err := s.Delete(ctx, r.Key, store.NewVersion()); !errors.Is(err, store.ErrConflict) {
			t.Errorf("Delete of another version = %v", err)
		}
		proxy.Set(fault)
		if err := s.Delete(ctx, r.Key, r.Version); unavailable(err) != (fault != testserver.None) {
			t.Errorf("Delete = %v", err)
		}
		if _, err := s.Get(ctx, r.Key); !errors.Is(err, store.ErrNotFound) {
			t.Errorf("Get = %v, want ErrNotFound", err)
		}
	}
}

func testHang(t *testing.T, s store.Store, proxy *testserver.Proxy) {
	r := newRecord("hang", "a")
	must(t, s.Put(t.Context(), r, store.NoVersion))
	proxy.Set(testserver.Hang)

	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	start := time.Now()
	var wg sync.WaitGroup
	for method, call := range map[string]func() error{
		"Get":    func() error { _, err := s.Get(ctx, r.Key); return err },
		"Put":    func() error { return s.Put(ctx, newRecord("hang", "a"), r.Version) },
		"Delete": func() error { return s.Delete(ctx, r.Key, r.Version) },
		"List":   func() error { return lastError(s.List(ctx, "hang", "")) },
		"Scan":   func() error { return lastError(s.Scan(ctx)) },
	} {
		for range 10 {
			wg.Go(func() {
				// The clients' own timeouts are 5 seconds or more.
				if err := call(); !unavailable(err) || time.Since(start) > 3*time.Second {
					t.Errorf("%s = %v after %v, want a failure at the deadline", method, err, time.Since(start))
				}
			})
		}
	}
	wg.Wait()

	proxy.Set(testserver.None)
	for {
		got, err := s.Get(t.Context(), r.Key)
		if got.Version == r.Version {
			return
		}
		if !unavailable(err) || time.Since(start) > time.Minute {
			t.Fatalf("after the hang, Get = version %d, %v", got.Version, err)
		}
	}
}

// A scan can take hours, so its caller gives it no deadline.
func testSilentScan(t *testing.T, s store.Store, proxy *testserver.Proxy) {
	must(t, lastError(s.Scan(t.Context())))
	proxy.Set(testserver.Hang)
	defer proxy.Set(testserver.None)
	ctx, giveUp := context.WithCancel(t.Context())
	defer giveUp()
	defer time.AfterFunc(time.Minute, giveUp).Stop()
	if err := lastError(s.Scan(ctx)); !unavailable(err) || ctx.Err() != nil {
		t.Errorf("Scan = %v, want a failure within a minute", err)
	}
}

func lastError(seq iter.Seq2[store.Record, error]) (last error) {
	for _, err := range seq {
		last = err
	}
	return last
}
