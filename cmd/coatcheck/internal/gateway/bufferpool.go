package gateway

import "sync"

// A bufferPool spares the proxy 32 KiB of garbage for each request.
type bufferPool struct{ pool sync.Pool }

type buffer = [32 << 10]byte

func (b *bufferPool) Get() []byte {
	if reused, ok := b.pool.Get().(*buffer); ok {
		return reused[:]
	}
	return new(buffer)[:]
}

func (b *bufferPool) Put(used []byte) { b.pool.Put((*buffer)(used)) }
