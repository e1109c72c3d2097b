package main

import (
	"io/fs"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/serve"
	"github.com/coatcheck/coatcheck/internal/middleware"
	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/provider/providertest"
)

func TestMain(m *testing.M) { testscript.Main(m, map[string]func(){"coatcheck": main}) }

type testKey struct{}

// homeVariables say where a user's config folder is, on one system or another.
var homeVariables = []string{"HOME", "XDG_CONFIG_HOME", "AppData"}

// TestScripts runs the scripts in testdata. Besides the standard commands, they have:
//
//	start SERVER        start redis, postgres, mariadb, dynamodb, kms or provider, and set $URL or $KMS_KEY
//	redis ARG...        run a command on that Redis
//	capture NAME        set a variable to the last command's output
//	findkey             set $KEY_FILE to the key that a try-out made
//	signin USER AGENT   make a session in the script's store, and print its id
//	get URL [TOKEN]     wait for a server, and print its status and body
func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir: "testdata", RequireExplicitExec: true, RequireUniqueNames: true,
		Setup: func(env *testscript.Env) error {
			t := env.T().(testing.TB)
			env.Values[testKey{}] = t
			env.Vars = append(env.Vars, testserver.AWSEnv()...)
			env.Setenv("GORACE", "atexit_sleep_ms=0")
			for _, name := range homeVariables {
				env.Setenv(name, filepath.Join(env.WorkDir, "home"))
			}
			env.Setenv("ADDR", testserver.FreeAddr(t))
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"start": start, "redis": redisCommand, "capture": capture, "signin": signIn, "get": get, "findkey": findKey,
		},
	})
}

func testOf(ts *testscript.TestScript) testing.TB { return ts.Value(testKey{}).(testing.TB) }

func start(ts *testscript.TestScript, _ bool, args []string) {
	t := testOf(ts)
	var server *testserver.Server
	switch args[0] {
	case "redis":
		server = testserver.Redis(t)
		ts.Setenv("REDIS_ADDR", server.Addr)
	case "postgres":
		server = testserver.Postgres(t)
	case "mariadb":
		server = testserver.MariaDB(t)
	case "dynamodb":
		server = testserver.Dynalite(t)
	case "kms":
		kms := testserver.KMS(t)
		server = kms.Server
		ts.Setenv("KMS_KEY", kms.KeyID)
	case "provider":
		idp := providertest.New(providertest.Options{})
		ts.Defer(idp.Close)
		server = &testserver.Server{URL: idp.URL}
	default:
		ts.Fatalf("no such server")
	}
	ts.Setenv("URL", server.URL)
	for _, pair := range server.Env {
		name, value, _ := strings.Cut(pair, "=")
		ts.Setenv(name, value)
	}
}

func redisCommand(ts *testscript.TestScript, _ bool, args []string) {
	words := make([]any, len(args))
	for i, arg := range args {
		words[i] = arg
	}
	t := testOf(ts)
	ts.Check(testserver.RedisClient(t, ts.Getenv("REDIS_ADDR")).Do(t.Context(), words...).Err())
}

func capture(ts *testscript.TestScript, _ bool, args []string) {
	ts.Setenv(args[0], strings.TrimSpace(ts.ReadFile("stdout")))
}

// tryOutKey returns the only file in the script's home folder.
func tryOutKey(ts *testscript.TestScript) string {
	var files []string
	ts.Check(filepath.WalkDir(ts.MkAbs("home"), func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			files = append(files, path)
		}
		return err
	}))
	if len(files) != 1 {
		ts.Fatalf("the home folder has %q", files)
	}
	return files[0]
}

func findKey(ts *testscript.TestScript, _ bool, _ []string) { ts.Setenv("KEY_FILE", tryOutKey(ts)) }

func signIn(ts *testscript.TestScript, _ bool, args []string) {
	ctx := testOf(ts).Context()
	keys := ts.Getenv("COATCHECK_KEYS")
	_, err := os.Stat(ts.MkAbs("home"))
	if keys == "" && err == nil { // this process has another home than the script
		keys = ts.ReadFile(tryOutKey(ts))
	}
	s, err := config.Load(new(config.Settings), nil, []string{
		"COATCHECK_KEYS=" + keys, "COATCHECK_STORE=" + ts.Getenv("COATCHECK_STORE"), "COATCHECK_ID_SALT=" + ts.Getenv("COATCHECK_ID_SALT"),
		"COATCHECK_DATA_DIR=" + ts.MkAbs("coatcheck-data"), "APP_KEY=" + ts.Getenv("APP_KEY"),
	})
	ts.Check(err)
	core, err := serve.Open(ctx, s, slog.New(slog.DiscardHandler))
	ts.Check(err)
	r := httptest.NewRequestWithContext(ctx, http.MethodGet, "/", nil)
	r.Header.Set("User-Agent", strings.ReplaceAll(args[1], "ESC", "\x1b"))
	var info middleware.Info
	core.Sessions.Handler(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		err = core.Sessions.SignIn(r.Context(), args[0])
		info, _ = core.Sessions.Current(r.Context())
	})).ServeHTTP(httptest.NewRecorder(), r)
	ts.Check(err)
	ts.Check(core.Close(ctx))
	_, _ = ts.Stdout().Write([]byte(info.ID))
}

func get(ts *testscript.TestScript, _ bool, args []string) {
	t := testOf(ts)
	client := testserver.NewClient(t)
	var reply testserver.Reply
	testserver.Await(t, args[0], func() bool {
		reply = client.Get(args[0], "Authorization: Bearer "+strings.Join(args[1:], ""))
		return reply.Status != 0
	})
	_, _ = ts.Stdout().Write([]byte(http.StatusText(reply.Status) + "\n" + reply.Body))
}
