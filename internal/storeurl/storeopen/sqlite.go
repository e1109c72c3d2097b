package storeopen

import (
	"context"
	"database/sql"
	"errors"
	"net/url"
	"os"
	"path/filepath"
	"strings"
)

// IsEmptySQLite reports whether there is a file at path that holds no table.
// It is false for one that cannot be read, whose trouble [Open] will name.
func IsEmptySQLite(ctx context.Context, path string) bool {
	info, err := os.Stat(path)
	if err != nil || !info.Mode().IsRegular() {
		return false
	}
	if info.Size() == 0 {
		return true // to open it would delete the write-ahead log beside it
	}
	var objects int
	return querySQLite(ctx, path, `SELECT count(*) FROM sqlite_schema`, &objects) == nil && objects == 0
}

// CheckSQLite reads every page of the database at path, and returns the first damage that it finds.
func CheckSQLite(ctx context.Context, path string) error {
	var verdict string
	err := querySQLite(ctx, path, `PRAGMA integrity_check(1)`, &verdict)
	if err == nil && verdict != "ok" {
		return errors.New(strings.Join(strings.Fields(verdict), " "))
	}
	return err
}

func querySQLite[T any](ctx context.Context, path, query string, result *T) error {
	path, err := filepath.Abs(path)
	if err != nil {
		return err
	}
	uri := url.URL{Scheme: "file", Path: "/" + strings.TrimPrefix(filepath.ToSlash(path), "/"), RawQuery: "mode=rw&_pragma=busy_timeout(2000)"}
	db, err := sql.Open("sqlite", uri.String()) // package sqlitestore links the driver
	if err != nil {
		return err
	}
	defer db.Close()
	return db.QueryRowContext(ctx, query).Scan(result)
}
