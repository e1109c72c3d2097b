package serve

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/keyring"
)

// A key is made only for a try-out, and never in the data folder, where a copy
// of the store would have it too. Earlier releases did make it there.

const giveKeys = "make one, and keep it for every later start: export COATCHECK_KEYS=$(coatcheck keys new)"

// KeyFileBesideStore is where earlier releases put the embedded store's key.
func KeyFileBesideStore(s *config.Settings) string { return filepath.Join(s.DataDir, "keys") }

// tryOutKeyFile is named for the database's path, so that no other store, and no copy, is given this one's key.
func tryOutKeyFile(s *config.Settings) (string, error) {
	dir, err := os.UserConfigDir()
	if err != nil {
		return "", err
	}
	database, _ := s.SQLiteFile()
	database, err = filepath.Abs(database)
	if err != nil {
		return "", err
	}
	hash := sha256.Sum256([]byte(withoutLinks(database)))
	return filepath.Join(dir, "coatcheck", "keys", hex.EncodeToString(hash[:8])), nil
}

// withoutLinks follows the links in as much of an absolute path as exists.
func withoutLinks(path string) string {
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		return resolved
	}
	parent := filepath.Dir(path)
	if parent == path {
		return path
	}
	return filepath.Join(withoutLinks(parent), filepath.Base(path))
}

// KeyFile returns the file that has the embedded store's own key, or "" if there is none.
func KeyFile(s *config.Settings) string {
	database, embedded := s.SQLiteFile()
	if !embedded {
		return ""
	}
	if beside := KeyFileBesideStore(s); !isMissing(beside) {
		return beside
	}
	if isMissing(database) && !s.IsTryOut() {
		return "" // a try-out that was once here lends its key to no other kind of store
	}
	path, err := tryOutKeyFile(s)
	if err == nil {
		_, err = os.Stat(path)
	}
	if err != nil {
		return "" // a server need not have a config folder
	}
	return path
}

// KeyFileInUse is [KeyFile], unless the settings give keys in its place.
func KeyFileInUse(s *config.Settings) string {
	if s.HasOwnKeys() {
		return ""
	}
	return KeyFile(s)
}

// LacksKey reports whether the embedded store has no key from anywhere.
func LacksKey(s *config.Settings) bool {
	_, embedded := s.SQLiteFile()
	return embedded && s.Keys == "" && KeyFile(s) == ""
}

// NewKeyFile returns where a key would be made for a store that [LacksKey], or why none may be.
func NewKeyFile(ctx context.Context, s *config.Settings) (string, error) {
	used, err := hasRecords(ctx, s)
	if err != nil {
		return "", s.Errorf("store", "%w", err)
	}
	if used {
		database, _ := s.SQLiteFile()
		return "", s.Errorf("keys", "is not set, and %s has records, but no key: give the key that sealed them, as in COATCHECK_KEYS_FILE=/path/to/keys. "+
			"A try-out's is under coatcheck/keys in its user's config folder", database)
	}
	if !s.IsTryOut() {
		return "", s.Errorf("keys", "is not set, and a new store needs a key, unless it is a try-out on loopback with no --store or --data-dir: %s", giveKeys)
	}
	path, err := tryOutKeyFile(s)
	if err != nil {
		return "", errNoPlaceForKey(s, err)
	}
	return path, nil
}

func errNoPlaceForKey(s *config.Settings, cause error) error {
	return s.Errorf("keys", "is not set, and the user's config folder cannot keep a key (%w): %s", cause, giveKeys)
}

// makeKeyIfNone gives a new try-out its key.
func (c *Core) makeKeyIfNone(ctx context.Context) error {
	s := c.settings
	if !LacksKey(s) {
		return nil
	}
	path, err := NewKeyFile(ctx, s)
	if !LacksKey(s) {
		return nil // another process has made it meanwhile, and any records are under that one
	}
	if err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return errNoPlaceForKey(s, err)
	}
	if err := mark(s); err != nil {
		return err
	}
	if err := writeOnce(path, keyring.Generate().Reveal()+"\n"); err != nil {
		return errNoPlaceForKey(s, err)
	}
	c.logger.Info("made a key: keep a copy, apart from the store's backups", "file", path)
	return nil
}

// writeOnce makes a private file, unless another process has. Nobody sees it half written.
func writeOnce(path, text string) error {
	dir := filepath.Dir(path)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	temp, err := os.CreateTemp(dir, ".keys-")
	if err != nil {
		return err
	}
	defer os.Remove(temp.Name())
	_, err = temp.WriteString(text)
	err = errors.Join(err, temp.Sync(), temp.Close())
	if err != nil {
		return err
	}
	if err := os.Link(temp.Name(), path); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	if d, err := os.Open(dir); err == nil {
		_ = errors.Join(d.Sync(), d.Close()) // not every system can sync a folder
	}
	return nil
}
