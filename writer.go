package coatcheck

import (
	"bufio"
	"io"
	"net"
	"net/http"
)

// A writer adds the session's headers at the last moment, whichever way the
// response begins, so that they reflect every change and nothing overwrites them.
type writer struct {
	http.ResponseWriter
	visit *visit
	vary  [1]string
}

func (w *writer) sendHeaders() {
	v := w.visit
	v.mu.Lock()
	if v.sent {
		v.mu.Unlock()
		return
	}
	v.sent = true
	consulted := v.consulted
	var owing *session
	if owes := v.session.owes; owes&^dueBackup != 0 || owes != 0 && v.m.backup != nil {
		owing = new(v.session)
	}
	v.mu.Unlock()

	if consulted {
		w.addVary()
	}
	if owing != nil {
		v.m.keeper.send(v, w.Header(), owing)
	}
}

func (w *writer) addVary() {
	w.vary[0] = "Cookie"
	if w.visit.m.config.Bearer {
		w.vary[0] = "Authorization"
	}
	h := w.Header()
	if others := h["Vary"]; len(others) > 0 {
		h["Vary"] = append(others, w.vary[0])
	} else {
		h["Vary"] = w.vary[:]
	}
}

func (w *writer) WriteHeader(status int) {
	// An informational response is followed by the real one.
	if status >= http.StatusOK || status == http.StatusSwitchingProtocols {
		w.sendHeaders()
	}
	w.ResponseWriter.WriteHeader(status)
}

func (w *writer) Write(b []byte) (int, error) {
	w.sendHeaders()
	return w.ResponseWriter.Write(b)
}

func (w *writer) WriteString(s string) (int, error) {
	w.sendHeaders()
	return io.WriteString(w.ResponseWriter, s)
}

// ReadFrom keeps sendfile working.
func (w *writer) ReadFrom(r io.Reader) (int64, error) {
	w.sendHeaders()
	return io.Copy(w.ResponseWriter, r)
}

func (w *writer) Flush() { _ = w.FlushError() }

func (w *writer) FlushError() error {
	w.sendHeaders()
	return http.NewResponseController(w.ResponseWriter).Flush()
}

func (w *writer) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	w.sendHeaders()
	return http.NewResponseController(w.ResponseWriter).Hijack()
}

func (w *writer) Unwrap() http.ResponseWriter { return w.ResponseWriter }
