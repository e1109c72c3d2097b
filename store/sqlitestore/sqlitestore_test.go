package sqlitestore

import (
	"bytes"
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coatcheck/coatcheck/store"
	"github.com/coatcheck/coatcheck/store/internal/sqltable"
	"github.com/coatcheck/coatcheck/store/storetest"
)

func open(t testing.TB, path string) *Store {
	t.Helper()
	s, err := Open(t.Context(), path)
	must(t, err)
	t.Cleanup(func() { must(t, s.Close()) })
	return s
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func tempPath(t testing.TB) string { return filepath.Join(t.TempDir(), "test.db") }

func record(name string, size int) store.Record {
	return store.Record{
		Key:     store.Key{Group: "g", Name: name},
		Data:    make([]byte, size),
		Version: store.NewVersion(),
		Expires: time.Now().Add(time.Hour),
	}
}

// direct opens a connection that bypasses the store.
func direct(t *testing.T, path string) *conn {
	t.Helper()
	c, err := connect(t.Context(), fileURI(path, ""))
	must(t, err)
	t.Cleanup(func() { must(t, c.close()) })
	return c
}

func selectValue(t *testing.T, s *Store, query string) (v driver.Value) {
	t.Helper()
	must(t, s.read(t.Context(), func(row []driver.Value) { v = row[0] }, query))
	return v
}

func TestContract(t *testing.T) { storetest.Run(t, open(t, tempPath(t))) }

func TestFilesArePrivateWhateverThePath(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows has no such names or modes")
	}
	for _, name := range []string{"a b.db", "what?mode=ro", "100%41#1", ":memory:", "file:x", "döt/new/x.db"} {
		t.Chdir(t.TempDir())
		must(t, open(t, name).Put(t.Context(), record("a", 1), store.NoVersion))
		for _, file := range []string{name, name + "-wal", name + "-shm"} {
			if info, err := os.Stat(file); err != nil || info.Mode().Perm() != 0o600 || info.Size() == 0 {
				t.Errorf("%s: %+v, %v; want a private file in use", file, info, err)
			}
		}
	}
}

func TestOpenLeavesOtherFilesAlone(t *testing.T) {
	later, foreign, text := tempPath(t), tempPath(t), tempPath(t)
	must(t, open(t, later).Close())
	must(t, direct(t, later).execAll(`PRAGMA user_version = 2`))
	must(t, direct(t, foreign).execAll(`CREATE TABLE users (id)`))
	must(t, os.WriteFile(text, bytes.Repeat([]byte("some text\n"), 100), 0o600))

	for path, want := range map[string]string{later: "upgrade coatcheck", foreign: "another program's", text: "not a database"} {
		before, _ := os.ReadFile(path)
		if _, err := Open(t.Context(), path); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("Open = %v, want %q", err, want)
		}
		if after, _ := os.ReadFile(path); !bytes.Equal(before, after) {
			t.Errorf("Open changed the file that it refused with %q", want)
		}
	}
}

func TestProcessesCreateAndShareOneFile(t *testing.T) {
	const processes, steps = 4, 25
	if path := os.Getenv("SHARED_DATABASE"); path != "" {
		s := open(t, path)
		for done := 0; done < steps; {
			old, err := s.Get(t.Context(), record("counter", 0).Key)
			if !errors.Is(err, store.ErrNotFound) {
				must(t, err)
			}
			if err := s.Put(t.Context(), record("counter", len(old.Data)+1), old.Version); !errors.Is(err, store.ErrConflict) {
				must(t, err)
				done++
			}
		}
		return
	}

	path := tempPath(t)
	results := make(chan error, processes)
	for range processes {
		cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
		cmd.Env = append(os.Environ(), "SHARED_DATABASE="+path)
		go func() {
			out, err := cmd.CombinedOutput()
			if err != nil {
				err = fmt.Errorf("%w: %s", err, out)
			}
			results <- err
		}()
	}
	for range processes {
		must(t, <-results)
	}
	if r, err := open(t, path).Get(t.Context(), record("counter", 0).Key); len(r.Data) != processes*steps {
		t.Errorf("counted to %d (%v), want %d", len(r.Data), err, processes*steps)
	}
}

func TestFullDiskDamagesNothing(t *testing.T) {
	s, ctx := open(t, tempPath(t)), t.Context()
	kept := record("a", 100)
	must(t, s.Put(ctx, kept, store.NoVersion))

	// At its page limit SQLite fails with the same code as on a full disk.
	_, err := s.write(ctx, `PRAGMA max_page_count = 10`)
	must(t, err)
	big := record("a", store.MaxDataSize)
	if err := s.Put(ctx, big, kept.Version); err == nil || !strings.Contains(err.Error(), "disk is full") {
		t.Fatalf("Put = %v, want a full disk", err)
	}
	if got, err := s.Get(ctx, kept.Key); got.Version != kept.Version {
		t.Errorf("Get = version %d, %v; want the old record", got.Version, err)
	}
	if got := selectValue(t, s, `PRAGMA integrity_check`); got != "ok" {
		t.Errorf("integrity check: %v", got)
	}

	_, err = s.write(ctx, `PRAGMA max_page_count = 1000`)
	must(t, err)
	must(t, s.Put(ctx, big, kept.Version))
}

func TestLockedFileStopsOnlyWrites(t *testing.T) {
	path := tempPath(t)
	s, r := open(t, path), record("a", 1)
	must(t, s.Put(t.Context(), r, store.NoVersion))

	must(t, direct(t, path).transact(func() error {
		ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
		defer cancel()
		if err := s.Put(ctx, record("b", 1), store.NoVersion); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("Put = %v, want the context's error", err)
		}
		_, err := s.Get(t.Context(), r.Key)
		return err
	}))
}

func TestSweeper(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := open(t, tempPath(t))
		must(t, s.Put(t.Context(), record("live", 1), store.NoVersion))
		_, err := s.write(t.Context(), `INSERT INTO records
			WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i <= ?2)
			SELECT 'g', i, 1, ?1 + 1000, NULL FROM n`, int64(2*sweepRows))
		must(t, err)

		time.Sleep(sqltable.SweepEvery * 3 / 2)
		synctest.Wait()
		if got := selectValue(t, s, `SELECT group_concat(name) FROM records`); got != "live" {
			t.Errorf("the sweep left %.50v", got)
		}
	})
}

func TestClosed(t *testing.T) {
	s, r := open(t, tempPath(t)), record("a", 1)
	must(t, s.Close())
	if _, err := s.Get(t.Context(), r.Key); !errors.Is(err, errClosed) {
		t.Errorf("Get = %v", err)
	}
	if err := s.Put(t.Context(), r, store.NoVersion); !errors.Is(err, errClosed) {
		t.Errorf("Put = %v", err)
	}
}

func BenchmarkGet(b *testing.B) {
	for _, rows := range []int{100_000, 1_000_000} {
		b.Run(strconv.Itoa(rows), func(b *testing.B) {
			s := open(b, tempPath(b))
			_, err := s.write(b.Context(), `INSERT INTO records
				WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n WHERE i < ?2)
				SELECT i, 'session', 1, ?1 + 3600000, zeroblob(400) FROM n`, int64(rows))
			must(b, err)
			b.ReportAllocs()
			for b.Loop() {
				group := strconv.Itoa(int(store.NewVersion() % store.Version(rows)))
				if _, err := s.Get(b.Context(), store.Key{Group: group, Name: "session"}); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
