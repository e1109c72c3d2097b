package gateway

import (
	"bufio"
	"context"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/internal/bridge"
	"github.com/coatcheck/coatcheck/internal/web/clientaddr"
)

// A Served is a request that has been answered. For a check, it is the request that was asked about.
type Served struct {
	// Route is one of a fixed set: a configured route, or one of our own.
	Route  string
	Status int
	// Took is the time until the answer began, so a stream's length does not count.
	Took time.Duration
	// User is "" for a guest.
	User, Method, Host, Path, Address string
}

// A recorder notes what comes of a request.
type recorder struct {
	http.ResponseWriter
	began time.Time
	Served
}

type recorderKey struct{}

func (w *recorder) note(status int) {
	if w.Status == 0 && (status >= http.StatusOK || status == http.StatusSwitchingProtocols) {
		w.Status, w.Took = status, time.Since(w.began)
	}
}

func (w *recorder) WriteHeader(status int) {
	w.note(status)
	w.ResponseWriter.WriteHeader(status)
}

func (w *recorder) Write(p []byte) (int, error) {
	w.note(http.StatusOK)
	return w.ResponseWriter.Write(p)
}

func (w *recorder) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	w.note(http.StatusSwitchingProtocols)
	return http.NewResponseController(w.ResponseWriter).Hijack()
}

func (w *recorder) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// noteUser tells the request's recorder, if it has one, who is there.
func noteUser(ctx context.Context, user string) {
	if w, ok := ctx.Value(recorderKey{}).(*recorder); ok {
		w.User = user
	}
}

// observed reports each request to Observe once it has ended.
func (g *Gateway) observed(next http.Handler) http.Handler {
	if g.Observe == nil {
		return next
	}
	bridge.Open(g.Sessions).OnLoad(noteUser)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		recording := &recorder{ResponseWriter: w, began: time.Now()}
		recording.Method, recording.Host, recording.Path = r.Method, g.host(r), r.URL.Path
		recording.Route, recording.Address = g.policy.Default().Name(), clientaddr.Text(g.proxies.Client(r))
		defer func() {
			recording.note(http.StatusOK)
			if own := ownRoute(g.settings, r.URL.Path); own != "" {
				recording.Route, recording.Path = own, own
			}
			g.Observe(recording.Served)
		}()
		next.ServeHTTP(recording, r.WithContext(context.WithValue(r.Context(), recorderKey{}, recording)))
	})
}

// ownRoutes are the first segments under our prefix. What follows one may be a secret.
var ownRoutes = map[string]bool{
	"login": true, "callback": true, "logout": true, "user": true, "account": true, "connect": true, "disconnect": true, "link": true,
	"backchannel-logout": true, "start": true, "sign_in": true, "sign_out": true, "userinfo": true, "mcp": true,
}

// ownRoute returns the one of them that path is on, or "".
func ownRoute(s *config.Settings, path string) string {
	rest, ours := strings.CutPrefix(path, s.Prefix+"/")
	if own, _, _ := strings.Cut(rest, "/"); ours && ownRoutes[own] {
		return s.Prefix + "/" + own
	}
	return ""
}

// IsOwnRoute reports whether we answer a request for path ourselves.
func IsOwnRoute(s *config.Settings, path string) bool {
	return ownRoute(s, path) != "" || path == s.Prefix+"/check"
}

func noteRoute(ctx context.Context, route string) {
	if w, ok := ctx.Value(recorderKey{}).(*recorder); ok {
		w.Route = route
	}
}

// noteCheck has a check reported as the request that it is about, if we know that.
func (g *Gateway) noteCheck(r *http.Request, d *decision, original *url.URL) {
	w, ok := r.Context().Value(recorderKey{}).(*recorder)
	if !ok {
		return
	}
	w.Route = g.checkPath
	if original != nil {
		w.Route, w.Host, w.Path, w.Method = d.Route.Name(), original.Host, original.Path, strings.Join(claimedMethods(r), ",")
	}
}
