package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"

	"github.com/schollz/progressbar/v3"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/convert"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/convert/oauth2proxy"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/serve"
	"github.com/coatcheck/coatcheck/internal/connection"
)

// oldSystem is the flags that say where another system keeps its records.
type oldSystem struct {
	From        string `placeholder:"URL" env:"COATCHECK_LEGACY_FROM" help:"Where the old records are: a Redis URL, or dynamodb://TABLE."`
	KeyPrefix   string `placeholder:"PREFIX" help:"What the old Redis keys start with, if it is not the format's default."`
	SecretsFile string `placeholder:"FILE" env:"COATCHECK_LEGACY_SECRETS_FILE" help:"A file of the old secrets, one a line, in place of COATCHECK_LEGACY_SECRETS."`
}

func (o *oldSystem) source(format string) (convert.Source, error) {
	secrets := os.Getenv("COATCHECK_LEGACY_SECRETS")
	if o.SecretsFile != "" {
		var err error
		secrets, err = config.ReadText(o.SecretsFile)
		if err != nil {
			return convert.Source{}, fmt.Errorf("--secrets-file: %w", err)
		}
	}
	return convert.Source{Format: format, Secrets: convert.ParseSecrets(secrets), From: o.From, KeyPrefix: o.KeyPrefix}, nil
}

type legacyCheckCommand struct {
	Format string `arg:"" help:"signed-cookie, connect-session, dynamo-envelope, redis-token, galette or scs."`
	oldSystem
	HashedTokens bool `help:"For scs with HashTokenInStore."`
	Reveal       bool `help:"Print the data's values, which are otherwise masked."`
}

func (c *legacyCheckCommand) Run(in *invocation) error {
	source, err := c.source(c.Format)
	if err != nil {
		return err
	}
	source.HashedTokens = c.HashedTokens
	return convert.Check(in.ctx, convert.CheckOptions{Source: source, Reveal: c.Reveal}, in.stdin, in.stdout)
}

type legacyImportCommand struct {
	Format string `arg:"" help:"redis-token."`
	oldSystem
	Provider   string `placeholder:"NAME" help:"The provider that the tokens are from, as the server's settings name it."`
	UserPrefix string `placeholder:"PREFIX" help:"What to put before each old user id, such as oidc:."`
	DryRun     bool   `help:"Read and decrypt every record, and write nothing."`
	withSettings
}

func (c *legacyImportCommand) Run(in *invocation) error {
	if c.DryRun {
		return c.run(in, nil)
	}
	if c.Provider == "" {
		return errors.New("--provider is required: it names the provider that the tokens are from")
	}
	s, err := c.load(in)
	if err != nil {
		return err
	}
	if _, known := s.Providers[c.Provider]; !known {
		return fmt.Errorf("--provider: %q is not under providers: give the server's --config", c.Provider)
	}
	return useCore(in, s, serve.Create, func(core *serve.Core) error { return c.run(in, core.Vault) })
}

func (c *legacyImportCommand) run(in *invocation, into *connection.Vault) error {
	source, err := c.source(c.Format)
	if err != nil {
		return err
	}
	var bar *progressbar.ProgressBar
	summary, err := convert.Import(in.ctx, convert.ImportOptions{
		Source: source, Vault: into, Provider: c.Provider, UserPrefix: c.UserPrefix, DryRun: c.DryRun,
		Progress: func(s convert.Summary) {
			if bar == nil {
				bar = newProgress(in.stderr, s.Total, "importing")
			}
			_ = bar.Set(min(s.Done(), s.Total))
		},
		Failure: func(key string, err error) {
			if bar != nil {
				_ = bar.Clear()
			}
			fmt.Fprintf(in.stderr, "%s: %v\n", printable(key), err)
		},
	})
	if bar != nil {
		_ = bar.Finish()
	}
	if err == nil || summary.Done() > 0 {
		verb := "imported"
		if c.DryRun {
			verb = "would import"
		}
		fmt.Fprintf(in.stdout, "%s %d, already there %d, expired %d, failed %d\n", verb, summary.Imported, summary.Skipped, summary.Expired, summary.Failed)
	}
	if summary.Erased > 0 {
		fmt.Fprintf(in.stdout, "left out %s whose user was erased here\n", count(summary.Erased, "record"))
	}
	if summary.Failed > 0 {
		err = cmp.Or(err, fmt.Errorf("%s could not be read", count(summary.Failed, "record")))
	}
	return err
}

type legacyConfigCommand struct {
	System string   `arg:"" enum:"oauth2-proxy" help:"oauth2-proxy."`
	Args   []string `arg:"" optional:"" passthrough:"all" help:"Its .cfg file, its flags, or both."`
}

func (c *legacyConfigCommand) Run(in *invocation) error {
	result, err := oauth2proxy.Convert(c.Args, os.Environ())
	if err != nil {
		return err
	}
	if _, err := fmt.Fprint(in.stdout, result.YAML); err != nil {
		return err
	}
	for _, note := range result.Notes {
		fmt.Fprintln(in.stderr, "note:", note)
	}
	for _, blocker := range result.Blockers {
		fmt.Fprintln(in.stderr, "error:", blocker)
	}
	if len(result.Blockers) > 0 {
		return fmt.Errorf(`%s to settle first, so "allow" is commented out`, count(len(result.Blockers), "error"))
	}
	return nil
}
