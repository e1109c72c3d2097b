// Package logqueue stands between the log and a reader that may stall, so that
// no request, refresh or shutdown waits for that reader.
package logqueue

import (
	"bytes"
	"io"
	"log/slog"
	"sync"
	"time"
)

const (
	// maxBytes holds some 20,000 lines: those that wait, and those being written.
	maxBytes = 4 << 20
	// flushTimeout is how long Close waits for the reader.
	flushTimeout = 2 * time.Second
)

// A Queue is a writer that never blocks. Each Write is one line, which is
// passed on whole and in order, or dropped and counted.
type Queue struct {
	out     io.Writer
	stopped chan struct{}

	mu      sync.Mutex
	changed *sync.Cond
	lines   [][]byte
	size    int
	dropped int
	onDrop  func()
	closed  bool
}

// New returns a queue that writes to out until it is closed.
func New(out io.Writer) *Queue {
	q := &Queue{out: out, stopped: make(chan struct{}), onDrop: func() {}}
	q.changed = sync.NewCond(&q.mu)
	go q.drain()
	return q
}

// OnDrop has count called for each line that is dropped. It must not log.
func (q *Queue) OnDrop(count func()) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.onDrop = count
}

// Write queues a line, or drops it if the queue is full. It never fails.
func (q *Queue) Write(line []byte) (int, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.size+len(line) > maxBytes {
		q.dropped++
		q.onDrop()
	} else {
		q.lines = append(q.lines, bytes.Clone(line))
		q.size += len(line)
	}
	q.changed.Signal()
	return len(line), nil
}

// Close waits a short time for the queued lines to be written.
func (q *Queue) Close() {
	q.mu.Lock()
	q.closed = true
	q.changed.Signal()
	q.mu.Unlock()
	select {
	case <-q.stopped:
	case <-time.After(flushTimeout):
	}
}

func (q *Queue) drain() {
	defer close(q.stopped)
	direct := slog.New(slog.NewJSONHandler(q.out, nil))
	for {
		lines, dropped := q.take()
		if len(lines) == 0 && dropped == 0 {
			return
		}
		for _, line := range lines {
			_, err := q.out.Write(line)
			q.release(line, err)
		}
		if dropped > 0 {
			direct.Warn("log lines were dropped, because standard error was not read in time", "dropped", dropped)
		}
	}
}

// take waits for lines, or for a count of dropped ones. Once the queue is closed it does not wait.
func (q *Queue) take() (lines [][]byte, dropped int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for len(q.lines) == 0 && q.dropped == 0 && !q.closed {
		q.changed.Wait()
	}
	lines, dropped = q.lines, q.dropped
	q.lines, q.dropped = nil, 0
	return lines, dropped
}

// release frees the room of a line whose write ended with err.
func (q *Queue) release(line []byte, err error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.size -= len(line)
	if err != nil {
		q.onDrop() // there is nowhere to write of it
	}
}
