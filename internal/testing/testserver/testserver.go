// Package testserver starts real servers for tests, on 127.0.0.1, and has a
// [Client] to talk to them.
//
// Each function returns once its server answers, and stops it when the test
// ends. A test whose program is not installed is skipped, unless
// REQUIRE_SERVERS=1, as in .ci/run, makes that a failure.
//
// A store's server has a URL fit for the --store flag. Postgres, MariaDB and
// DynamoDB start empty, so run "store init" or its Go equivalent on the URL first.
package testserver

import (
	"context"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"
)

// patience is how long a server may take to start on a busy machine.
const patience = 2 * time.Minute

// lastWords is how many bytes of a dead server's output a failed test shows.
const lastWords = 2000

// A Server is a running program.
type Server struct {
	// Addr is the host and port that it listens on.
	Addr string
	// URL is its store URL, or else its HTTP endpoint.
	URL string
	// Env is what a client's environment needs, as NAME=value.
	Env []string

	t       testing.TB
	dir     string
	command func() *exec.Cmd
	// adjust, if set, changes the command before each start.
	adjust func(*exec.Cmd)
	// ready reports whether the server answers, once it accepts connections.
	ready func(context.Context) bool
	// stop is the signal that ends it with the test.
	stop os.Signal

	process *os.Process
	exited  chan struct{}
}

// Run starts any program that will listen on addr. Its environment is the
// test's, with env added.
func Run(t testing.TB, addr string, env []string, program string, args ...string) *Server {
	t.Helper()
	s := newServer(t, addr, env, program, args...)
	s.URL = "http://" + addr
	s.Start()
	return s
}

func newServer(t testing.TB, addr string, env []string, program string, args ...string) *Server {
	t.Helper()
	path, dir := Require(t, program), t.TempDir()
	s := &Server{Addr: addr, t: t, dir: dir, stop: os.Kill, ready: func(context.Context) bool { return true }}
	s.command = func() *exec.Cmd {
		cmd := exec.Command(path, args...)
		cmd.Dir, cmd.Env = dir, append(os.Environ(), env...)
		dieWithParent(cmd)
		if s.adjust != nil {
			s.adjust(cmd)
		}
		return cmd
	}
	t.Cleanup(func() {
		if t.Failed() && s.hasEnded() {
			output := s.Output()
			t.Logf("%s had ended before the test did, and last printed:\n%s", program, output[max(0, len(output)-lastWords):])
		}
		s.signal(s.stop)
	})
	return s
}

func (s *Server) hasEnded() bool {
	select {
	case <-s.exited:
		return true
	default:
		return false
	}
}

