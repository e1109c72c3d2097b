package httplimits

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

// A site is a server on connections in memory, in a synctest bubble.
type site struct {
	*testing.T
	client *http.Client
	url    string
	proto  string
	conns  chan net.Conn
	close  func()
	// running counts the handlers that have not returned.
	running atomic.Int32
}

func (s *site) Addr() net.Addr { return new(net.TCPAddr) }
func (s *site) Close() error   { s.close(); return nil }

func (s *site) Accept() (net.Conn, error) {
	if c, ok := <-s.conns; ok {
		return c, nil
	}
	return nil, net.ErrClosed
}

func (s *site) dial(context.Context, string, string) (net.Conn, error) {
	ours, theirs := net.Pipe()
	s.conns <- theirs
	return clientEnd{ours}, nil
}

// A clientEnd gives up on TLS's closing alert, the only write that has a
// deadline. A pipe has no buffer, so two ends that close at once would block.
type clientEnd struct{ net.Conn }

func (c clientEnd) SetWriteDeadline(time.Time) error { return c.Conn.SetWriteDeadline(time.Now()) }

func (s *site) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s.running.Add(1)
	defer s.running.Add(-1)
	if r.Proto != s.proto || (r.TLS != nil) != strings.HasPrefix(s.url, "https") {
		s.Errorf("the request has %s and TLS %v", r.Proto, r.TLS != nil)
	}
	switch r.URL.Path {
	case "/refuse":
		w.WriteHeader(http.StatusUnauthorized)
	case "/own":
		_, _ = io.Copy(io.Discard, r.Body)
	case "/endless":
		for block := make([]byte, 32<<10); ; {
			if _, err := w.Write(block); err != nil {
				return
			}
		}
	case "/upgrade":
		conn, buffered, _ := http.NewResponseController(w).Hijack()
		defer conn.Close()
		fmt.Fprint(buffered, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: a\r\n\r\n")
		for err := buffered.Flush(); err == nil; {
			_, err = conn.Write(make([]byte, 32<<10))
		}
	case "/admitted":
		body, finish := AllowUpload(w, r)
		defer finish()
		n, _ := io.Copy(io.Discard, body)
		_, _ = body.Read(make([]byte, 1)) // as net/http's client does
		select {
		case <-time.After(2 * uploadStall):
			fmt.Fprint(w, n)
		case <-r.Context().Done():
		}
	}
}

func eachProtocol(t *testing.T, test func(*site)) {
	t.Helper()
	cert, err := tls.LoadX509KeyPair(testserver.SelfSigned(t))
	if err != nil {
		t.Fatal(err)
	}
	for _, name := range []string{"http HTTP/1.1", "http HTTP/2.0", "https HTTP/1.1", "https HTTP/2.0"} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				scheme, proto, _ := strings.Cut(name, " ")
				s := &site{T: t, url: scheme + "://site.test", proto: proto, conns: make(chan net.Conn)}
				s.close = sync.OnceFunc(func() { close(s.conns) })
				var protocols http.Protocols
				protocols.SetHTTP1(proto == "HTTP/1.1")
				protocols.SetHTTP2(name == "https HTTP/2.0")
				protocols.SetUnencryptedHTTP2(name == "http HTTP/2.0")
				s.client = &http.Client{Transport: &http.Transport{
					DialContext: s.dial, Protocols: &protocols, TLSClientConfig: &tls.Config{InsecureSkipVerify: true},
				}}
				server := &http.Server{Handler: s, ErrorLog: log.New(io.Discard, "", 0)}
				if scheme == "https" {
					server.TLSConfig = &tls.Config{Certificates: []tls.Certificate{cert}}
				}
				go func() { _ = Serve(server, s) }()
				test(s)
				_ = server.Close()
				time.Sleep(time.Hour)
			})
		})
	}
}

// post returns the answer's status and body, or 0.
func (s *site) post(path string, body io.Reader, header http.Header) (int, string) {
	r, _ := http.NewRequestWithContext(s.Context(), http.MethodPost, s.url+path, body)
	if header != nil {
		r.Header = header
	}
	resp, err := s.client.Do(r)
	if err != nil {
		return 0, ""
	}
	defer resp.Body.Close()
	text, _ := io.ReadAll(resp.Body)
	return resp.StatusCode, string(text)
}

// trickle is a body of n bytes, each after a pause.
func trickle(n int, pause time.Duration) io.Reader {
	r, w := io.Pipe()
	go func() {
		defer w.Close()
		for range n {
			time.Sleep(pause)
			if _, err := w.Write([]byte("x")); err != nil {
				return
			}
		}
	}()
	return r
}

