package bench

import (
	"crypto/rand"
	"fmt"
	"io"
	"net/http"
	"os"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

// A ratedProvider rotates tokens at a fixed rate, and finishes what it has
// queued though the caller has left. Each refresh token works once.
type ratedProvider struct {
	gap, latency time.Duration

	mu    sync.Mutex
	free  time.Time
	spent map[string]bool
}

func (p *ratedProvider) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	token := r.PostFormValue("refresh_token")
	p.mu.Lock()
	start, reused := time.Now().Add(max(time.Until(p.free), 0)), p.spent[token]
	p.free, p.spent[token] = start.Add(p.gap), true
	p.mu.Unlock()

	time.Sleep(time.Until(start) + p.latency)
	if reused {
		http.Error(w, `{"error": "invalid_grant"}`, http.StatusBadRequest)
		return
	}
	fmt.Fprintf(w, `{"access_token": %q, "refresh_token": %q, "expires_in": 3600}`, rand.Text(), rand.Text())
}

// BenchmarkRefreshStampede asks for 5,000 expired connections within 5 s, of a
// provider that serves 160 a second. Callers come back after Retry-After.
func BenchmarkRefreshStampede(b *testing.B) {
	binary := *gatewayBinary
	if binary == "" {
		binary = buildGateway(b, "..")
	}
	for _, latency := range []time.Duration{20 * time.Millisecond, time.Second} {
		stampede(b, binary, latency)
	}
}

func stampede(b *testing.B, binary string, latency time.Duration) {
	b.Helper()
	const n, rate, within = 5000, 160, 5 * time.Second
	tokenURL := serve(b, &ratedProvider{gap: time.Second / rate, latency: latency, spent: map[string]bool{}})
	api, adminToken := testserver.FreeAddr(b), rand.Text()+rand.Text()
	config := configFile(b, fmt.Sprintf("providers:\n  acme: {token_url: %q, client_id: app}\n", tokenURL))
	server := testserver.Run(b, api, []string{"COATCHECK_KEYS=" + rootKey, "COATCHECK_ADMIN_TOKEN=" + adminToken}, binary,
		"serve", "--config", config, "--listen", testserver.FreeAddr(b), "--admin-listen", api,
		"--store", testserver.Redis(b).URL, "--data-dir", b.TempDir())
	defer server.Stop()

	client := &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: n}}
	defer client.CloseIdleConnections()
	call := func(method string, user int, body string) (status int, retryAfter string) {
		r := must(http.NewRequestWithContext(b.Context(), method, fmt.Sprintf("http://%s/v1/users/%d/tokens/acme", api, user), strings.NewReader(body)))
		r.Header.Set("Authorization", "Bearer "+adminToken)
		resp := must(client.Do(r))
		defer resp.Body.Close()
		must(io.Copy(io.Discard, resp.Body))
		return resp.StatusCode, resp.Header.Get("Retry-After")
	}
	for user := range n {
		if status, _ := call(http.MethodPut, user, fmt.Sprintf(`{"refresh_token": "first-%d"}`, user)); status >= 300 {
			b.Fatalf("storing a connection gave %d\n%s", status, server.Output())
		}
	}

	var lost, refusals atomic.Int64
	var callers sync.WaitGroup
	start := time.Now()
	for user := range n {
		time.Sleep(time.Until(start.Add(time.Duration(user) * within / n)))
		callers.Go(func() {
			status, retryAfter := call(http.MethodGet, user, "")
			for status == http.StatusServiceUnavailable {
				refusals.Add(1)
				time.Sleep(time.Duration(must(strconv.Atoi(retryAfter))) * time.Second)
				status, retryAfter = call(http.MethodGet, user, "")
			}
			if status != http.StatusOK {
				lost.Add(1)
			}
		})
	}
	callers.Wait()
	perSecond := float64(n-lost.Load()) / time.Since(start).Seconds()

	status := must(os.ReadFile(fmt.Sprintf("/proc/%d/status", server.PID())))
	kilobytes := must(strconv.Atoi(string(regexp.MustCompile(`VmHWM:\s*(\d+)`).FindSubmatch(status)[1])))
	state("5,000 connections due in 5 s, a provider of 160 a second at %v: %d lost, %.0f%% of its rate, %d answers of 503, at most %d MB resident",
		latency, lost.Load(), 100*perSecond/rate, refusals.Load(), kilobytes/1000)
}
