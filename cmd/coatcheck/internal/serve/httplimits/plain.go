package httplimits

import (
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"time"
)

// http2Preface is how a client that knows that we speak HTTP/2 begins (RFC 9113, section 3.4).
const http2Preface = "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"

type plainListener struct{ net.Listener }

func (l plainListener) Accept() (net.Conn, error) {
	c, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	firstHead := time.AfterFunc(headTimeout, func() { _ = c.Close() }) // the server's read then fails
	return &plainConn{conn: conn{Conn: c}, firstHead: firstHead, awaited: http2Preface}, nil
}

// A plainConn is a connection without TLS. It is a [conn] unless it begins with
// HTTP/2's preface. HTTP/2 has no lines, and the server sets its limits.
type plainConn struct {
	conn
	// firstHead is needed because net/http allows headTimeout twice: to tell the
	// protocol, and then for the head.
	firstHead *time.Timer
	// awaited is the rest of the preface, or "" once the protocol is known. Only Read uses it.
	awaited string
	isHTTP2 atomic.Bool
}

func (c *plainConn) setState(state http.ConnState) {
	if state != http.StateNew {
		c.firstHead.Stop()
	}
	c.conn.setState(state)
}

func (c *plainConn) Read(p []byte) (int, error) {
	if c.isHTTP2.Load() {
		return c.Conn.Read(p)
	}
	n, err := c.conn.Read(p)
	if c.awaited != "" {
		c.matchPreface(p[:min(n, len(c.awaited))])
	}
	return n, err
}

func (c *plainConn) matchPreface(received []byte) {
	rest, matches := strings.CutPrefix(c.awaited, string(received))
	if !matches {
		c.awaited = ""
		return
	}
	c.awaited = rest
	c.isHTTP2.Store(rest == "")
}

func (c *plainConn) Write(p []byte) (int, error) {
	if c.isHTTP2.Load() {
		return c.Conn.Write(p)
	}
	return c.conn.Write(p)
}
