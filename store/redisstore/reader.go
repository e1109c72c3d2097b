package redisstore

import (
	"context"
	"errors"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	// eagerRoundTrips is how many round trips to one primary start without delay.
	// On a quick link so few make for large batches, which cost both sides less.
	eagerRoundTrips = 2
	// maxRoundTrips is how many there may be on a slow link, if the pool is twice as large.
	maxRoundTrips = 32
	maxBatch      = 128
	// maxQueue bounds the batches that wait: four times what can be under way.
	maxQueue = 4 * maxRoundTrips
	// slowBatch is how long a batch waits before it takes a round trip of its
	// own, and the longest that a caller can miss the end of its context.
	slowBatch = 20 * time.Millisecond
	slowLink  = 100 * time.Millisecond
	// pauseShare makes the pause after a slow round trip cost under 2% of it.
	pauseShare = 64
	// maxWait stands in for the deadline of a caller that has none.
	maxWait = 5 * time.Second
)

var errQueueFull = errors.New("too many reads are waiting for the server")

// A reader reads from one primary. With fewer than eagerRoundTrips under way, a
// read is a GET on the caller's goroutine. Otherwise it joins a batch, which is
// sent when one ends or slowBatch has passed. No read waits for a batch to fill,
// and none shares a request that was sent before it began, so each sees every
// write that was acknowledged by then.
type reader struct {
	store    *Store
	poolSize int

	mu   sync.Mutex
	busy int
	// queue is empty unless busy is at least eagerRoundTrips.
	queue []*batch
}

// A batch may grow while it is in the queue. Its replies are set before done is closed.
type batch struct {
	keys     []string
	deadline time.Time // the latest of its callers'
	replies  []reply
	done     chan struct{}
	// doneOrSlow is cancelled by finish, unless it has timed out before.
	doneOrSlow context.Context
	finish     context.CancelFunc
}

func newBatch() *batch {
	b := &batch{keys: make([]string, 0, maxBatch/4), done: make(chan struct{})}
	b.doneOrSlow, b.finish = context.WithTimeout(context.Background(), slowBatch)
	return b
}

func (s *Store) readerFor(ctx context.Context, key string) (*reader, error) {
	if s.cluster == nil {
		return &s.reader, nil
	}
	primary, err := s.cluster.MasterForKey(ctx, key)
	if err != nil {
		return nil, err
	}
	r, ok := s.shardReaders.Load(primary.Options().Addr)
	if !ok {
		r, _ = s.shardReaders.LoadOrStore(primary.Options().Addr, &reader{store: s, poolSize: primary.Options().PoolSize})
	}
	return r.(*reader), nil
}

func (r *reader) get(ctx context.Context, key string) reply {
	b, i, err := r.join(ctx, key)
	if err != nil {
		return reply{err: err}
	}
	if b == nil {
		defer r.endRoundTrip()
		letOthersJoin()
		value, err := r.store.client.Get(ctx, key).Bytes()
		return reply{value, err}
	}
	// Done may have to start a timer, so only the callers of a slow batch ask for it.
	<-b.doneOrSlow.Done()
	if errors.Is(b.doneOrSlow.Err(), context.Canceled) {
		return b.replies[i]
	}
	r.hurry(b)
	select {
	case <-b.done:
		return b.replies[i]
	case <-ctx.Done():
		return reply{err: ctx.Err()}
	}
}

// letOthersJoin comes before a round trip. If the CPU is busy, the requests that wait for it go first and
// find this round trip taken, so their reads share a batch. Otherwise it returns at once.
func letOthersJoin() { runtime.Gosched() }

// join counts a new round trip and returns nil, or else returns key's place in a batch.
func (r *reader) join(ctx context.Context, key string) (*batch, int, error) {
	deadline, ok := ctx.Deadline()
	if !ok {
		deadline = time.Now().Add(maxWait)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.busy < eagerRoundTrips {
		r.busy++
		return nil, 0, nil
	}
	if len(r.queue) == 0 || len(r.queue[len(r.queue)-1].keys) == maxBatch {
		if len(r.queue) == maxQueue {
			return nil, 0, errQueueFull
		}
		r.queue = append(r.queue, newBatch())
	}
	b := r.queue[len(r.queue)-1]
	b.keys = append(b.keys, key)
	if deadline.After(b.deadline) {
		b.deadline = deadline
	}
	return b, len(b.keys) - 1, nil
}

// hurry gives b a round trip of its own, if it still waits. Half of the pool is left for writes.
func (r *reader) hurry(b *batch) {
	r.mu.Lock()
	defer r.mu.Unlock()
	i := slices.Index(r.queue, b)
	if i < 0 || r.busy >= min(maxRoundTrips, r.poolSize/2) {
		return
	}
	r.queue = slices.Delete(r.queue, i, i+1)
	r.busy++
	go r.send(b)
}

func (r *reader) endRoundTrip() {
	if b := r.next(); b != nil {
		go r.send(b)
	}
}

// send sends b, and then the queued batches until there are none.
func (r *reader) send(b *batch) {
	for ; b != nil; b = r.next() {
		letOthersJoin()
		start := time.Now()
		ctx, cancel := context.WithDeadline(context.Background(), b.deadline)
		b.replies = r.store.getAll(ctx, b.keys)
		cancel()
		close(b.done)
		b.finish()
		// These answers let other reads in. On a slow link a moment's pause
		// saves those a whole round trip, which they would spend waiting for the next.
		if took := time.Since(start); took > slowLink {
			time.Sleep(took / pauseShare)
		}
	}
}

// next takes the oldest batch, or counts a round trip as ended and returns nil.
func (r *reader) next() *batch {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.queue) == 0 {
		r.busy--
		return nil
	}
	b := r.queue[0]
	r.queue = slices.Delete(r.queue, 0, 1)
	return b
}

// getAll reads keys in one round trip, and returns a reply for each.
func (s *Store) getAll(ctx context.Context, keys []string) []reply {
	if s.cluster != nil {
		return s.pipelineGets(ctx, keys) // MGET cannot span slots
	}
	replies := make([]reply, len(keys))
	values, err := s.client.MGet(ctx, keys...).Result()
	for i := range replies {
		if err != nil {
			replies[i].err = err
		} else if value, ok := values[i].(string); ok {
			replies[i].value = []byte(value)
		} else {
			replies[i].err = redis.Nil
		}
	}
	return replies
}

func (s *Store) pipelineGets(ctx context.Context, keys []string) []reply {
	pipe, gets := s.client.Pipeline(), make([]*redis.StringCmd, len(keys))
	for i, key := range keys {
		gets[i] = pipe.Get(ctx, key)
	}
	_, _ = pipe.Exec(ctx) // each command has its own error
	replies := make([]reply, len(keys))
	for i, get := range gets {
		replies[i].value, replies[i].err = get.Bytes()
	}
	return replies
}
