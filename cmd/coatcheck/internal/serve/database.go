package serve

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/internal/storeurl/storeopen"
)

// A database is empty while we make it, and after a crash then. A marker file
// tells that from one that has lost its contents: it is there from before the
// key and the database are made until the database has its table.
func markerOf(database string) string { return database + ".creating" }

func isMissing(path string) bool {
	_, err := os.Stat(path)
	return errors.Is(err, fs.ErrNotExist)
}

// CheckDatabase refuses an embedded store that has been emptied. To start it as
// a new one would hide the loss of every session and connection.
func CheckDatabase(ctx context.Context, s *config.Settings) error {
	database, embedded := s.SQLiteFile()
	if !embedded || KeyFile(s) == "" || !storeopen.IsEmptySQLite(ctx, database) {
		return nil
	}
	// Look again: another process may have made the table and removed the marker meanwhile.
	if !isMissing(markerOf(database)) || !storeopen.IsEmptySQLite(ctx, database) {
		return nil
	}
	return s.Errorf("store", "%s is empty, but the key in %s shows that there was a store: "+
		"restore it from a backup, or delete the empty file to start with no sessions or connections", database, KeyFile(s))
}

// OpenStore opens the existing store, without the keys.
func OpenStore(ctx context.Context, s *config.Settings) (storeopen.Store, error) {
	if err := CheckDatabase(ctx, s); err != nil {
		return nil, err
	}
	if file, embedded := s.SQLiteFile(); embedded {
		if err := prepareFile(file, false); err != nil {
			return nil, s.Errorf("store", "%w", err)
		}
	}
	opened, err := storeopen.Open(ctx, s.Store)
	if err != nil {
		return nil, s.Errorf("store", "%w", err)
	}
	return opened, nil
}

// hasRecords reports whether the embedded store holds anything. It makes no file.
func hasRecords(ctx context.Context, s *config.Settings) (bool, error) {
	database, _ := s.SQLiteFile()
	if isMissing(database) || storeopen.IsEmptySQLite(ctx, database) {
		return false, nil
	}
	opened, err := storeopen.Open(ctx, s.Store)
	if err != nil {
		return false, err
	}
	defer opened.Close()
	for _, err := range opened.Scan(ctx) {
		return err == nil, err
	}
	return false, nil
}

// markIfNew writes the marker if this start is to make the embedded store.
func markIfNew(s *config.Settings) error {
	database, embedded := s.SQLiteFile()
	if !embedded || database == "" || !isMissing(database) {
		return nil
	}
	return mark(s)
}

func mark(s *config.Settings) error {
	database, _ := s.SQLiteFile()
	if err := writeOnce(markerOf(database), ""); err != nil {
		return s.Errorf("data-dir", "%w", err)
	}
	return nil
}

// unmark removes the marker, now that the store is open.
func unmark(s *config.Settings) error {
	database, embedded := s.SQLiteFile()
	if !embedded {
		return nil
	}
	if err := os.Remove(markerOf(database)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return s.Errorf("store", "%w", err)
	}
	return nil
}

// prepareFile makes the embedded store's folder, or checks that the store exists:
// a command that made an empty one would report that there is nothing to revoke.
func prepareFile(database string, create bool) error {
	if create {
		return os.MkdirAll(filepath.Dir(database), 0o700)
	}
	if isMissing(database) {
		return fmt.Errorf("there is no %s: give the server's --data-dir or --store", database)
	}
	return nil
}
