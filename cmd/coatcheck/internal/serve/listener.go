package serve

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"io/fs"
	"log/slog"
	"net"
	"net/http"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/serve/httplimits"
)

// A listener is a bound socket and the server for it.
type listener struct {
	socket net.Listener
	server *http.Server
}

func listen(ctx context.Context, network, address string, tlsConfig *tls.Config, logger *slog.Logger) (*listener, error) {
	socket, err := new(net.ListenConfig).Listen(ctx, network, address)
	if err != nil {
		return nil, err
	}
	return &listener{socket, &http.Server{ //nolint:gosec // package httplimits sets its limits
		TLSConfig: tlsConfig,
		ErrorLog:  slog.NewLogLogger(logger.Handler(), slog.LevelDebug),
	}}, nil
}

// removeStaleSocket removes the socket of a process that was killed. It leaves one that answers, and any other file.
func removeStaleSocket(ctx context.Context, path string) {
	info, err := os.Lstat(path)
	if err != nil || info.Mode().Type() != fs.ModeSocket {
		return
	}
	conn, err := new(net.Dialer).DialContext(ctx, "unix", path)
	if err == nil {
		_ = conn.Close()
	} else if errors.Is(err, syscall.ECONNREFUSED) {
		_ = os.Remove(path) // if it stays, listening says why
	}
}

func (l *listener) port() string {
	_, port, _ := net.SplitHostPort(l.socket.Addr().String()) // a TCP address always splits
	return port
}

func (l *listener) serve() error { return httplimits.Serve(l.server, l.socket) }

// shutdown lets requests finish until ctx ends, and then cuts the rest off.
func (l *listener) shutdown(ctx context.Context) {
	if l.server.Shutdown(ctx) != nil {
		_ = l.server.Close()
	}
}

func (l *listener) close() error {
	if err := l.socket.Close(); !errors.Is(err, net.ErrClosed) {
		return err
	}
	return nil
}

// newTLSConfig serves the certificate in the files, and reads them again each
// minute, so that a renewal needs no restart.
func newTLSConfig(certFile, keyFile string, logger *slog.Logger) (*tls.Config, error) {
	load := func() (*tls.Certificate, error) {
		chain, certErr := config.ReadText(certFile)
		key, keyErr := config.ReadText(keyFile)
		if certErr != nil || keyErr != nil {
			return nil, cmp.Or(certErr, keyErr)
		}
		pair, err := tls.X509KeyPair([]byte(chain), []byte(key))
		return &pair, err
	}
	current, err := load()
	if err != nil {
		return nil, err
	}
	var mu sync.Mutex
	loaded := time.Now()
	return &tls.Config{
		MinVersion: tls.VersionTLS12,
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
			mu.Lock()
			defer mu.Unlock()
			if time.Since(loaded) >= time.Minute {
				loaded = time.Now()
				if renewed, err := load(); err == nil {
					current = renewed
				} else {
					logger.Warn("keeping the old TLS certificate", "error", err.Error())
				}
			}
			return current, nil
		},
	}, nil
}
