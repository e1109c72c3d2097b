package redisstore

import (
	"context"
	"errors"
	"sync/atomic"

	"github.com/redis/go-redis/v9"
)

// EvictingPolicy returns the maxmemory-policy of a node that drops records when
// it is full, or "" if none does. Every key of ours has a TTL, so the volatile
// policies count. So do a cluster's replicas, which may be promoted.
//
// It asks with INFO, since hosted services often deny CONFIG. An error means
// that some node would not tell, and that no other evicts.
func (s *Store) EvictingPolicy(ctx context.Context) (string, error) {
	var evicting atomic.Pointer[string]
	ask := func(ctx context.Context, node *redis.Client) error {
		info := node.InfoMap(ctx, "memory")
		policy := info.Item("Memory", "maxmemory_policy")
		// A service that leaves its limit out still has one.
		unlimited := info.Item("Memory", "maxmemory") == "0"
		switch {
		case info.Err() != nil:
			return info.Err()
		case policy == "":
			return errors.New("the server does not report its maxmemory_policy")
		case policy != "noeviction" && !unlimited:
			evicting.Store(&policy)
		}
		return nil
	}
	var err error
	if s.cluster != nil {
		err = s.cluster.ForEachShard(ctx, ask)
	} else {
		err = ask(ctx, s.client.(*redis.Client))
	}
	if policy := evicting.Load(); policy != nil {
		return *policy, nil
	}
	return "", wrap(err)
}
