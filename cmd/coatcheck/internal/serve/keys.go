package serve

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/internal/seal"
	"github.com/coatcheck/coatcheck/keyring"
	"github.com/coatcheck/coatcheck/keyring/awskms"
	"github.com/coatcheck/coatcheck/secret"
)

// OpenKeys opens the existing keyring, without the store. Call closeKeys when done with it.
func OpenKeys(ctx context.Context, s *config.Settings) (keys *seal.Ring, closeKeys func(), err error) {
	c := &Core{settings: s, logger: slog.New(slog.DiscardHandler)}
	if err := c.openKeys(ctx); err != nil {
		return nil, nil, err
	}
	return c.Keys, func() { _ = c.Close(ctx) }, nil // keys have nothing to save
}

func (c *Core) openKeys(ctx context.Context) error {
	s := c.settings
	list := s.Keys.Reveal()
	withSource := func(err error) error { return s.Errorf("keys", "%w", err) }
	_, embedded := s.SQLiteFile()
	switch file := KeyFileInUse(s); {
	case file != "":
		own, err := config.ReadText(file)
		if err != nil {
			return err
		}
		// The store's own key seals, so nothing comes to depend on a variable
		// that was meant for another program. What that one has sealed still opens.
		list = own + "\n" + list
		withSource = func(err error) error { return fmt.Errorf("%s: %w", file, err) }
	case list != "":
	case embedded:
		return withSource(errors.New("is not set, and the store has no key file: give the server's --data-dir or keys, as in COATCHECK_KEYS_FILE=/path/to/keys. " +
			"For an app's embedded store, put the app's secret in APP_KEY"))
	case s.InMemory():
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
