package serve

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/gateway"
	"github.com/coatcheck/coatcheck/internal/seal"
)

// A reload wires everything anew, on the same sockets, store and keyring. New
// requests go to the new wiring, while the old one finishes its own. The two
// then work side by side as replicas do, so no promise needs anything more.

// A wiring is the handlers that one reading of the settings gave.
type wiring struct {
	core          *Core
	gateway       *gateway.Gateway
	public, admin http.Handler
	requests      sync.WaitGroup
	// undiscovered are the providers whose discovery failed.
	undiscovered []string
	// stopChores ends its work in the background.
	stopChores context.CancelFunc
}

// current returns the handler that passes each request to the latest wiring.
func (srv *Server) current(pick func(*wiring) http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		srv.swapping.RLock()
		wired := srv.wired
		wired.requests.Add(1)
		srv.swapping.RUnlock()
		defer wired.requests.Done()
		pick(wired).ServeHTTP(w, r)
	})
}

// Reload puts new settings to work, or returns why it has kept the old ones.
func (srv *Server) Reload(ctx context.Context, s *config.Settings) error {
	srv.reloading.Lock()
	defer srv.reloading.Unlock()
	if srv.draining.Err() != nil {
		return errors.New("the server is stopping")
	}
	old := srv.wired
	if err := s.CheckWhole(old.core.settings); err != nil {
		return err
	}
	fixed := s.KeepFixed(&srv.started)
	if err := CheckServing(s); err != nil {
		return err
	}
	s.PublicURL = srv.URL
	keys, err := srv.keys.prepare(ctx, srv.core, s)
	if err != nil {
		return err
	}
	next, err := srv.rewire(ctx, s)
	if err != nil {
		if keys != nil {
			_ = keys.Close(ctx) // keys have nothing to save
		}
		return err
	}
	srv.keys.adopt(ctx, keys)
	old.gateway.HandOver(next.gateway)
	srv.swapping.Lock()
	srv.wired = next
	srv.swapping.Unlock()
	old.stopChores()
	srv.startChores(next)
	srv.background.Go(func() { srv.retire(old) })
	if keys != nil {
		srv.background.Go(func() { next.core.warnOfSample(srv.draining) })
	}

	for _, note := range s.Notes {
		srv.core.logger.Warn(note)
	}
	if fixed != nil {
		srv.core.logger.Warn("these settings need a restart, and are as they were", "settings", fixed)
	}
	srv.core.logger.Info("reloaded")
	return nil
}

// rewire is wire, but refuses a change to a provider that leaves it out of reach.
// A start must go on without it, while a reload has settings that may work.
func (srv *Server) rewire(ctx context.Context, s *config.Settings) (*wiring, error) {
	next, err := srv.wire(ctx, s)
	if err != nil {
		return nil, err
	}
	for _, name := range next.undiscovered {
		if before := srv.wired.core.providers[name]; before != nil && before != next.core.providers[name] {
			err := s.ProviderErrorf(name, errors.New("discovery fails with the new settings: check them, or reload again when the provider is back"))
			return nil, errors.Join(err, next.core.Close(ctx))
		}
	}
	return next, nil
}

// retire waits for a wiring's requests, and then for the tokens that they had refreshed to be stored.
func (srv *Server) retire(w *wiring) {
	w.requests.Wait()
	if err := w.core.Close(srv.flushing); err != nil {
		srv.core.logger.Error("closing what the old settings had opened", "error", err.Error())
	}
}

func (srv *Server) startChores(w *wiring) {
	ctx, stop := context.WithCancel(srv.draining)
	w.stopChores = stop
	srv.background.Go(func() { w.core.rediscover(ctx, w.undiscovered) })
	srv.background.Go(func() { w.core.Vault.Revoker().Watch(ctx) }) // the vault has every provider
	if interval := time.Duration(w.core.settings.KeepAlive); interval > 0 && w.core.settings.KeepsConnections() {
		srv.background.Go(func() { w.core.Vault.KeepAlive(ctx, interval) })
	}
}

// withSettings returns a core on c's store and keys, with nothing else to close yet.
func (c *Core) withSettings(s *config.Settings, old *wiring) (_ *Core, err error) {
	next := &Core{settings: s, logger: c.logger, events: c.events, store: c.store, transport: c.transport, Keys: c.Keys}
	next.providers, err = NewProviders(s, c.transport, c.events)
	if old == nil {
		return next, err
	}
	// One that has not changed keeps its metadata, its keys and its measure of the provider's capacity.
	for name := range next.providers {
		if reflect.DeepEqual(s.Providers[name], old.core.settings.Providers[name]) {
			next.providers[name] = old.core.providers[name]
		}
	}
	return next, err
}

// reloadableKeys are the keys of every wiring. An old one's streams must be
// able to read what the new one writes, a tombstone above all.
type reloadableKeys struct {
	// latest is a core that has only keys.
	latest atomic.Pointer[Core]
}

// follow makes c's keyring one that a reload can change. It keeps its connection to KMS for data keys.
func (k *reloadableKeys) follow(c *Core) {
	k.latest.Store(&Core{Keys: c.Keys, keyList: c.keyList})
	c.Keys = c.Keys.WithKeys(func() ([]*seal.Key, error) { return k.latest.Load().Keys.Keys() })
}

// prepare opens the keys that s gives. It returns nil if they are those in use.
func (k *reloadableKeys) prepare(ctx context.Context, running *Core, s *config.Settings) (*Core, error) {
	if s.Keys == "" && s.InMemory() {
		return nil, nil
	}
	next := &Core{settings: s, logger: running.logger, events: running.events}
	if err := next.openKeys(ctx); err != nil || next.keyList == k.latest.Load().keyList {
		return nil, errors.Join(err, next.Close(ctx))
	}
	old, _ := running.Keys.IDs() // keys that do not work are no loss
	ids, err := next.Keys.IDs()
	if err == nil && len(old) > 0 && !slices.Contains(ids, old[0]) {
		err = fmt.Errorf("the new keys lack %s, which has sealed every record until now: put the new key before it, reseal, and then drop it", old[0])
	}
	if err != nil {
		return nil, errors.Join(err, next.Close(ctx))
	}
	return next, nil
}

func (k *reloadableKeys) adopt(ctx context.Context, next *Core) {
	if next != nil {
		_ = k.latest.Swap(next).Close(ctx) // keys have nothing to save
	}
}
