package middleware

import (
	"bufio"
	"io"
	"net"
	"net/http"
	"slices"

	"github.com/coatcheck/coatcheck/internal/session"
)

// A writer adds the session's headers at the last moment, whichever way the
// response begins, so that they reflect every change and nothing overwrites them.
type writer struct {
	http.ResponseWriter
	request *request
	vary    [1]string
	// staged are the cookies that stage has set, and a later change may replace.
	staged []string
}

// A frameworkWriter is gin's. Its handlers write to it and not to our writer, so
// we never see the response begin. Instead we ask it whether that has happened.
type frameworkWriter interface{ Written() bool }

// bypassed reports whether the response has begun without us.
func (w *writer) bypassed() bool {
	framework, ok := w.ResponseWriter.(frameworkWriter)
	return ok && framework.Written()
}

// stage sets the headers now, if the last moment may never come.
func (w *writer) stage() {
	if _, ok := w.ResponseWriter.(frameworkWriter); ok && !w.bypassed() {
		w.setHeaders(false)
	}
}

func (w *writer) sendHeaders() { w.setHeaders(true) }

func (w *writer) setHeaders(final bool) {
	r := w.request
	r.mu.Lock()
	if r.sent {
		r.mu.Unlock()
		return
	}
	r.sent = final
	consulted, pending := r.consulted, r.session.Pending
	if r.m.backup == nil {
		pending &^= session.NewBackup
	}
	var toSend *session.Session
	if pending != 0 {
		toSend = new(r.session)
	}
	ended := toSend == nil && r.cameWithDeadCookie()
	r.mu.Unlock()

	mayDependOnSession := consulted || !final
	if mayDependOnSession && w.vary[0] == "" {
		w.addVary()
	}
	if toSend == nil && !ended && w.staged == nil {
		return
	}
	h := w.Header()
	if w.staged != nil {
		h["Set-Cookie"] = slices.DeleteFunc(h["Set-Cookie"], func(line string) bool { return slices.Contains(w.staged, line) })
	}
	others := len(h["Set-Cookie"])
	if toSend != nil {
		r.m.transport.send(r, h, toSend)
	}
	if ended {
		r.sendEnded(h)
	}
	if !final {
		w.staged = slices.Clone(h["Set-Cookie"][others:])
	}
}

func (w *writer) addVary() {
	w.vary[0] = w.request.m.transport.vary()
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
