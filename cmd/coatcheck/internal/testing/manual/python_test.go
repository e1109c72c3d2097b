package manual

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/serve"
	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/provider/providertest"
)

func servePrivateAPI(t *testing.T, idp *providertest.Server) (adminURL string) {
	s, err := config.Load(new(config.Settings), nil, []string{
		"COATCHECK_LISTEN=127.0.0.1:0", "COATCHECK_ADMIN_LISTEN=127.0.0.1:0", "COATCHECK_ADMIN_TOKEN=the-right-admin-token", "COATCHECK_STORE=memory:",
	})
	must(t, err)
	c := idp.Config("acme")
	s.Providers = map[string]config.Provider{"acme": {Issuer: c.Issuer, ClientID: c.ClientID, ClientSecret: c.ClientSecret}}
	server, err := serve.Start(t.Context(), s, slog.New(slog.DiscardHandler), nil)
	must(t, err)
	ctx, stop := context.WithCancel(context.Background())
	stopped := make(chan error)
	go func() { stopped <- server.Run(ctx) }()
	t.Cleanup(func() { stop(); must(t, <-stopped) })
	return server.AdminURL
}

func TestThePythonExampleConnectsAndCallsAsTheUser(t *testing.T) {
	python := testserver.Require(t, "python3")
	idp := providertest.New(providertest.Options{})
	defer idp.Close()
	adminURL := servePrivateAPI(t, idp)
	var calls atomic.Int32
	api := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		subject, ok := idp.Active(strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer "))
		if !ok || calls.Add(1) == 1 { // the first token is refused, to cause a refresh
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		fmt.Fprint(w, "hello, ", subject)
	}))
	defer api.Close()
	client := func(adminToken string) *exec.Cmd {
		cmd := exec.CommandContext(t.Context(), python, root+"/examples/python/coatcheck_client.py", adminURL, "team/é 7", "acme", api.URL)
		cmd.Env = []string{"COATCHECK_ADMIN_TOKEN=" + adminToken, "PYTHONUTF8=1"}
		return cmd
	}

	cmd := client("the-right-admin-token")
	cmd.Stderr = t.Output()
	stdin, err := cmd.StdinPipe()
	must(t, err)
	pipe, err := cmd.StdoutPipe()
	must(t, err)
	must(t, cmd.Start())
	stdout := bufio.NewReader(pipe)
	prompt, err := stdout.ReadString('\n')
	must(t, err)
	page := testserver.NewClient(t).Visit(strings.Fields(prompt)[1]).Body
	fmt.Fprintln(stdin, regexp.MustCompile(`[A-Z2-7]{26}`).FindString(page))
	if out, err := io.ReadAll(stdout); string(out) != "hello, alice\n" || idp.Refreshes() != 1 {
		t.Errorf("got %q, %v, after %d refreshes", out, err, idp.Refreshes())
	}
	must(t, cmd.Wait())

	if out, err := client("the-right-admin-token").CombinedOutput(); string(out) != "hello, alice\n" {
		t.Errorf("once connected, got %q, %v", out, err)
	}
	if out, err := client("wrong").CombinedOutput(); err == nil || !strings.HasPrefix(string(out), "send an admin token") {
		t.Errorf("with a wrong token, got %q, %v", out, err)
	}
}
