package awskms

import (
	"bytes"
	"sync"
	"time"
)

const (
	maxCacheTTL  = time.Minute
	maxCacheSize = 10_000
)

// A cache keeps data keys for a fixed time, which use does not extend. It holds
// its own copies, and wipes each one as it goes.
type cache struct {
	ttl time.Duration

	mu   sync.Mutex
	keys map[cacheKey]cached
}

// A cacheKey has the record too, or the cache would skip the check that KMS
// makes of the encryption context.
type cacheKey struct{ record, wrapped string }

type cached struct {
	key   []byte
	until time.Time
	wipe  *time.Timer
}

func newCache(ttl time.Duration) *cache { return &cache{ttl: ttl, keys: map[cacheKey]cached{}} }

func (c *cache) get(record string, wrapped []byte) []byte {
	c.mu.Lock()
	defer c.mu.Unlock()
	if e := c.keys[cacheKey{record, string(wrapped)}]; time.Now().Before(e.until) {
		return bytes.Clone(e.key)
	}
	return nil
}

// put keeps key if there is room. A full cache has room again within the TTL.
func (c *cache) put(record string, wrapped, key []byte) {
	if c.ttl == 0 {
		return
	}
	id := cacheKey{record, string(wrapped)}
	c.mu.Lock()
	defer c.mu.Unlock()
	if _, ok := c.keys[id]; ok || len(c.keys) >= maxCacheSize {
		return
	}
	c.keys[id] = cached{bytes.Clone(key), time.Now().Add(c.ttl), time.AfterFunc(c.ttl, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		clear(c.keys[id].key)
		delete(c.keys, id)
	})}
}

func (c *cache) clear() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, e := range c.keys {
		e.wipe.Stop()
		clear(e.key)
	}
	clear(c.keys)
}
