package serve

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/gateway"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/serve/logqueue"
	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/web/origin"
	"github.com/coatcheck/coatcheck/store"
)

// A Server is "coatcheck serve": a core, and its listeners.
type Server struct {
	// URL is the public URL, and AdminURL the private listener's, if there is one.
	URL, AdminURL string

	// core has what lasts through a reload: the store, the keys and the log.
	core *Core
	// started are the settings as they were given at the start.
	started       config.Settings
	keys          reloadableKeys
	public, admin *listener

	// reloading lines reloads up, and swapping guards wired against them.
	reloading sync.Mutex
	swapping  sync.RWMutex
	wired     *wiring

	// draining ends when the server begins to stop, and flushing when it can wait no longer for tokens to be stored.
	draining, flushing          context.Context
	beginDraining, stopFlushing context.CancelFunc
	background                  sync.WaitGroup

	metricsHandler http.Handler
	requests       *prometheus.HistogramVec
	// count feeds the metrics, and not the log.
	count     event.Handler
	accessLog slog.Handler
	// auditLog is nil unless tokens that are handed out are logged to a queue.
	auditLog *logqueue.Queue
}

// Start binds the listeners and wires everything. Wrap, if not nil, gets to
// stand between the libraries and the store.
func Start(ctx context.Context, s *config.Settings, logger *slog.Logger, wrap func(store.Store) store.Store) (*Server, error) {
	srv := &Server{core: &Core{settings: s, logger: logger}, started: *s}
	srv.draining, srv.beginDraining = context.WithCancel(context.Background())
	srv.flushing, srv.stopFlushing = context.WithCancel(context.Background())
	if err := srv.start(ctx, wrap); err != nil {
		srv.beginDraining()
		srv.stopFlushing()
		return nil, errors.Join(err, srv.core.Close(ctx))
	}
	return srv, nil
}

func (srv *Server) start(ctx context.Context, wrap func(store.Store) store.Store) (err error) {
	c, s := srv.core, srv.core.settings
	if err := CheckServing(s); err != nil {
		return err
	}
	if err := srv.listen(ctx); err != nil {
		return err
	}
	if err := srv.observe(); err != nil {
		return err
	}
	if err := c.openStorage(ctx, true); err != nil {
		return err
	}
	if s.Embedded {
		if err := c.refuseOtherKeys(ctx); err != nil {
			return err
		}
	}
	srv.keys.follow(c)
	sampled := *c // before wrap, which is to see only the calls of requests
	if wrap != nil {
		c.store = wrap(c.store)
	}
	srv.wired, err = srv.wire(ctx, s)
	if err != nil {
		return err
	}
	if srv.public != nil {
		srv.public.server.Handler = srv.current(func(w *wiring) http.Handler { return w.public })
	}
	if srv.admin != nil {
		srv.admin.server.Handler = srv.current(func(w *wiring) http.Handler { return w.admin })
	}
	srv.startChores(srv.wired)
	srv.background.Go(func() { sampled.warnOfSample(srv.draining) })
	return nil
}

// CheckServing refuses settings with which the server could not do its job.
func CheckServing(s *config.Settings) error {
	signIns := len(s.SignIns())
	admitsAnyone := signIns > 0 || s.AcceptsBearers()
	public, _ := url.Parse(PublicURL(s, s.Listen)) // both were checked
	onEveryAddress := s.PublicURL == "" && strings.HasPrefix(s.Listen, ":")
	exposed := public != nil && public.Scheme == "http" && !origin.IsLoopback(public.Hostname())
	unsafeURL := public == nil || onEveryAddress || exposed
	switch {
	case s.Embedded: // no browser comes to it
	case !admitsAnyone && s.Upstream != "":
		return s.Errorf("upstream", "needs a sign-in provider: set --issuer and --client-id")
	case !admitsAnyone && s.AdminListen == "":
		return errors.New(`there is nothing to serve: set --issuer to sign users in, or --admin-listen for the private API; or try "coatcheck demo"`)
	case admitsAnyone && len(s.Allow) == 0:
		return s.Errorf("allow", "is required with a sign-in provider or a bearer audience: use @example.com, an address, group:NAME, or * for all whom the provider knows")
	case signIns > 1 && s.Compat != "":
		return s.Errorf("compat", "works with one sign-in provider, since the bare subjects of two could collide")
	case signIns > 0 && unsafeURL:
		return s.Errorf("public-url", "must be the https address that browsers use: plain HTTP is safe only on loopback")
	}
	_, err := gateway.New(s, nil)
	return err
}

