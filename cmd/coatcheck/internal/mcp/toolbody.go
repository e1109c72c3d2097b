package mcp

import (
	"context"
	"errors"
	"hash/maphash"
	"io"
	"net/http"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/mcp/jsonrpc"
	"github.com/coatcheck/coatcheck/internal/record"
)

// We hold a call's body in order to read it. These bound what that takes.
const (
	// A smallBody costs about as much as its connection, and is not counted.
	smallBody   = 64 << 10
	allBodies   = 256 << 20
	waitForRoom = 10 * time.Second
	// uploadsEach keeps one user's slow uploads from taking all of the room.
	uploadsEach = 2
)

// A room is the memory for large bodies.
type room struct {
	bytes *semaphore.Weighted
	// Each user takes turns at one of uploads, by a hash.
	uploads [256]*semaphore.Weighted
	seed    maphash.Seed
}

// bodyRoom is the whole process's, so that a reload gives no more.
var bodyRoom = newRoom(allBodies)

func newRoom(size int64) *room {
	m := &room{bytes: semaphore.NewWeighted(size), seed: maphash.MakeSeed()}
	for i := range m.uploads {
		m.uploads[i] = semaphore.NewWeighted(uploadsEach)
	}
	return m
}

var (
	errTooLarge = errors.New("the message is over 32 MiB")
	errNoRoom   = record.Unavailable(errors.New("too many large MCP calls are under way"))
)

// hold reads r's body. With an error, it returns as much as it has read. Either way, the caller must give back what it took.
func (m *room) hold(r *http.Request, user string) (body []byte, took int64, err error) {
	switch {
	case r.ContentLength > jsonrpc.MaxSize:
		return nil, 0, errTooLarge
	case r.ContentLength < 0:
		body, err = io.ReadAll(io.LimitReader(r.Body, smallBody+1))
		if err != nil || len(body) <= smallBody {
			return body, 0, err
		}
		took = jsonrpc.MaxSize
	case r.ContentLength <= smallBody:
		body, err = fill(make([]byte, 0, r.ContentLength+1), r.Body)
		return body, 0, err
	default:
		took = r.ContentLength
	}

	ctx, cancel := context.WithTimeout(r.Context(), waitForRoom)
	defer cancel()
	turn := m.uploads[maphash.String(m.seed, user)%uint64(len(m.uploads))]
	if turn.Acquire(ctx, 1) != nil {
		return body, 0, errNoRoom
	}
	defer turn.Release(1)
	if m.bytes.Acquire(ctx, took) != nil {
		return body, 0, errNoRoom
	}
	body, err = fill(append(make([]byte, 0, took+1), body...), r.Body)
	return body, took, err
}

// fill appends all of a body to buffer, whose capacity it must not reach.
func fill(buffer []byte, body io.Reader) ([]byte, error) {
	for len(buffer) < cap(buffer) {
		n, err := body.Read(buffer[len(buffer):cap(buffer)])
		buffer = buffer[:len(buffer)+n]
		if errors.Is(err, io.EOF) && len(buffer) < cap(buffer) {
			return buffer, nil
		}
		if err != nil && !errors.Is(err, io.EOF) {
			return buffer, err
		}
	}
	return buffer, errTooLarge
}

func (m *room) giveBack(took int64) {
	if took > 0 {
		m.bytes.Release(took)
	}
}
