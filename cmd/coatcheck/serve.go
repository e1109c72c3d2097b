package main

import (
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"text/tabwriter"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/demo"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/operate/doctor"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/serve"
	"github.com/coatcheck/coatcheck/internal/storeurl/storeopen"
)

type serveCommand struct{ withSettings }

func (c *serveCommand) Run(in *invocation) error {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	s, err := c.load(in)
	if err != nil {
		return err
	}
	level, err := s.Level()
	if err != nil {
		return err
	}
	releaseBallast := heapBallast()
	defer releaseBallast()
	queue := in.queueStderr()
	logger := queue.Logger(level)
	server, err := serve.Start(in.ctx, s, logger, nil)
	if err != nil {
		return err
	}
	queue.OnDrop(server.CountDroppedLine)
	for _, note := range s.Notes {
		logger.Warn(note)
	}
	logger.Info("listening", "listen", s.Listen, "url", server.URL, "admin", server.AdminURL, "store", storeopen.Mask(s.Store))
	go func() {
		for range hangups {
			if err := c.reload(in, server); err != nil {
				logger.Error("keeping the old settings", "error", oneLine(err))
			}
		}
	}()
	return server.Run(in.ctx)
}

func (c *serveCommand) reload(in *invocation, server *serve.Server) error {
	s, err := c.load(in)
	if err != nil {
		return err
	}
	return server.Reload(in.ctx, s)
}

type demoCommand struct {
	Part   *string `arg:"" optional:"" name:"provider" enum:"provider" help:"With the word provider, run only a stand-in OpenID provider, to try your own settings against."`
	Listen string  `placeholder:"ADDR" env:"COATCHECK_LISTEN" help:"A loopback address. Default: 127.0.0.1:4180, or a free port if that is taken. For the provider, 127.0.0.1:4181."`
}

func (c *demoCommand) Run(in *invocation) error {
	if c.Part == nil {
		return demo.Run(in.ctx, c.Listen, in.stdout)
	}
	if !slices.Contains(in.given, "listen") {
		c.Listen = "" // COATCHECK_LISTEN is the gateway's address
	}
	return demo.RunProvider(in.ctx, c.Listen, in.stdout)
}

type doctorCommand struct{ withSettings }

func (c *doctorCommand) Run(in *invocation) error {
	s, err := c.load(in)
	if err != nil {
		return err
	}
	out := tabwriter.NewWriter(in.stdout, 0, 0, 2, ' ', 0)
	for _, note := range s.Notes {
		fmt.Fprintf(out, "note\tsettings\t%s\n", note)
	}
	failures := 0
	for _, f := range doctor.Run(in.ctx, s) {
		fmt.Fprintf(out, "%s\t%s\t%s\n", strings.ToLower(f.Level.String()), f.Subject, f.Message)
		if f.Fix != "" {
			fmt.Fprintf(out, "\t\tfix: %s\n", f.Fix)
		}
		if f.Level == doctor.Fail {
			failures++
		}
	}
	if err := out.Flush(); err != nil || failures == 0 {
		return err
	}
	return fmt.Errorf("%s failed", count(failures, "check"))
}
