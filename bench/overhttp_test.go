package bench

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

// wrkScript sends each cookie or bearer token in a file in turn, and prints a line for us.
// With a second argument, it posts that as JSON.
const wrkScript = `
local requests, i = {}, 0
function init(args)
  for cookie in io.lines(args[1]) do
    local name = cookie:find("^Bearer ") and "Authorization" or "Cookie"
    local headers = {[name] = cookie, ["Content-Type"] = args[2] and "application/json"}
    requests[#requests + 1] = wrk.format(args[2] and "POST", nil, headers, args[2])
  end
end
function request()
  i = i % #requests + 1
  return requests[i]
end
function done(s, latency)
  local e = s.errors
  io.write(string.format("result %d %d %d %d\n", s.requests, s.duration, latency:percentile(99),
    e.connect + e.read + e.write + e.status + e.timeout))
end`

// overHTTP has wrk send the visitors' requests on 64 connections. It counts
// any status from 400 up, so it first checks that a guest gets one.
func overHTTP(b *testing.B, address string, visitors []visitor, body ...string) contender {
	b.Helper()
	if got := testserver.NewClient(b).Get(address); got.Status < 400 {
		b.Fatalf("%s gives a guest %d, so a failure would pass for an answer", address, got.Status)
	}
	return load(b, address, visitors, body...)
}

func load(b *testing.B, address string, visitors []visitor, body ...string) contender {
	b.Helper()
	wrk := testserver.Require(b, "wrk")
	var lines bytes.Buffer
	for _, v := range visitors {
		lines.WriteString(v.cookie + "\n")
	}
	script, cookies := filepath.Join(b.TempDir(), "script.lua"), filepath.Join(b.TempDir(), "cookies")
	check(os.WriteFile(script, []byte(wrkScript), 0o600))
	check(os.WriteFile(cookies, lines.Bytes(), 0o600))

	return func(d time.Duration) result {
		args := []string{"-t1", "-c64", fmt.Sprintf("-d%.0fs", d.Seconds()), "-s", script, address, "--", cookies}
		out := must(exec.CommandContext(b.Context(), wrk, append(args, body...)...).Output())
		_, line, _ := strings.Cut(string(out), "result ")
		var requests, microseconds, p99, failures float64
		if _, err := fmt.Sscan(line, &requests, &microseconds, &p99, &failures); err != nil || failures > 0 {
			b.Fatalf("not every answer of %s was a signed-in one:\n%s", address, out)
		}
		return result{requests: requests, perSecond: requests / microseconds * 1e6, p99: time.Duration(p99) * time.Microsecond}
	}
}
