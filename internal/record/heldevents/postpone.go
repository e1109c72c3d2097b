// Package heldevents keeps event handlers out of work that must not stall. A
// handler is the application's code, and may block for as long as it likes.
package heldevents

import (
	"context"
	"slices"
	"sync"
)

// mostKept bounds what a long outage can pile up. Past it the middle is
// dropped: the first and the last reports tell how the work began and ended.
const mostKept = 64

type key struct{}

type backlog struct {
	mu       sync.Mutex
	reports  []func()
	released bool
}

// Reports returns a context under which [Keep] keeps reports, until release runs them in order.
func Reports(ctx context.Context) (_ context.Context, release func()) {
	b := new(backlog)
	return context.WithValue(ctx, key{}, b), func() {
		b.mu.Lock()
		reports := b.reports
		b.reports, b.released = nil, true
		b.mu.Unlock()
		for _, report := range reports {
			report()
		}
	}
}

// Keep puts off handle(ctx, e) if ctx is from [Reports], and reports whether it did.
func Keep[E any](ctx context.Context, handle func(context.Context, E), e E) bool {
	b, ok := ctx.Value(key{}).(*backlog)
	return ok && b.add(bind(ctx, handle, e))
}

// bind is apart from Keep so that e reaches the heap only when it is kept.
func bind[E any](ctx context.Context, handle func(context.Context, E), e E) func() {
	return func() { handle(ctx, e) }
}

func (b *backlog) add(report func()) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.released {
		return false
	}
	if len(b.reports) == mostKept {
		b.reports = slices.Delete(b.reports, mostKept/2, mostKept/2+1)
	}
	b.reports = append(b.reports, report)
	return true
}
