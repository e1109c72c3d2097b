package httplimits

import (
	"context"
	"crypto/tls"
	"net"
)

// A tlsListener shakes hands before it gives the server a connection. Lines can
// be counted only above TLS, but net/http speaks HTTP/2 only on a bare
// [tls.Conn]. So we must know the protocol to know whether to wrap.
type tlsListener struct {
	net.Listener
	config   *tls.Config
	accepted chan accepted
	open     context.Context
	stop     context.CancelFunc
}

type accepted struct {
	conn net.Conn
	err  error
}

func newTLSListener(socket net.Listener, config *tls.Config) *tlsListener {
	l := &tlsListener{Listener: socket, config: config, accepted: make(chan accepted)}
	l.open, l.stop = context.WithCancel(context.Background())
	go l.acceptAll()
	return l
}

func (l *tlsListener) acceptAll() {
	for l.open.Err() == nil {
		c, err := l.Listener.Accept()
		if err != nil {
			l.deliver(accepted{err: err}) // the server pauses before it takes another, or closes us
			continue
		}
		go func() { l.deliver(accepted{conn: l.handshake(c)}) }()
	}
}

func (l *tlsListener) handshake(c net.Conn) net.Conn {
	ctx, cancel := context.WithTimeout(l.open, headTimeout)
	defer cancel()
	secure := tls.Server(c, l.config)
	// The connection remembers a failure, which the server then answers and logs.
	if secure.HandshakeContext(ctx) != nil || secure.ConnectionState().NegotiatedProtocol == "h2" {
		return secure
	}
	return tlsConn{&conn{Conn: secure}, secure}
}

func (l *tlsListener) deliver(a accepted) {
	select {
	case l.accepted <- a:
	case <-l.open.Done():
		if a.conn != nil {
			_ = a.conn.Close() // nothing was said on it
		}
	}
}

func (l *tlsListener) Accept() (net.Conn, error) {
	select {
	case a := <-l.accepted:
		return a.conn, a.err
	case <-l.open.Done():
		return nil, net.ErrClosed
	}
}

func (l *tlsListener) Close() error {
	l.stop()
	return l.Listener.Close()
}

// A tlsConn is a conn from which net/http can fill in [net/http.Request.TLS].
type tlsConn struct {
	*conn
	secure *tls.Conn
}

func (c tlsConn) ConnectionState() tls.ConnectionState { return c.secure.ConnectionState() }
