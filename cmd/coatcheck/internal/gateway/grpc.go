package gateway

import (
	"context"
	"io"
	"net/http"
	"strings"
)

// isGRPC reports whether r is a call by gRPC or gRPC-Web.
func isGRPC(r *http.Request) bool {
	return strings.HasPrefix(strings.ToLower(r.Header.Get("Content-Type")), "application/grpc")
}

// interruptible returns a body whose Read ends when it is closed, or ctx ends.
//
// A gRPC client may keep its side open and say nothing. While net/http's client
// waits for more of such a body, it heeds neither ctx nor the app's end of the
// call. The goroutine ends with the handler, when the server closes body.
func interruptible(ctx context.Context, body io.Reader) io.ReadCloser {
	r, w := io.Pipe()
	context.AfterFunc(ctx, func() { w.CloseWithError(context.Cause(ctx)) })
	go func() {
		_, err := io.Copy(w, body)
		w.CloseWithError(err)
	}()
	return r
}
