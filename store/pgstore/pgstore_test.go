package pgstore

import (
	"errors"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/store"
	"github.com/coatcheck/coatcheck/store/internal/sqltable"
	"github.com/coatcheck/coatcheck/store/storetest"
)

func TestPostgres(t *testing.T) {
	url, ctx := testserver.Postgres(t).URL, t.Context()

	var inits sync.WaitGroup
	for range 4 {
		inits.Go(func() {
			if err := Init(ctx, url); err != nil {
				t.Error(err)
			}
		})
	}
	inits.Wait()
	s := open(t, url)
	storetest.Run(t, s)

	t.Run("TableOfItsOwn", func(t *testing.T) {
		must(t, Init(ctx, url+`&table=public.odd%20"Name`))
		other, err := New(s.pool, Options{Table: `odd "Name`})
		must(t, err)
		r := record("a", time.Hour)
		must(t, other.Put(ctx, r, store.NoVersion))
		must(t, other.Close())
		if _, err := s.Get(ctx, r.Key); !errors.Is(err, store.ErrNotFound) {
			t.Errorf("Get in the default table = %v, want ErrNotFound", err)
		}
		wantError(t, Init(ctx, url+"&table=pg_class"), "another program's")
	})

	t.Run("SweepSkipsLockedRows", func(t *testing.T) {
		must(t, Init(ctx, url+"&table=swept"))
		s := open(t, url+"&table=swept")
		must(t, s.Put(ctx, record("live", time.Hour), store.NoVersion))
		must(t, s.Put(ctx, record("locked", -time.Hour), store.NoVersion))
		_, err := s.pool.Exec(ctx, `INSERT INTO swept SELECT 'g', i::text, 1, now() - interval '1s' FROM generate_series(0, $1) i`, 2*sweepRows)
		must(t, err)
		tx, err := s.pool.Begin(ctx)
		must(t, err)
		defer func() { must(t, tx.Rollback(ctx)) }()
		_, err = tx.Exec(ctx, `SELECT FROM swept WHERE name = 'locked' FOR UPDATE`)
		must(t, err)

		must(t, sqltable.Sweep(s.sweep).Run(ctx, sweepRows))
		var left string
		must(t, s.pool.QueryRow(ctx, `SELECT string_agg(name, ' ' ORDER BY name) FROM swept`).Scan(&left))
		if left != "live locked" {
			t.Errorf("the sweep left %.50q", left)
		}
	})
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
