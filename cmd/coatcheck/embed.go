package main

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/serve"
	"github.com/coatcheck/coatcheck/secret"
)

// An embedded server is an app's child. The app writes an embedRequest to its standard input, and reads an
// embedAnswer from its standard output. It then keeps the input open, so the child sees its end however it dies.
// No secret is in the arguments or the environment, where other processes could read it.

type embedRequest struct {
	Secrets []secret.String `json:"secrets"`
	Memory  bool            `json:"memory"`
}

// An embedAnswer is one line. It has an error, or the rest.
type embedAnswer struct {
	Socket string `json:"socket,omitempty"`
	Token  string `json:"token,omitempty"`
	Error  string `json:"error,omitempty"`
}

type embedCommand struct{ withSettings }

func (c *embedCommand) Run(in *invocation) error {
	signal.Ignore(syscall.SIGHUP, syscall.SIGPIPE)
	answers := json.NewEncoder(in.stdout)
	dir, err := socketDir()
	if err != nil {
		return answers.Encode(embedAnswer{Error: oneLine(err)})
	}
	defer os.RemoveAll(dir)
	e := config.Embedding{Socket: filepath.Join(dir, "api"), Token: secret.String(rand.Text())}
	server, err := c.start(in, e)
	if err != nil {
		return answers.Encode(embedAnswer{Error: oneLine(err)}) // for the app to raise, so not printed too
	}
	_ = answers.Encode(embedAnswer{Socket: e.Socket, Token: e.Token.Reveal()}) // an app that has gone has closed our input

	ctx, stop := context.WithCancel(in.ctx)
	defer stop()
	go func() {
		_, _ = io.Copy(io.Discard, in.stdin) // however it ends, the app has gone
		stop()
	}()
	return server.Run(ctx)
}

func (c *embedCommand) start(in *invocation, e config.Embedding) (*serve.Server, error) {
	var request embedRequest
	if json.NewDecoder(in.stdin).Decode(&request) != nil { // its error could quote a secret
		return nil, fmt.Errorf("standard input must start with a JSON object like %s", `{"secrets": ["…"], "memory": false}`)
	}
	e.Secrets, e.InMemory = request.Secrets, request.Memory
	s, err := config.LoadEmbedded(&c.Flags, in.given, os.Environ(), e)
	if err != nil {
		return nil, err
	}
	level, err := s.Level()
	if err != nil {
		return nil, err
	}
	return serve.Start(in.ctx, s, in.queueStderr().Logger(level), nil)
}

// socketDir makes a folder that only our user can enter.
func socketDir() (string, error) {
	const roomForParent = 70 // a socket's whole path has at most 103 bytes on macOS
	parent := os.TempDir()
	if len(parent) > roomForParent || !filepath.IsAbs(parent) {
		parent = "/tmp"
	}
	return os.MkdirTemp(parent, "coatcheck-")
}
