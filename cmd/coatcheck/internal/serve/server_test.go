package serve_test

import (
	"context"
	"crypto/tls"
	"log/slog"
	"net/http"
	"path/filepath"
	"strings"
	"testing"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/serve"
	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/keyring"
	"github.com/coatcheck/coatcheck/provider/providertest"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newProvider(t *testing.T) *providertest.Server {
	idp := providertest.New(providertest.Options{})
	t.Cleanup(idp.Close)
	return idp
}

// settings are fit for production, until changes spoil them. Each is a variable, less COATCHECK_.
func settings(t *testing.T, idp *providertest.Server, changes ...string) *config.Settings {
	t.Helper()
	client, values := idp.Config("oidc"), map[string]string{}
	for _, pair := range append([]string{
		"ISSUER=" + idp.URL, "CLIENT_ID=" + client.ClientID, "CLIENT_SECRET=" + client.ClientSecret.Reveal(), "SCOPE=openid,offline_access",
		"ALLOW=@example.com", "LISTEN=127.0.0.1:0", "PUBLIC_URL=https://app.example.com", "TRUSTED_PROXY=127.0.0.1",
		"KEYS=" + keyring.Generate().Reveal(), "ID_SALT=" + keyring.Generate().Reveal(), "DATA_DIR=" + filepath.Join(t.TempDir(), "data"),
	}, changes...) {
		name, value, _ := strings.Cut(pair, "=")
		values[name] = value
	}
	var environ []string
	for name, value := range values {
		if value != "" {
			environ = append(environ, "COATCHECK_"+name+"="+value)
		}
	}
	s, err := config.Load(&config.Settings{}, nil, environ)
	must(t, err)
	return s
}

// serve runs a server until stop, which returns once it has ended.
func start(t *testing.T, s *config.Settings) (server *serve.Server, stop func() error) {
	t.Helper()
	server, err := serve.Start(t.Context(), s, slog.New(slog.DiscardHandler), nil)
	must(t, err)
	ctx, cancel := context.WithCancel(t.Context())
	ended := make(chan error, 1)
	go func() { ended <- server.Run(ctx) }()
	return server, func() error {
		cancel()
		return <-ended
	}
}

func TestPlainHTTPNeedsLoopback(t *testing.T) {
	idp := newProvider(t)
	for _, change := range []string{"LISTEN=:4180", "LISTEN=0.0.0.0:4180", "PUBLIC_URL=http://app.example.com"} {
		if err := serve.CheckServing(settings(t, idp, "PUBLIC_URL=", change)); err == nil || !strings.Contains(err.Error(), "https") {
			t.Errorf("with %s, got %v", change, err)
		}
	}
}

func TestTLSGivesAHostCookie(t *testing.T) {
	cert, key := testserver.SelfSigned(t)
	server, stop := start(t, settings(t, newProvider(t), "PUBLIC_URL=", "TLS_CERT="+cert, "TLS_KEY="+key))
	user := testserver.NewClient(t)
	user.HTTP.Transport.(*http.Transport).TLSClientConfig = &tls.Config{InsecureSkipVerify: true}
	user.Visit(server.URL + "/auth/login").Want(http.StatusOK)
	if cookie := user.Cookies(server.URL); !strings.HasPrefix(server.URL, "https://") || !strings.HasPrefix(cookie, "Cookie: __Host-session=") {
		t.Errorf("%s gave %.30s", server.URL, cookie)
	}
	must(t, stop())
}

func TestStartsWhileTheProviderIsDown(t *testing.T) {
	idp := newProvider(t)
	idp.Intercept(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) { w.WriteHeader(http.StatusBadGateway) })
	server, stop := start(t, settings(t, idp, "PUBLIC_URL="))
	user := testserver.NewClient(t)
	user.Visit(server.URL + "/auth/login").Want(http.StatusServiceUnavailable)
	idp.Intercept(nil)
	testserver.Await(t, "a sign-in to work", func() bool { return user.Visit(server.URL+"/auth/login").Status == http.StatusOK })
	must(t, stop())
}

func TestStopLetsARequestFinish(t *testing.T) {
	idp := newProvider(t)
	server, stop := start(t, settings(t, idp, "PUBLIC_URL="))
	user, stopped := testserver.NewClient(t), make(chan error)
	idp.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.URL.Path == "/token" {
			go func() { stopped <- stop() }()
			testserver.Await(t, "the listener to close", func() bool { return user.Get(server.URL).Status == 0 })
		}
		next.ServeHTTP(w, r)
	})
	user.Visit(server.URL + "/auth/login")
	must(t, <-stopped)
	if !strings.HasPrefix(user.Cookies(server.URL), "Cookie: coatcheck-session=") {
		t.Error("the sign-in under way was cut off")
	}
}
