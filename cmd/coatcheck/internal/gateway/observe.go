package gateway

import (
	"bufio"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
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
	// Pass is the id of the one that it came with, if any.
	Pass string
}

// A recorder notes what comes of a request.
type recorder struct {
	http.ResponseWriter
	began  time.Time
	status int
	took   time.Duration
}

func (w *recorder) note(status int) {
	isFinal := status >= http.StatusOK || status == http.StatusSwitchingProtocols
	if w.status == 0 && isFinal {
		w.status, w.took = status, time.Since(w.began)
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

// ownRoutes are the first segments under our prefix. What follows one may be a secret.
var ownRoutes = map[string]bool{
	"login": true, "callback": true, "logout": true, "user": true, "account": true, "connect": true, "disconnect": true, "link": true,
	"backchannel-logout": true, "start": true, "sign_in": true, "sign_out": true, "userinfo": true, "mcp": true,
}

func isOwnSegment(s *config.Settings, segment string) bool {
	if segment == "passes" {
		return s.Passes.Routes != nil
	}
	return ownRoutes[segment]
}

// ownRoute returns the one of them that path is on, or "".
func ownRoute(s *config.Settings, path string) string {
	rest, ours := strings.CutPrefix(path, s.Prefix+"/")
	if own, _, _ := strings.Cut(rest, "/"); ours && isOwnSegment(s, own) {
		return s.Prefix + "/" + own
	}
	return ""
}

// IsOwnRoute reports whether we answer a request for path ourselves.
func IsOwnRoute(s *config.Settings, path string) bool {
	return ownRoute(s, path) != "" || path == s.Prefix+"/check"
}

// report tells Observe of a request that has ended. A check is reported as the request that it is about, if we know that.
func (g *Gateway) report(r *http.Request, v *visit, w *recorder) {
	w.note(http.StatusOK)
	s := Served{
		Route: "/", Status: w.status, Took: w.took,
		User: v.user, Method: r.Method, Host: g.host(r), Path: r.URL.Path, Address: clientaddr.Text(g.proxies.Client(r)),
	}
	if v.pass != nil {
		s.Pass = v.pass.ID
	}
	switch own := ownRoute(g.settings, r.URL.Path); {
	case v.check != nil && v.check.original != nil:
		s.Route, s.Host, s.Path, s.Method = v.Route.Name(), v.check.original.Host, v.check.original.Path, strings.Join(v.check.methods, ",")
	case v.check != nil:
		s.Route, s.Path = g.checkPath, g.checkPath
	case own != "":
		s.Route, s.Path = own, own
	case v.own != "":
		s.Route = v.own
	case v.Route != nil:
		s.Route = v.Route.Name()
	}
	g.Observe(s)
}