// Start starts the server again after [Server.Kill] or [Server.Stop], on the same port and files.
func (s *Server) Start() {
	s.t.Helper()
	log, err := os.OpenFile(s.logFile(), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	must(s.t, err)
	defer log.Close()

	cmd, exited := s.command(), make(chan struct{})
	cmd.Stdout, cmd.Stderr = log, log
	must(s.t, cmd.Start())
	s.process, s.exited = cmd.Process, exited
	go func() {
		_ = cmd.Wait() // it ends by our signal, or before it is ready
		close(exited)
	}()

	up := false
	poll(func(ctx context.Context) bool {
		up = accepts(ctx, s.Addr) && s.ready(ctx)
		return up || s.hasEnded()
	})
	if !up {
		s.t.Fatalf("%s did not start:\n%s", cmd, s.Output())
	}
}

// RestartWith shuts the server down in good order, and starts it with more arguments.
func (s *Server) RestartWith(args ...string) {
	s.t.Helper()
	s.signal(syscall.SIGTERM)
	command := s.command
	s.command = func() *exec.Cmd {
		cmd := command()
		cmd.Args = append(cmd.Args, args...)
		return cmd
	}
	must(s.t, os.Remove(s.logFile())) // the last run's output may say that it is ready
	s.Start()
}

func (s *Server) logFile() string { return filepath.Join(s.dir, "output") }

// Output returns all that the server has printed, in every run.
func (s *Server) Output() string {
	output, err := os.ReadFile(s.logFile())
	must(s.t, err)
	return string(output)
}

// PID returns the id of the server's process.
func (s *Server) PID() int { return s.process.Pid }

// Stop asks the server to end, and waits until it has.
func (s *Server) Stop() { s.signal(os.Interrupt) }

// Kill ends the server as a crash would, and waits until it is gone.
func (s *Server) Kill() { s.signal(os.Kill) }

func (s *Server) signal(sig os.Signal) {
	if s.process != nil {
		_ = s.process.Signal(sig) // it may have ended already
		<-s.exited
	}
}

// Setenv puts Env into this process's environment, until t ends.
func (s *Server) Setenv(t testing.TB) {
	for _, pair := range s.Env {
		name, value, _ := strings.Cut(pair, "=")
		t.Setenv(name, value)
	}
}

// Require returns the path of a program on PATH, or ends the test.
func Require(t testing.TB, program string) string {
	t.Helper()
	path, err := exec.LookPath(program)
	if err != nil {
		missing(t, program+" is not on PATH")
	}
	return path
}

// RequirePythonModules ends the test unless that Python can import them.
func RequirePythonModules(t testing.TB, python string, modules ...string) {
	t.Helper()
	list := strings.Join(modules, ", ")
	if exec.CommandContext(t.Context(), python, "-c", "import "+list).Run() != nil {
		missing(t, python+" lacks one of "+list)
	}
}

// NodeDir returns e2e/node, once "npm ci" has been run there, or ends the test.
func NodeDir(t testing.TB) string {
	t.Helper()
	Require(t, "node")
	dir, err := os.Getwd()
	must(t, err)
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		node := filepath.Join(dir, "e2e", "node")
		if _, err := os.Stat(filepath.Join(node, "node_modules")); err == nil {
			return node
		}
	}
	missing(t, `"npm ci" has not been run in e2e/node`)
	return ""
}

func missing(t testing.TB, reason string) {
	t.Helper()
	if os.Getenv("REQUIRE_SERVERS") == "1" {
		t.Fatal(reason + ", and REQUIRE_SERVERS=1")
	}
	t.Skip(reason + "; .ci/run installs what the tests need")
}

// FreePort returns a TCP port that is this test's until it ends.
//
// The port is below the range that the kernel gives to outgoing connections, so
// none takes it while its server is down. We hold the UDP port of the same
// number, which keeps other test processes from choosing it too.
func FreePort(t testing.TB) int {
	t.Helper()
	for range 100 {
		port := 12000 + rand.IntN(20000)
		claim, err := net.ListenPacket("udp", loopback(port))
		if err != nil {
			continue
		}
		t.Cleanup(func() { claim.Close() })
		if l, err := net.Listen("tcp", loopback(port)); err == nil {
			l.Close()
			return port
		}
	}
	t.Fatal("found no free port")
	return 0
}

func loopback(port int) string { return "127.0.0.1:" + strconv.Itoa(port) }

// FreeAddr returns a [FreePort] with its host.
func FreeAddr(t testing.TB) string {
	t.Helper()
	return loopback(FreePort(t))
}

func freeAddr(t testing.TB) (addr, port string) {
	t.Helper()
	n := FreePort(t)
	return loopback(n), strconv.Itoa(n)
}

func accepts(ctx context.Context, addr string) bool {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", addr)
	if err == nil {
		conn.Close()
	}
	return err == nil
}

// poll reports whether done became true before our patience ran out.
func poll(done func(context.Context) bool) bool {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	for !done(ctx) {
		if ctx.Err() != nil {
			return false
		}
		time.Sleep(20 * time.Millisecond)
	}
	return true
}

// Await ends the test unless done becomes true within two minutes.
func Await(t testing.TB, what string, done func() bool) {
	t.Helper()
	await(t, what, func(context.Context) bool { return done() })
}

func await(t testing.TB, what string, done func(context.Context) bool) {
	t.Helper()
	if !poll(done) {
		t.Fatal("gave up waiting for " + what)
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
