package oauth

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

// maxWaiters bounds the callers that wait for one document. Each holds a
// request, which a stranger may have sent.
const maxWaiters = 512

// A sharedDocument is a public document that any request may cause us to fetch.
// All callers share one fetch, and a pause follows each.
type sharedDocument[T any] struct {
	waiters atomic.Int32

	mu   sync.Mutex
	last *fetch[T]
}

// A fetch is one attempt to get a document. Its other fields are set before done is closed.
type fetch[T any] struct {
	done  chan struct{}
	value T
	err   error
	// next is when another fetch may begin.
	next time.Time
}

// latest returns the fetch that began last, or nil before the first.
func (d *sharedDocument[T]) latest() *fetch[T] {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.last
}

// join returns the fetch that is running or in its pause, and otherwise begins
// one. A fetch belongs to no caller, so one who leaves does not fail the rest.
func (d *sharedDocument[T]) join(ctx context.Context, pause time.Duration, get func(context.Context) (T, error)) *fetch[T] {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.last != nil && !d.last.isOld() {
		return d.last
	}
	f := &fetch[T]{done: make(chan struct{})}
	d.last = f
	go func() {
		defer close(f.done)
		f.value, f.err = get(context.WithoutCancel(ctx)) // Provider.send has a timeout
		f.next = time.Now().Add(pause)
	}()
	return f
}

func (f *fetch[T]) isDone() bool {
	select {
	case <-f.done:
		return true
	default:
		return false
	}
}

func (f *fetch[T]) isOld() bool { return f.isDone() && !time.Now().Before(f.next) }

// wait returns nil once ready is closed. It fails at once if too many wait.
func (d *sharedDocument[T]) wait(ctx context.Context, ready <-chan struct{}) *Error {
	select {
	case <-ready:
		return nil
	default:
	}
	waiters := d.waiters.Add(1)
	defer d.waiters.Add(-1)
	if waiters > maxWaiters {
		return &Error{Reason: reasonRateLimit, RetryAfter: keysPause, detail: "too many requests are waiting for the same document"}
	}
	select {
	case <-ready:
		return nil
	case <-ctx.Done():
		return networkFailure(ctx.Err())
	}
}

// waitOutPause returns nil once a fetch after f may begin.
func (d *sharedDocument[T]) waitOutPause(ctx context.Context, f *fetch[T]) *Error {
	over := make(chan struct{})
	timer := time.AfterFunc(time.Until(f.next), func() { close(over) })
	defer timer.Stop()
	return d.wait(ctx, over)
}
