package e2e

import (
	"bufio"
	"context"
	"encoding/json"
	"io"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"
)

// A dialogue is a process that the test talks to in lines, on its standard input and output.
type dialogue struct {
	t      *testing.T
	cmd    *exec.Cmd
	input  io.WriteCloser
	output *bufio.Reader
}

func startDialogue(t *testing.T, env []string, program string, args ...string) *dialogue {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
	cmd := exec.CommandContext(ctx, program, args...)
	var stderr strings.Builder
	cmd.Dir, cmd.Env, cmd.Stderr, cmd.WaitDelay = t.TempDir(), append(os.Environ(), env...), &stderr, time.Second
	input, err := cmd.StdinPipe()
	must(t, err)
	output, err := cmd.StdoutPipe()
	must(t, err)
	must(t, cmd.Start())
	t.Cleanup(func() {
		cancel()
		_ = cmd.Wait() // it was killed, or has been waited for
		if t.Failed() {
			t.Logf("%s said:\n%s", cmd, &stderr)
		}
	})
	return &dialogue{t, cmd, input, bufio.NewReader(output)}
}

func (d *dialogue) say(value any) {
	d.t.Helper()
	must(d.t, json.NewEncoder(d.input).Encode(value))
}

func (d *dialogue) hearLine() string {
	d.t.Helper()
	line, err := d.output.ReadString('\n')
	must(d.t, err)
	return strings.TrimSpace(line)
}

func hear[T any](d *dialogue) (value T) {
	d.t.Helper()
	line := d.hearLine()
	if err := json.Unmarshal([]byte(line), &value); err != nil {
		d.t.Fatalf("%v: %s", err, line)
	}
	return value
}

// end closes the process's input, and waits for it to exit.
func (d *dialogue) end() {
	d.t.Helper()
	must(d.t, d.input.Close())
	must(d.t, d.cmd.Wait())
}
