package mysqlstore

import (
	"database/sql"
	"errors"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/store"
	"github.com/coatcheck/coatcheck/store/internal/sqltable"
	"github.com/coatcheck/coatcheck/store/storetest"
)

func TestContract(t *testing.T) {
	t.Parallel()
	server := testserver.MariaDB(t)
	var inits sync.WaitGroup
	for range 4 {
		inits.Go(func() {
			if err := Init(t.Context(), server.URL); err != nil {
				t.Error(err)
			}
		})
	}
	inits.Wait()
	storetest.Run(t, open(t, server.URL))
}

func TestTheAppsOwnPool(t *testing.T) {
	t.Parallel()
	server := testserver.MariaDB(t, "--max-allowed-packet=1M")
	isolation := isolationVariable(t, server)
	for name, settings := range map[string]string{
		"Defaults":     "",
		"FoundRows":    "clientFoundRows=true&parseTime=true&charset=latin1&maxAllowedPacket=65536&" + isolation + "='READ-COMMITTED'",
		"Interpolated": "interpolateParams=true&sql_mode='ANSI,NO_BACKSLASH_ESCAPES'&sql_safe_updates=1&" + isolation + "='SERIALIZABLE'",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			db, o := appDB(t, server, settings), Options{Table: "coatcheck." + name}
			must(t, InitDB(t.Context(), db, o))
			s, err := New(t.Context(), db, o)
			must(t, err)
			storetest.Run(t, s)
			must(t, sqltable.Sweep(s.sweep).Run(t.Context(), sweepRows))
			must(t, s.Close())
			must(t, db.PingContext(t.Context()))
		})
	}
}

func TestRefusals(t *testing.T) {
	t.Parallel()
	server, ctx := testserver.MariaDB(t), t.Context()
	wantRefused := func(url, want string) {
		t.Helper()
		_, err := Open(ctx, url)
		wantError(t, err, want)
		if err != nil && strings.Contains(err.Error(), "horse") {
			t.Errorf("the error has the password: %v", err)
		}
	}
	wantRefused(server.URL, `run "coatcheck store init"`)
	wantRefused(strings.Replace(server.URL, "correct", "wrong", 1), "password is wrong")
	wantRefused(server.URL+"?table=a`b", "DATABASE.NAME")
	wantRefused(server.URL+"?table=mysql.db", "another program's")
	wantRefused(server.URL+"?ca_file=ca.pem", "add tls=true")
	wantRefused(server.URL+"?tsl=true", `unknown parameter "tsl"`)
	wantRefused(strings.TrimSuffix(server.URL, "coatcheck"), "/DATABASE")

	must(t, Init(ctx, server.URL))
	for settings, want := range map[string]string{
		"autocommit=0": "autocommit is off",
		isolationVariable(t, server) + "='READ-UNCOMMITTED'": "READ UNCOMMITTED",
	} {
		_, err := New(ctx, appDB(t, server, settings), Options{})
		wantError(t, err, want)
	}

	db := appDB(t, server, "")
	run(t, db, `CREATE TABLE caseless (grp VARCHAR(64), name VARCHAR(512), version BIGINT, expires BIGINT, data MEDIUMBLOB)`)
	wantRefused(server.URL+"?table=caseless", "another program's")
	run(t, db, `SET GLOBAL autocommit = 0`)
	open(t, server.URL) // it sets its own
	run(t, db, `SET GLOBAL max_allowed_packet = 65536`)
	wantRefused(server.URL, "max_allowed_packet is 65536")
	run(t, db, `SET GLOBAL read_only = 1`)
	wantRefused(server.URL, "name the primary")
}

// An Aurora reader has read_only off, and innodb_read_only on.
func TestAnAuroraReaderIsRefused(t *testing.T) {
	t.Parallel()
	server := testserver.MariaDB(t)
	must(t, Init(t.Context(), server.URL))
	server.RestartWith("--innodb-read-only=1")
	_, err := Open(t.Context(), server.URL)
	wantError(t, err, "writer endpoint")
	_, err = New(t.Context(), appDB(t, server, ""), Options{})
	wantError(t, err, "writer endpoint")
}