func TestASlowBodyIsCutOff(t *testing.T) {
	eachProtocol(t, func(s *site) {
		var ended atomic.Int32
		for _, path := range []string{"/own", "/refuse"} {
			for _, pause := range []time.Duration{2 * time.Second, 10 * time.Minute} {
				go func() {
					s.post(path, trickle(100, pause), nil)
					ended.Add(1)
				}()
			}
		}
		time.Sleep(30 * time.Second)
		if ended.Load() != 4 || s.running.Load() != 0 {
			s.Errorf("%d of 4 requests ended, and %d handlers run", ended.Load(), s.running.Load())
		}
	})
}

func TestAnAdmittedUploadAndItsAnswerMayTakeLong(t *testing.T) {
	eachProtocol(t, func(s *site) {
		for _, n := range []int{5, 1} {
			if _, got := s.post("/admitted", trickle(n, 2*time.Minute), nil); got != fmt.Sprint(n) {
				s.Errorf("%q of %d bytes arrived", got, n)
			}
		}
		if _, got := s.post("/admitted", trickle(2, 2*time.Minute), http.Header{"Expect": {"100-continue"}}); got != "2" {
			s.Errorf("after 100 Continue, got %q", got)
		}
		if _, got := s.post("/admitted", nil, nil); got != "0" {
			s.Errorf("with no body, got %q", got)
		}
		if _, got := s.post("/admitted", trickle(1, uploadStall+time.Second), nil); got == "1" {
			s.Error("a stalled upload went on")
		}
	})
}

func TestAClientThatDoesNotReadIsCutOff(t *testing.T) {
	t.Run("an answer", func(t *testing.T) { leaveUnread(t, "/endless") })
	t.Run("an upgrade", func(t *testing.T) { leaveUnread(t, "/upgrade") })
}

func leaveUnread(t *testing.T, path string) {
	t.Helper()
	eachProtocol(t, func(s *site) {
		if path == "/upgrade" && s.proto != "HTTP/1.1" {
			return
		}
		r, _ := http.NewRequestWithContext(s.Context(), http.MethodGet, s.url+path, nil)
		resp, err := s.client.Do(r)
		if err != nil {
			s.Fatal(err)
		}
		defer resp.Body.Close()
		time.Sleep(writeTimeout - time.Second)
		before := s.running.Load()
		time.Sleep(10 * time.Second)
		if before != 1 || s.running.Load() != 0 {
			s.Errorf("%d handlers ran before the limit, and %d after", before, s.running.Load())
		}
	})
}

func TestHeads(t *testing.T) {
	eachProtocol(t, func(s *site) {
		large := http.Header{"Authorization": {strings.Repeat("t", 45<<10)}, "Cookie": {strings.Repeat("name=0123456789; ", 300) + "a=b"}}
		for i := range 500 {
			large.Add("X-Group", fmt.Sprintf("%036d", i))
		}
		// Neither an earlier head's lines nor a body's count.
		for range 3 {
			if status, _ := s.post("/own", strings.NewReader(strings.Repeat("\n", 50_000)), large); status != http.StatusOK {
				s.Errorf("a real user's head got %d", status)
			}
		}
		if status, _ := s.post("/own", nil, http.Header{"A": make([]string, maxHeadLines+1)}); status != http.StatusRequestHeaderFieldsTooLarge {
			s.Errorf("too many lines got %d", status)
		}
		if s.proto != "HTTP/1.1" {
			return // HTTP/2's client would wait on a mutex, which stops the bubble's clock
		}
		if status, _ := s.post("/own", nil, http.Header{"A": {strings.Repeat("a", 2*maxHeadBytes)}}); status == http.StatusOK {
			s.Error("too many bytes were accepted")
		}
	})
}

func TestASlowFirstHeadIsCutOff(t *testing.T) {
	eachProtocol(t, func(s *site) {
		if s.url != "http://site.test" {
			return
		}
		for _, late := range []string{"", "PRI * HT", "GET /a/long/path HTTP/1.1\r\n"} {
			c, _ := s.dial(s.Context(), "", "")
			start := time.Now()
			time.Sleep(headTimeout - time.Second)
			fmt.Fprint(c, late)
			_, _ = io.Copy(io.Discard, c)
			if took := time.Since(start); took > 2*headTimeout { // once to tell the protocol, and once for the head
				s.Errorf("after %q the connection lasted %v", late, took)
			}
		}
	})
}
