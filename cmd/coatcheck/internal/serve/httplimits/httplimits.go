// Package httplimits bounds what one client can make the HTTP server hold: the size
// of a request's head, and the time that it takes to send a request or to read
// the answer.
//
// [Serve] applies the limits to every request. A handler that has admitted a
// request calls [AllowUpload] to give its body more time.
package httplimits

import (
	"net"
	"net/http"
	"time"
)

const (
	// maxHeadBytes leaves room over the 64 KB of many cookies, a large token and 500 groups.
	// HTTP/2 adds 32 bytes for each cookie and line, which brings that to 100 KB.
	maxHeadBytes = 128 << 10
	// maxHeadLines keeps a head of tiny lines from the handlers and the app.
	maxHeadLines = 1000
	// maxStreams bounds the requests on one HTTP/2 connection.
	maxStreams = 100
	// maxFrameBytes is HTTP/2's least. Each connection keeps a buffer for its largest frame.
	maxFrameBytes = 16 << 10

	// headTimeout bounds a TLS handshake, and then a request's head.
	headTimeout = 10 * time.Second
	// requestTimeout bounds the head and the body together.
	requestTimeout = 25 * time.Second
	// writeTimeout bounds each write, and not the answer, which may be a stream.
	writeTimeout = time.Minute
	idleTimeout  = 2 * time.Minute
)

// Serve sets the limits on server, and runs it on socket: with TLS, if it has a TLSConfig.
// It speaks HTTP/1 and HTTP/2 either way.
func Serve(server *http.Server, socket net.Listener) error {
	server.Handler = limitRequests(server.Handler)
	server.MaxHeaderBytes = maxHeadBytes
	server.ReadHeaderTimeout, server.ReadTimeout, server.IdleTimeout = headTimeout, requestTimeout, idleTimeout
	server.HTTP2 = &http.HTTP2Config{MaxConcurrentStreams: maxStreams, MaxReadFrameSize: maxFrameBytes, WriteByteTimeout: writeTimeout}
	server.WriteTimeout = writeTimeout // for what the server says by itself
	server.Protocols = new(http.Protocols)
	server.Protocols.SetHTTP1(true)
	if server.TLSConfig == nil {
		server.Protocols.SetUnencryptedHTTP2(true)
		return server.Serve(socket)
	}
	server.Protocols.SetHTTP2(true)
	return server.ServeTLS(socket, "", "")
}

func limitRequests(next http.Handler) http.Handler {
	return http.HandlerFunc(func(bare http.ResponseWriter, r *http.Request) {
		w := &timedWriter{ResponseWriter: bare, clock: clock{http.NewResponseController(bare)}}
		defer w.finish()
		// The server writes "100 Continue" by itself, so its own deadline must stand.
		if owesContinue := r.ProtoMajor == 1 && r.Header.Get("Expect") != ""; !owesContinue {
			w.clock.stop()
		}
		lines := 0
		for _, values := range r.Header {
			lines += len(values)
		}
		if lines > maxHeadLines {
			w.Header().Set("Connection", "close")
			http.Error(w, "the request has too many header lines", http.StatusRequestHeaderFieldsTooLarge)
			return
		}
		next.ServeHTTP(w, r)
	})
}
