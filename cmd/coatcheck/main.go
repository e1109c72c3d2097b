// Command coatcheck keeps web sessions and users' OAuth tokens for an app in
// any language. Start with "coatcheck demo".
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"log/slog"
	"os"
	"os/signal"
	"slices"
	"syscall"

	"github.com/alecthomas/kong"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/serve"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/serve/logqueue"
)

type commands struct {
	Demo    demoCommand    `cmd:"" example:"demo" help:"Try it in a browser, with no set-up and no network."`
	Serve   serveCommand   `cmd:"" server:"" example:"serve --issuer https://id.example.com --client-id app --allow @example.com --upstream http://127.0.0.1:8080" help:"Run the gateway and the private API."`
	Doctor  doctorCommand  `cmd:"" server:"" example:"doctor --config coatcheck.yaml" help:"Check the settings of serve against a production checklist."`
	Explain explainCommand `cmd:"" example:"explain GET https://app.example.com/admin/ --config coatcheck.yaml" help:"Print a request's route and rules, and the line that each comes from."`
	Keys    struct {
		New    keysNewCommand    `cmd:"" example:"keys new" help:"Print a new key."`
		Status keysStatusCommand `cmd:"" example:"keys status --config coatcheck.yaml" help:"Count the records under each key, and say which keys can be dropped."`
		Reseal keysResealCommand `cmd:"" example:"keys reseal --config coatcheck.yaml" help:"Rewrite every record under the first key. It is safe under traffic, and to stop."`
	} `cmd:"" help:"Make and rotate keys."`
	Sessions struct {
		List   sessionsListCommand   `cmd:"" example:"sessions list --email ada@example.com" help:"List a user's sessions."`
		Revoke sessionsRevokeCommand `cmd:"" example:"sessions revoke --email ada@example.com" help:"End a user's sessions, or everyone's."`
	} `cmd:"" help:"List and end sessions."`
	Users struct {
		List  usersListCommand  `cmd:"" example:"users list --json" help:"List who has a session or a connection."`
		Erase usersEraseCommand `cmd:"" example:"users erase oidc:1234" help:"End a user's sessions and delete their connections, revoking their tokens."`
	} `cmd:"" help:"List and erase users."`
	Connections struct {
		List connectionsListCommand `cmd:"" example:"connections list --state needs_consent" help:"List all users' connections, by state."`
	} `cmd:"" help:"List connections."`
	Store struct {
		Init storeInitCommand `cmd:"" example:"store init --store postgres://db.example.com/app" help:"Make the store's table. It is safe to run again."`
		Copy storeCopyCommand `cmd:"" example:"store copy --to sqlite:backup/coatcheck.db" help:"Copy every record to another store, or bring an earlier copy up to date."`
	} `cmd:"" help:"Set a store up, back it up, or move it."`
	Legacy struct {
		Check  legacyCheckCommand  `cmd:"" example:"legacy check signed-cookie < cookie.txt" help:"Read one old cookie or value from standard input, with the secrets in COATCHECK_LEGACY_SECRETS."`
		Import legacyImportCommand `cmd:"" example:"legacy import redis-token --from redis://old.example.com --provider acme" help:"Copy old tokens into connections."`
		Config legacyConfigCommand `cmd:"" example:"legacy config oauth2-proxy oauth2-proxy.cfg > coatcheck.yaml" help:"Print our YAML for oauth2-proxy's file, flags and OAUTH2_PROXY_* variables."`
	} `cmd:"" help:"Read what other systems stored, and their settings."`
	Embed   embedCommand   `cmd:"" hidden:"" help:"Serve the app that has started it, on a private socket. The clients run this."`
	Version versionCommand `cmd:"" help:"Print the version."`
}

// An invocation is what every command runs with.
type invocation struct {
	ctx            context.Context
	stdin          io.Reader
	stdout, stderr io.Writer
	// given are the names of the flags on the command line.
	given []string
	// flush runs before the process exits.
	flush func()
}

// queueStderr keeps a reader of standard error that stalls, or goes away, from stopping the process.
func (in *invocation) queueStderr() *logqueue.Queue {
	signal.Ignore(syscall.SIGPIPE)
	queue := logqueue.New(in.stderr)
	in.stderr, in.flush = queue, queue.Close
	log.SetOutput(queue) // net/http's client writes there
	return queue
}

func main() { os.Exit(run()) }

func run() int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal ends us at once

	parser := kong.Must(new(commands), kong.Name("coatcheck"),
		kong.Description("Web sessions and users' OAuth tokens: encrypted, fresh and revocable.\n\n"+
			"Each setting is also a COATCHECK_* variable and a key in the --config file. Secrets are not flags: "+
			"set COATCHECK_KEYS, COATCHECK_CLIENT_SECRET, COATCHECK_ID_SALT and COATCHECK_ADMIN_TOKEN, or each with _FILE."),
		kong.Help(helpPrinter(slices.Contains(os.Args, helpAll))),
		kong.ConfigureHelp(kong.HelpOptions{Compact: true, WrapUpperBound: 120}))
	parsed, err := parser.Parse(expand(os.Args[1:]))
	if err != nil {
		fmt.Fprintln(os.Stderr, "coatcheck:", usageError(err))
		return 2
	}
	in := &invocation{ctx: ctx, stdin: os.Stdin, stdout: os.Stdout, stderr: os.Stderr, flush: func() {}}
	defer func() { in.flush() }()
	for _, step := range parsed.Path {
		if step.Flag != nil {
			in.given = append(in.given, step.Flag.Name)
		}
	}
	if err := parsed.Run(in); err != nil {
		fmt.Fprintln(in.stderr, "coatcheck:", oneLine(err))
		return 1
	}
	return 0
}

// withSettings gives a command the flags of serve, so that one set of flags,
// variables and files describes a deployment to all of them.
type withSettings struct {
	Flags config.Settings `embed:""`
}

func (w *withSettings) load(in *invocation) (*config.Settings, error) {
	return config.Load(&w.Flags, in.given, os.Environ())
}

type opener func(context.Context, *config.Settings, *slog.Logger) (*serve.Core, error)

// withCore runs do on the deployment's store.
func (w *withSettings) withCore(in *invocation, open opener, do func(*serve.Core) error) error {
	s, err := w.load(in)
	if err != nil {
		return err
	}
	return useCore(in, s, open, do)
}

func useCore(in *invocation, s *config.Settings, open opener, do func(*serve.Core) error) error {
	if s.InMemory() {
		return s.Errorf("store", "a command cannot reach another process's memory: use the private API")
	}
	level := slog.LevelWarn
	if asked, err := s.Level(); err == nil && slices.Contains(in.given, "log-level") {
		level = asked // info shows the audit log
	}
	core, err := open(in.ctx, s, slog.New(slog.NewTextHandler(in.stderr, &slog.HandlerOptions{Level: level})))
	if err != nil {
		return err
	}
	return errors.Join(do(core), core.Close(context.WithoutCancel(in.ctx)))
}
