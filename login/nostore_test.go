package login_test

import (
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/keyring"
	"github.com/coatcheck/coatcheck/login"
	"github.com/coatcheck/coatcheck/store/memstore"
)

// getProtected returns what a signed-in user gets from a handler behind Require, on a real server.
func getProtected(t *testing.T, handler http.HandlerFunc) testserver.Reply {
	t.Helper()
	sessions := must(coatcheck.New[struct{}](coatcheck.Config{Store: memstore.New(), Keys: must(keyring.Parse(testKey))(t)}))(t)
	flows := must(login.New(login.Config{Sessions: sessions.Manager, PublicURL: publicURL}))(t)
	mux := http.NewServeMux()
	mux.Handle("/", flows.Require(handler))
	mux.HandleFunc("/enter", func(_ http.ResponseWriter, r *http.Request) {
		if err := sessions.SignIn(r.Context(), "ada"); err != nil {
			t.Error(err)
		}
	})
	server := httptest.NewServer(flows.Handler(mux))
	defer server.Close()
	client := testserver.NewClient(t).WithoutCookies()
	cookie, _, _ := strings.Cut(client.Get(server.URL+"/enter").Header.Get("Set-Cookie"), ";")
	return client.Get(server.URL, "Cookie: "+cookie)
}

func TestRequireKeepsPagesOutOfCaches(t *testing.T) {
	const page = "<!doctype html><p>private"
	beginnings := map[string]func(http.ResponseWriter){
		"Write":       func(http.ResponseWriter) {},
		"WriteHeader": func(w http.ResponseWriter) { w.WriteHeader(http.StatusOK) },
		"Flush":       func(w http.ResponseWriter) { w.(http.Flusher).Flush() },
		"ReadFrom":    func(w http.ResponseWriter) { _, _ = w.(io.ReaderFrom).ReadFrom(strings.NewReader(page)) },
	}
	for _, c := range []struct{ contentType, own, want string }{
		{"", "", "no-store"},
		{"Text/HTML ; charset=utf-8", "", "no-store"},
		{"application/xhtml+xml", "", "no-store"},
		{"text/html", "max-age=60", "max-age=60"},
		{"image/png", "", "private"},
		{"application/pdf", "", "private"},
		{"image/png", "public, max-age=60", "public, max-age=60"},
	} {
		for name, begin := range beginnings {
			reply := getProtected(t, func(w http.ResponseWriter, _ *http.Request) {
				w.WriteHeader(http.StatusEarlyHints)
				if c.contentType != "" {
					w.Header().Set("Content-Type", c.contentType)
				}
				if c.own != "" {
					w.Header().Set("Cache-Control", c.own)
				}
				begin(w)
				_, _ = io.WriteString(w, page)
			}).Want(http.StatusOK)
			if got := reply.Header.Get("Cache-Control"); got != c.want {
				t.Errorf("%+v, begun by %s: got %q", c, name, got)
			}
		}
	}
}

func TestRequireKeepsPartsAndDatedAnswersFromSharedCaches(t *testing.T) {
	const date = "Fri, 01 Jan 2100 00:00:00 GMT"
	for _, status := range []int{http.StatusOK, http.StatusPartialContent, http.StatusMovedPermanently, http.StatusNotFound} {
		for contentType, want := range map[string]string{"video/mp4": "private", "multipart/byteranges; boundary=b": "private", "text/html": "no-store"} {
			h := getProtected(t, func(w http.ResponseWriter, _ *http.Request) {
				w.Header().Set("Content-Type", contentType)
				w.Header().Set("Expires", date)
				w.WriteHeader(status)
			}).Want(status).Header
			if h.Get("Cache-Control") != want || h.Get("Expires") != date {
				t.Errorf("%d %s: got %v", status, contentType, h)
			}
		}
	}
}

func TestRequireLeavesA304Alone(t *testing.T) {
	reply := getProtected(t, func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusNotModified) })
	if got := reply.Want(http.StatusNotModified).Header.Get("Cache-Control"); got != "" {
		t.Errorf("got %q", got)
	}
}

func TestRequireLetsHandlersReachTheConnection(t *testing.T) {
	getProtected(t, func(w http.ResponseWriter, _ *http.Request) {
		if err := http.NewResponseController(w).SetWriteDeadline(time.Time{}); err != nil {
			t.Error(err)
		}
		conn, _, err := w.(http.Hijacker).Hijack()
		if err != nil {
			t.Error(err)
			return
		}
		defer conn.Close()
		_, _ = io.WriteString(conn, "HTTP/1.1 418 Teapot\r\nConnection: close\r\n\r\n")
	}).Want(http.StatusTeapot)
}
