package serve

import (
	"context"
	"log/slog"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
)

// DryRun returns the error that would stop serve from starting, apart from
// those of the keys, the store, the sockets and discovery. It wires a server
// that has none of them, so that no list of checks can fall behind the real one.
func DryRun(ctx context.Context, s config.Settings) error {
	if err := CheckServing(&s); err != nil {
		return err
	}
	s.Store, s.Keys, s.KMSStrictKey, s.KMSAcceptOnly, s.KMSCache = "memory:", "", "", false, 0
	s.PublicURL = PublicURL(&s, s.Listen)
	srv := &Server{core: &Core{settings: &s, logger: slog.New(slog.DiscardHandler)}}
	defer func() { _ = srv.core.Close(ctx) }() // nothing was left to save
	if _, err := srv.adminTLSConfig(); err != nil {
		return err
	}
	if _, err := srv.tlsConfig(); err != nil {
		return err
	}
	if err := srv.core.openStorage(ctx, false); err != nil {
		return err
	}
	return srv.buildHandlers(ctx, &wiring{core: srv.core})
}
