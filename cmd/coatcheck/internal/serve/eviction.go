package serve

import (
	"context"
	"time"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
)

const evictionTimeout = 5 * time.Second

// A user whose session is evicted signs in again. Nobody is there to replace an evicted connection.
func forbidsEviction(s *config.Settings) bool { return s.KeepsConnections() && !s.AcceptEviction }

// checkEviction refuses to begin keeping connections in a Redis that drops
// records. A reload of a server that keeps them already is not held up: to
// refuse it would save none, and it may be what locks a user out.
func (srv *Server) checkEviction(ctx context.Context, s *config.Settings) error {
	checkedBefore := srv.wired != nil && forbidsEviction(srv.wired.core.settings)
	if srv.core.redis == nil || !forbidsEviction(s) || checkedBefore {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, evictionTimeout)
	defer cancel()
	policy, err := srv.core.redis.EvictingPolicy(ctx)
	if err != nil {
		srv.core.logger.Warn("cannot tell whether Redis evicts connections: see that its maxmemory-policy is noeviction", "error", err.Error())
	}
	if policy == "" {
		return nil
	}
	return s.Errorf("store", `Redis has the policy %s, and so drops users' connections when it is full: `+
		`give it "maxmemory-policy noeviction", or accept that loss with COATCHECK_ACCEPT_EVICTION=true`, policy)
}
