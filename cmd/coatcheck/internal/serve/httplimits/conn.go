package httplimits

import (
	"bytes"
	"errors"
	"net"
	"net/http"
	"sync/atomic"
	"time"
)

var errTooManyLines = errors.New("the request has too many header lines")

// A conn is an HTTP/1 connection. It stops a head of too many lines while that
// arrives, since net/http builds all of it before a handler can look.
type conn struct {
	net.Conn
	// inRequest is false while the server waits for a head, or reads one.
	inRequest atomic.Bool
	headLines atomic.Int64
}

// noteState is for [http.Server.ConnState]. A connection turns active once a head is read.
func noteState(c net.Conn, state http.ConnState) {
	if c, ok := c.(interface{ setState(http.ConnState) }); ok {
		c.setState(state)
	}
}

func (c *conn) setState(state http.ConnState) {
	c.inRequest.Store(state != http.StateNew && state != http.StateIdle)
	c.headLines.Store(0)
}

func (c *conn) Read(p []byte) (int, error) {
	if c.inRequest.Load() {
		return c.Conn.Read(p)
	}
	// A read may bring the start of the body too. So its lines count against
	// the head only when the server asks for more.
	const requestAndHostLines = 2
	if c.headLines.Load() > maxHeadLines+requestAndHostLines {
		return 0, errTooManyLines
	}
	n, err := c.Conn.Read(p)
	c.headLines.Add(int64(bytes.Count(p[:n], []byte("\n"))))
	return n, err
}

func (c *conn) Write(p []byte) (int, error) {
	if err := c.SetWriteDeadline(time.Now().Add(writeTimeout)); err != nil {
		return 0, err
	}
	n, err := c.Conn.Write(p)
	if err == nil {
		// TLS also writes by itself, at any later time.
		err = c.SetWriteDeadline(time.Time{})
	}
	return n, err
}

// CloseWrite lets the server deliver a refusal to a client that is still sending.
func (c *conn) CloseWrite() error {
	if half, ok := c.Conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return errors.ErrUnsupported
}