func TestTLS(t *testing.T) {
	t.Parallel()
	cert, key := testserver.SelfSigned(t)
	server, ctx := testserver.MariaDB(t, "--ssl-cert="+cert, "--ssl-key="+key, "--require-secure-transport=ON"), t.Context()
	trusting := server.URL + "?tls=true&ca_file=" + url.QueryEscape(cert)
	must(t, Init(ctx, trusting))
	must(t, open(t, trusting+"&server_name=app.localhost").Put(ctx, record("a", time.Hour), store.NoVersion))
	wantError(t, Init(ctx, trusting+"&server_name=other.localhost"), "not other.localhost")
	wantError(t, Init(ctx, server.URL+"?tls=true"), "unknown authority")
}

func TestSweep(t *testing.T) {
	t.Parallel()
	server, ctx := testserver.MariaDB(t), t.Context()
	must(t, Init(ctx, server.URL))
	s := open(t, server.URL)
	must(t, s.Put(ctx, record("live", time.Hour), store.NoVersion))
	for i := range 2*sweepRows + 1 {
		must(t, s.Put(ctx, record(strconv.Itoa(i), -time.Hour), store.NoVersion))
	}
	must(t, sqltable.Sweep(s.sweep).Run(ctx, sweepRows))
	_, err := s.exec(ctx, s.sql.deleteExpired, time.Now().Add(24*time.Hour).UnixMilli(), sweepRows) // a wrong clock
	must(t, err)
	var left string
	must(t, s.db.QueryRowContext(ctx, `SELECT GROUP_CONCAT(name) FROM coatcheck_records`).Scan(&left))
	if left != "live" {
		t.Errorf("the sweep left %.50q", left)
	}
}

// The victim's condition held all along, so a conflict would be a lie.
func TestTheVictimOfADeadlockRunsAgain(t *testing.T) {
	t.Parallel()
	server, ctx := testserver.MariaDB(t), t.Context()
	must(t, Init(ctx, server.URL))
	s, r := open(t, server.URL), record("a", time.Hour)
	must(t, s.Put(ctx, r, store.NoVersion))

	// InnoDB rolls back the smaller transaction, so the rival writes first. Then
	// it locks the record's entry in the index of expiries, but not its row.
	rival, err := s.db.BeginTx(ctx, nil)
	must(t, err)
	exec := func(statement string) {
		_, err := rival.ExecContext(ctx, statement)
		must(t, err)
	}
	exec(`INSERT INTO coatcheck_records VALUES ('h', 'a', 1, 1, ''), ('h', 'b', 1, 1, ''), ('h', 'c', 1, 1, ''), ('h', 'd', 1, 1, '')`)
	exec(`SELECT expires FROM coatcheck_records FORCE INDEX (expires) WHERE expires > 1 LOCK IN SHARE MODE`)
	deleted := make(chan error)
	go func() { deleted <- s.Delete(ctx, r.Key, r.Version) }()
	testserver.Await(t, "the delete to wait", func() bool {
		var name, waits string
		must(t, s.db.QueryRowContext(ctx, `SHOW GLOBAL STATUS LIKE 'Innodb_row_lock_current_waits'`).Scan(&name, &waits))
		return waits != "0"
	})
	exec(`SELECT data FROM coatcheck_records WHERE grp = 'g' AND name = 'a' FOR UPDATE`)
	must(t, rival.Rollback())

	must(t, <-deleted)
	if _, err := s.Get(ctx, r.Key); !errors.Is(err, store.ErrNotFound) {
		t.Errorf("Get = %v, want ErrNotFound", err)
	}
}

func appDB(t *testing.T, server *testserver.Server, settings string) *sql.DB {
	t.Helper()
	db, err := sql.Open("mysql", "app:"+testserver.MariaDBPassword+"@tcp("+server.Addr+")/coatcheck?"+settings)
	must(t, err)
	db.SetMaxIdleConns(32)
	t.Cleanup(func() { db.Close() })
	return db
}

// isolationVariable returns the name that this server has for it.
func isolationVariable(t *testing.T, server *testserver.Server) string {
	t.Helper()
	var name, value string
	must(t, appDB(t, server, "").QueryRowContext(t.Context(), `SHOW VARIABLES LIKE 't%\_isolation'`).Scan(&name, &value))
	return name
}

func run(t *testing.T, db *sql.DB, statement string) {
	t.Helper()
	_, err := db.ExecContext(t.Context(), statement)
	must(t, err)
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
