package signin

import (
	"bufio"
	"io"
	"net"
	"net/http"

	"github.com/coatcheck/coatcheck/internal/web/pages"
)

// A noStoreWriter applies [pages.KeepPrivate] when the response begins,
// whichever way that is. Only then are the handler's own headers known.
type noStoreWriter struct {
	http.ResponseWriter
	begun bool
}

func (w *noStoreWriter) begin(status int) {
	// An informational response is followed by the real one.
	if w.begun || status < http.StatusOK {
		return
	}
	w.begun = true
	pages.KeepPrivate(w.Header(), status)
}

func (w *noStoreWriter) WriteHeader(status int) {
	w.begin(status)
	w.ResponseWriter.WriteHeader(status)
}

func (w *noStoreWriter) Write(b []byte) (int, error) {
	w.begin(http.StatusOK)
	return w.ResponseWriter.Write(b)
}

// ReadFrom keeps sendfile working.
func (w *noStoreWriter) ReadFrom(r io.Reader) (int64, error) {
	w.begin(http.StatusOK)
	return io.Copy(w.ResponseWriter, r)
}

func (w *noStoreWriter) Flush() { _ = w.FlushError() } // http.Flusher has no way to report it

func (w *noStoreWriter) FlushError() error {
	w.begin(http.StatusOK)
	return http.NewResponseController(w.ResponseWriter).Flush()
}

func (w *noStoreWriter) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	return http.NewResponseController(w.ResponseWriter).Hijack()
}

func (w *noStoreWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }
