package redisstore

import (
	"context"
	"errors"
	"iter"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/coatcheck/coatcheck/store"
)

const (
	// scanCount is how many keys one SCAN looks at.
	scanCount = 500
	// listWait bounds each round trip of a List. A listing is of any length, so its
	// context seldom has a deadline, and only a deadline ends a wait for a hung server.
	// It is as long as coatcheck allows any other call.
	listWait = 1500 * time.Millisecond
)

var errResharded = errors.New("the cluster's slots are moving, so the scan could miss records: run it again later")

// List implements [store.Store].
func (s *Store) List(ctx context.Context, group, prefix string) iter.Seq2[store.Record, error] {
	return func(yield func(store.Record, error) bool) {
		keys, err := s.keysIn(ctx, group, prefix)
		if err != nil {
			yield(store.Record{}, wrap(err))
			return
		}
		s.yieldRecords(ctx, keys, listWait, yield)
	}
}

// keysIn asks for all the names at once, since a cursor would not survive a fail-over.
func (s *Store) keysIn(ctx context.Context, group, prefix string) (keys []string, err error) {
	ctx, cancel := context.WithTimeout(ctx, listWait)
	defer cancel()
	names, err := s.client.ZRange(ctx, s.indexKey(group), 0, -1).Result()
	for _, name := range names {
		if strings.HasPrefix(name, prefix) {
			keys = append(keys, s.recordKey(store.Key{Group: group, Name: name}))
		}
	}
	return keys, err
}

// Scan implements [store.Store]. In a cluster it visits every primary, and
// fails if their slots are not the same afterwards.
func (s *Store) Scan(ctx context.Context) iter.Seq2[store.Record, error] {
	return func(yield func(store.Record, error) bool) {
		before, err := s.primaries(ctx)
		if err != nil {
			yield(store.Record{}, wrap(err))
			return
		}
		for primary := range before {
			if !s.scanNode(ctx, primary, yield) {
				return
			}
		}
		after, err := s.primaries(ctx)
		if err == nil && !maps.Equal(before, after) {
			err = errResharded
		}
		if err != nil {
			yield(store.Record{}, wrap(err))
		}
	}
}

func (s *Store) scanNode(ctx context.Context, node *redis.Client, yield func(store.Record, error) bool) bool {
	// A cursor means nothing to a restarted or promoted server. On one
	// connection, such a change is an error and not a gap.
	conn := node.Conn()
	defer conn.Close()
	for cursor := uint64(0); ; {
		scan := redis.NewScanCmd(ctx, nil, "scan", cursor, "match", s.recordPattern(), "count", scanCount)
		call, cancel := context.WithTimeout(ctx, maxWait)
		err := conn.Process(call, sendOnce{scan})
		cancel()
		if err != nil {
			yield(store.Record{}, wrap(err))
			return false
		}
		var keys []string
		keys, cursor = scan.Val()
		if !s.yieldRecords(ctx, keys, maxWait, yield) {
			return false
		}
		if cursor == 0 {
			return true
		}
	}
}

// yieldRecords yields the live records at keys, and reports whether to go on. Each round trip may take wait.
func (s *Store) yieldRecords(ctx context.Context, keys []string, wait time.Duration, yield func(store.Record, error) bool) bool {
	for page := range slices.Chunk(keys, maxBatch) {
		call, cancel := context.WithTimeout(ctx, wait)
		replies := s.getAll(call, page)
		cancel()
		for i, reply := range replies {
			r, err := decodeReply(s.keyOf(page[i]), reply)
			if errors.Is(err, store.ErrNotFound) {
				continue
			}
			if !yield(r, err) || err != nil {
				return false
			}
		}
	}
	return true
}

// primaries returns each primary, with the slots that it says it serves.
func (s *Store) primaries(ctx context.Context) (map[*redis.Client]string, error) {
	if s.cluster == nil {
		return map[*redis.Client]string{s.client.(*redis.Client): ""}, nil
	}
	ctx, cancel := context.WithTimeout(ctx, maxWait)
	defer cancel()
	var mu sync.Mutex
	slots := map[*redis.Client]string{}
	err := s.cluster.ForEachMaster(ctx, func(ctx context.Context, node *redis.Client) error {
		nodes, err := node.ClusterNodes(ctx).Result()
		if err != nil {
			return err
		}
		mu.Lock()
		defer mu.Unlock()
		slots[node], err = ownSlots(nodes)
		return err
	})
	return slots, err
}

// ownSlots reads CLUSTER NODES. A line's third field has its flags, and its
// slots start at the ninth; a slot in brackets is on the move.
func ownSlots(nodes string) (string, error) {
	for line := range strings.Lines(nodes) {
		if f := strings.Fields(line); len(f) >= 8 && strings.Contains(f[2], "myself,master") {
			if slots := strings.Join(f[8:], " "); !strings.Contains(slots, "[") {
				return slots, nil
			}
		}
	}
	return "", errResharded
}
