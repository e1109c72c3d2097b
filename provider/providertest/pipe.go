package providertest

import (
	"context"
	"crypto/rand"
	"errors"
	"net"
	"strings"
	"sync"
)

// A pipeListener accepts the in-memory connections that its dial method makes.
type pipeListener struct {
	addr   pipeAddr
	conns  chan net.Conn
	closed chan struct{}
	once   sync.Once
}

func newPipeListener() *pipeListener {
	return &pipeListener{
		// Each server is an issuer of its own.
		addr:   pipeAddr(strings.ToLower(rand.Text()[:8]) + ".localhost"),
		conns:  make(chan net.Conn),
		closed: make(chan struct{}),
	}
}

func (l *pipeListener) dial(ctx context.Context, _, address string) (net.Conn, error) {
	if address != l.addr.String()+":80" {
		return nil, errors.New("providertest: an in-memory server's client reaches only that server")
	}
	client, server := net.Pipe()
	select {
	case l.conns <- server:
		return client, nil
	case <-l.closed:
		return nil, net.ErrClosed
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (l *pipeListener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.conns:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *pipeListener) Close() error {
	l.once.Do(func() { close(l.closed) })
	return nil
}

func (l *pipeListener) Addr() net.Addr { return l.addr }

type pipeAddr string

func (pipeAddr) Network() string  { return "pipe" }
func (a pipeAddr) String() string { return string(a) }
