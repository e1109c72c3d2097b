package serve

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/internal/seal"
	"github.com/coatcheck/coatcheck/keyring"
	"github.com/coatcheck/coatcheck/keyring/awskms"
	"github.com/coatcheck/coatcheck/secret"
)

// KeyFile is where the embedded store's keys are, unless a setting gives them.
func KeyFile(s *config.Settings) string { return filepath.Join(s.DataDir, "keys") }

// OpenKeys opens the existing keyring, without the store. Call closeKeys when done with it.
func OpenKeys(ctx context.Context, s *config.Settings) (keys *seal.Ring, closeKeys func(), err error) {
	c := &Core{settings: s, logger: slog.New(slog.DiscardHandler)}
	if err := c.openKeys(ctx, false); err != nil {
		return nil, nil, err
	}
	return c.Keys, func() { _ = c.Close(ctx) }, nil // keys have nothing to save
}

func (c *Core) openKeys(ctx context.Context, create bool) error {
	s := c.settings
	list := s.Keys.Reveal()
	withSource := func(err error) error { return s.Errorf("keys", "%w", err) }
	database, embedded := s.SQLiteFile()
	switch {
	case list != "":
	case embedded:
		var err error
		list, err = c.readKeyFile(database, create)
		if err != nil {
			return err
		}
		withSource = func(err error) error { return fmt.Errorf("%s: %w", KeyFile(s), err) }
	case strings.HasPrefix(strings.ToLower(s.Store), "memory:"):
		list = keyring.Generate().Reveal() // it lasts as long as the store
	default:
		return withSource(errors.New(`is not set: make a key with "coatcheck keys new", and give it to every replica`))
	}
	keys, err := awskms.Open(ctx, list, awskms.Options{
		StrictKey: s.KMSStrictKey, AcceptOnly: s.KMSAcceptOnly, CacheTTL: time.Duration(s.KMSCache), Events: c.events,
	})
	if err != nil {
		return withSource(err)
	}
	c.Keys, c.keyList = (*seal.Ring)(keys.Keyring()), secret.String(list)
	c.onClose(keys.Close)
	return nil
}

func (c *Core) readKeyFile(database string, create bool) (string, error) {
	path := KeyFile(c.settings)
	_, statErr := os.Stat(database) // before the key: another process makes the key first
	list, err := config.ReadText(path)
	if !errors.Is(err, fs.ErrNotExist) {
		return list, err
	}
	if !create {
		return "", c.settings.Errorf("keys", "is not set, and there is no %s: give the server's --data-dir or keys", path)
	}
	if err := writeOnce(path, keyring.Generate().Reveal()+"\n"); err != nil {
		return "", c.settings.Errorf("data-dir", "%w", err)
	}
	if statErr == nil {
		c.logger.Warn("made a new key beside an existing store: what another key sealed gets 503 until that key is back", "file", path)
	} else {
		c.logger.Info("made a key: keep a copy, apart from the store's backups", "file", path)
	}
	return config.ReadText(path)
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
