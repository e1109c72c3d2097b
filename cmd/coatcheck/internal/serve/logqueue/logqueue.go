// Package logqueue stands between the log and a reader that may stall, so that
// no request, refresh or shutdown waits for that reader.
//
// As the queue fills, lines of the access log are dropped first. Then [Queue.Stalled]
// stops tokens from being handed out, while there is still room to tell of logouts.
package logqueue

import (
	"bytes"
	"errors"
	"io"
	"log/slog"
	"sync"
	"time"

	"github.com/coatcheck/coatcheck/internal/record"
)

const (
	// maxBytes holds some 20,000 lines: those that wait, and those being written.
	maxBytes = 4 << 20
	// accessBytes is how full the queue may be for an access line to join it, and stalledBytes for a token to be handed out.
	accessBytes  = maxBytes / 4
	stalledBytes = maxBytes / 2
	// flushTimeout is how long Close waits for the reader.
	flushTimeout = 2 * time.Second
	// On a busy server, lines gather for gatherTime and share a write. Linux does not split one of batchBytes to a pipe.
	gatherTime = 5 * time.Millisecond
	batchBytes = 4096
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
	// failing is whether the last write to out failed.
	failing bool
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
func (q *Queue) Write(line []byte) (int, error) { return q.add(line, maxBytes) }

// An accessWriter writes the lines that are dropped first.
type accessWriter struct{ q *Queue }

func (w accessWriter) Write(line []byte) (int, error) { return w.q.add(line, accessBytes) }

var errStalled = errors.New("standard error is not being read, so a token could not be written to the audit log")

// Stalled returns an outage if a line that is written now may be lost. A nil queue never stalls.
func (q *Queue) Stalled() error {
	if q == nil {
		return nil
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.failing || q.size > stalledBytes {
		return record.Unavailable(errStalled)
	}
	return nil
}

// A Handler writes JSON lines to a queue.
type Handler struct {
	slog.Handler
	Queue *Queue
	// Access is for the access log.
	Access slog.Handler
}

// Logger returns a logger with a [Handler].
func (q *Queue) Logger(level slog.Level) *slog.Logger {
	return slog.New(Handler{slog.NewJSONHandler(q, &slog.HandlerOptions{Level: level}), q, slog.NewJSONHandler(accessWriter{q}, nil)})
}

func (q *Queue) add(line []byte, limit int) (int, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.size+len(line) > limit {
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
		for len(lines) > 0 {
			batch := lines[:batchLength(lines)]
			lines = lines[len(batch):]
			text := bytes.Join(batch, nil)
			_, err := q.out.Write(text)
			q.release(len(batch), len(text), err)
		}
		if dropped > 0 {
			direct.Warn("log lines were dropped, because standard error was not read in time", "dropped", dropped)
		}
		if !q.isClosed() {
			time.Sleep(gatherTime)
		}
	}
}

func (q *Queue) isClosed() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.closed
}

// batchLength returns how many of the lines go in one write: at least one.
func batchLength(lines [][]byte) int {
	size := len(lines[0])
	for i, line := range lines[1:] {
		if size += len(line); size > batchBytes {
			return i + 1
		}
	}
	return len(lines)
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

// release frees the room of lines whose write ended with err.
func (q *Queue) release(lines, size int, err error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.size -= size
	q.failing = err != nil
	for ; err != nil && lines > 0; lines-- {
		q.onDrop() // there is nowhere to write of it
	}
}
