package serve_test

import (
	"database/sql"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/operate/doctor"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/serve"
	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/keyring"
	"github.com/coatcheck/coatcheck/provider/providertest"
)

func TestRestartWhileDiscoveryHasNoMetadata(t *testing.T) {
	for _, status := range []int{http.StatusForbidden, http.StatusNotFound, http.StatusOK} {
		t.Run(fmt.Sprint(status), func(t *testing.T) {
			t.Parallel()
			idp := providertest.New(providertest.Options{TokenLifetime: time.Second})
			defer idp.Close()
			same := []string{
				"PUBLIC_URL=", "LISTEN=" + testserver.FreeAddr(t), "DATA_DIR=" + t.TempDir(), "IDLE_TIMEOUT=1h",
				"KEYS=" + keyring.Generate().Reveal(), "ID_SALT=" + keyring.Generate().Reveal(),
			}
			server, stop := start(t, settings(t, idp, same...))
			user := testserver.NewClient(t)
			user.Visit(server.URL + "/auth/login").Want(http.StatusOK)
			must(t, stop())
			time.Sleep(time.Second) // the token expires

			idp.Intercept(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) { http.Error(w, "<html>Back soon", status) })
			server, stop = start(t, settings(t, idp, same...))
			user.Get(server.URL + "/auth/check").Want(http.StatusOK)
			user.WithoutCookies().Post(server.URL+"/auth/backchannel-logout", "logout_token="+idp.LogoutToken("bob", "", nil)).Want(http.StatusServiceUnavailable)
			if found := fmt.Sprint(doctor.Run(t.Context(), settings(t, idp, same...))); !strings.Contains(found, "check the issuer") {
				t.Errorf("doctor found %s", found)
			}

			asked := make(chan struct{})
			once := sync.OnceFunc(func() { close(asked) })
			idp.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
				once()
				next.ServeHTTP(w, r)
			})
			<-asked // with no request to cause it
			testserver.Await(t, "a refresh", func() bool {
				user.Get(server.URL + "/auth/check").Want(http.StatusOK)
				return idp.Refreshes() > 0
			})
			must(t, stop())
		})
	}
}

func TestMetadataOfAnotherIssuerStopsStartUp(t *testing.T) {
	idp := newProvider(t)
	idp.Intercept(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		fmt.Fprint(w, `{"issuer":"https://other.example","jwks_uri":"https://other.example/keys"}`)
	})
	if _, err := serve.Start(t.Context(), settings(t, idp), slog.New(slog.DiscardHandler), nil); err == nil || !strings.Contains(err.Error(), "calls itself") {
		t.Errorf("got %v", err)
	}
}

// tryOut returns settings with no key or store, in a new working directory and home.
func tryOut(t *testing.T) *config.Settings {
	t.Chdir(t.TempDir())
	home := t.TempDir()
	for _, name := range []string{"HOME", "XDG_CONFIG_HOME", "AppData"} {
		t.Setenv(name, home)
	}
	return settings(t, newProvider(t), "KEYS=", "DATA_DIR=")
}

func TestAnEmptiedDatabaseIsRefused(t *testing.T) {
	for name, empty := range map[string]func(file string) error{
		"no bytes": func(file string) error { return os.Truncate(file, 0) },
		"no table": func(file string) error {
			db, err := sql.Open("sqlite", file)
			if err != nil {
				return err
			}
			defer db.Close()
			_, err = db.ExecContext(t.Context(), "DROP TABLE records")
			return err
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := tryOut(t)
			file, _ := s.SQLiteFile()
			start := func() error {
				core, err := serve.Create(t.Context(), s, slog.New(slog.DiscardHandler))
				if err != nil {
					return err
				}
				return core.Close(t.Context())
			}
			must(t, start())
			must(t, empty(file))
			if found := fmt.Sprint(doctor.Run(t.Context(), s)); !strings.Contains(found, "is empty") {
				t.Errorf("doctor found %s", found)
			}
			for range 2 {
				if err := start(); err == nil || !strings.Contains(err.Error(), "delete the empty file") {
					t.Fatalf("got %v", err)
				}
			}
			must(t, os.Remove(file))
			must(t, start())
		})
	}
}

func TestAnInterruptedFirstStartIsFinished(t *testing.T) {
	s := tryOut(t)
	file, _ := s.SQLiteFile()
	// With a link to nowhere in the database's place, a start ends after it has made the key.
	must(t, os.MkdirAll(s.DataDir, 0o700))
	if err := os.Symlink(filepath.Join("absent", "store.db"), file); err != nil {
		t.Skip(err)
	}
	if _, err := serve.Create(t.Context(), s, slog.New(slog.DiscardHandler)); err == nil {
		t.Fatal("it started")
	}
	_, err := os.Stat(serve.KeyFile(s))
	must(t, err)
	must(t, os.Remove(file))
	must(t, os.WriteFile(file, nil, 0o600))
	core, err := serve.Create(t.Context(), s, slog.New(slog.DiscardHandler))
	must(t, err)
	must(t, core.Close(t.Context()))
}
