package httplimits

import (
	"bufio"
	"errors"
	"net"
	"net/http"
	"time"
)

// A clock bounds one write at a time, where [http.Server.WriteTimeout] bounds a
// whole answer, which may be a stream. It does not run between writes: HTTP/2
// would reset the stream, and TLS also writes by itself.
type clock struct {
	target interface{ SetWriteDeadline(time.Time) error }
}

// Only a closed connection refuses a deadline, and then the write fails too.
func (c clock) start() { _ = c.target.SetWriteDeadline(time.Now().Add(writeTimeout)) }
func (c clock) stop()  { _ = c.target.SetWriteDeadline(time.Time{}) }

// A timedWriter is an answer whose writes are on the clock.
type timedWriter struct {
	http.ResponseWriter
	clock    clock
	hijacked bool
}

func (w *timedWriter) WriteHeader(status int) {
	if status < http.StatusOK { // only these are sent at once
		w.clock.start()
		defer w.clock.stop()
	}
	w.ResponseWriter.WriteHeader(status)
}

func (w *timedWriter) Write(p []byte) (int, error) {
	w.clock.start()
	defer w.clock.stop()
	return w.ResponseWriter.Write(p)
}

func (w *timedWriter) FlushError() error {
	w.clock.start()
	defer w.clock.stop()
	return http.NewResponseController(w.ResponseWriter).Flush()
}

func (w *timedWriter) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	conn, buffered, err := http.NewResponseController(w.ResponseWriter).Hijack()
	if err != nil {
		return nil, nil, err
	}
	w.hijacked, conn = true, timedConn{conn}
	buffered.Writer.Reset(conn)
	return conn, buffered, nil
}

func (w *timedWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// finish starts the clock for what the server still has to send.
func (w *timedWriter) finish() {
	if !w.hijacked {
		w.clock.start()
	}
}

// A timedConn is a WebSocket, or any other upgrade, whose writes are on the clock.
type timedConn struct{ net.Conn }

func (c timedConn) Write(p []byte) (int, error) {
	clock{c.Conn}.start()
	defer clock{c.Conn}.stop()
	return c.Conn.Write(p)
}

// CloseWrite lets the proxy pass on that the app has no more to say.
func (c timedConn) CloseWrite() error {
	if half, ok := c.Conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return errors.ErrUnsupported
}