// PublicURL returns the address that browsers use for a server that listens at address.
func PublicURL(s *config.Settings, address string) string {
	switch {
	case s.PublicURL != "":
		return strings.TrimSuffix(s.PublicURL, "/")
	case strings.HasPrefix(address, ":"):
		// Browsers elsewhere need a public URL. Without one, only the private API is of use.
		address = "localhost" + address
	}
	if s.TLSCert != "" {
		return "https://" + strings.ToLower(address)
	}
	return "http://" + strings.ToLower(address)
}

// tlsConfig returns nil for plain HTTP.
func (srv *Server) tlsConfig() (*tls.Config, error) {
	s := srv.core.settings
	if s.TLSCert == "" {
		return nil, nil
	}
	config, err := newTLSConfig(s.TLSCert, s.TLSKey, srv.core.logger)
	if err != nil {
		return nil, s.Errorf("tls-cert", "%w", err)
	}
	return config, nil
}

func (srv *Server) listen(ctx context.Context) error {
	c, s := srv.core, srv.core.settings
	if s.Embedded {
		s.PublicURL = cmp.Or(s.PublicURL, unvisitedURL(s))
		return srv.listenPrivately(ctx)
	}
	tlsConfig, err := srv.tlsConfig()
	if err != nil {
		return err
	}
	srv.public, err = listen(ctx, "tcp", s.Listen, tlsConfig, c.logger)
	if err != nil {
		return s.Errorf("listen", "%w", err)
	}
	c.onClose(srv.public.close)
	host, _, _ := net.SplitHostPort(s.Listen)
	s.PublicURL = PublicURL(s, net.JoinHostPort(host, srv.public.port()))
	srv.URL = s.PublicURL
	if s.AdminListen == "" {
		return nil
	}
	return srv.listenPrivately(ctx)
}

// adminTLSConfig returns nil for plain HTTP.
func (srv *Server) adminTLSConfig() (*tls.Config, error) {
	s := srv.core.settings
	if s.AdminTLSCert == "" {
		return nil, nil
	}
	config, err := newTLSConfig(s.AdminTLSCert, s.AdminTLSKey, srv.core.logger)
	if err != nil {
		return nil, s.Errorf("admin-tls-cert", "%w", err)
	}
	return config, nil
}

func (srv *Server) listenPrivately(ctx context.Context) error {
	c, s := srv.core, srv.core.settings
	tlsConfig, err := srv.adminTLSConfig()
	if err != nil {
		return err
	}
	network, address := "tcp", s.AdminListen
	if socket := s.AdminSocket(); socket != "" {
		network, address = "unix", socket
		removeStaleSocket(ctx, socket)
	}
	srv.admin, err = listen(ctx, network, address, tlsConfig, c.logger)
	if err != nil {
		return s.Errorf("admin-listen", "%w", err)
	}
	c.onClose(srv.admin.close)
	switch bound := srv.admin.socket.Addr().String(); {
	case network == "unix":
		srv.AdminURL = "unix:" + bound
		return os.Chmod(address, 0o660) //nolint:gosec // the app is often another user of our group
	case tlsConfig != nil:
		srv.AdminURL = "https://" + bound
	default:
		srv.AdminURL = "http://" + bound
	}
	return nil
}

const (
	// drainTimeout is how long a stop waits for requests, and flushTimeout
	// how long it then waits for rotated tokens to be stored.
	drainTimeout = 10 * time.Second
	flushTimeout = 45 * time.Second
)

// Run serves until ctx ends, and then stops gracefully.
func (srv *Server) Run(ctx context.Context) (err error) {
	c := srv.core
	listeners := slices.DeleteFunc([]*listener{srv.public, srv.admin}, func(l *listener) bool { return l == nil })
	failed := make(chan error, len(listeners))
	for _, l := range listeners {
		go func() { failed <- l.serve() }()
	}
	select {
	case <-ctx.Done():
	case err = <-failed:
	}

	c.logger.Info("stopping")
	srv.beginDraining()
	ctx = context.WithoutCancel(ctx)
	requests, cancel := context.WithTimeout(ctx, drainTimeout)
	defer cancel()
	for _, l := range listeners {
		l.shutdown(requests)
	}
	srv.reloading.Lock()
	defer srv.reloading.Unlock()
	giveUp := time.AfterFunc(flushTimeout, srv.stopFlushing)
	defer giveUp.Stop()
	err = errors.Join(err, srv.wired.core.Close(srv.flushing))
	srv.background.Wait()
	return errors.Join(err, srv.keys.latest.Load().Close(ctx), c.Close(ctx))
}
