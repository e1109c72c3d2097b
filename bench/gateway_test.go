package bench

import (
	"crypto/rand"
	"flag"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/provider/providertest"
)

var gatewayBinary = flag.String("gateway", "", "the coatcheck binary to measure, in place of building one")

// A site is a provider and a trivial upstream, for gateways to stand between.
type site struct {
	b        *testing.B
	idp      *providertest.Server
	upstream string
	binary   string
}

func newSite(b *testing.B, tokenLife time.Duration) *site {
	b.Helper()
	s := &site{b: b, idp: providertest.New(providertest.Options{TokenLifetime: tokenLife}), binary: *gatewayBinary}
	b.Cleanup(s.idp.Close)
	s.upstream = serve(b, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("X-Forwarded-User") == "" {
			w.WriteHeader(http.StatusUnauthorized)
		}
		_, _ = io.WriteString(w, "ok")
	}))
	if s.binary == "" {
		s.binary = buildGateway(b, "..")
	}
	return s
}

// buildGateway builds the binary of the source tree at root, and returns its path.
func buildGateway(b *testing.B, root string) string {
	b.Helper()
	binary := filepath.Join(b.TempDir(), "coatcheck")
	run(b, root, "go", "build", "-o", binary, "./cmd/coatcheck")
	return binary
}

func run(b *testing.B, dir, program string, args ...string) {
	b.Helper()
	cmd := exec.CommandContext(b.Context(), program, args...)
	cmd.Dir = dir
	if out, err := cmd.CombinedOutput(); err != nil {
		b.Fatalf("%v: %v\n%s", cmd, err, out)
	}
}

// configFile returns the path of a file with these settings.
func configFile(b *testing.B, yaml string) string {
	file := filepath.Join(b.TempDir(), "coatcheck.yaml")
	check(os.WriteFile(file, []byte(yaml), 0o600))
	return file
}

type gateway struct {
	*testserver.Server
	signInPath, checkPath string
}

func (g gateway) at(path string) string { return "http://" + g.Addr + path }

func (s *site) coatcheck(storeURL string, flags ...string) gateway {
	addr, client := testserver.FreeAddr(s.b), s.idp.Config("oidc")
	env := []string{"COATCHECK_KEYS=" + rootKey, "COATCHECK_CLIENT_SECRET=" + client.ClientSecret.Reveal()}
	return gateway{testserver.Run(s.b, addr, env, s.binary, append([]string{
		"serve", "--listen", addr, "--issuer", s.idp.URL, "--client-id", client.ClientID, "--allow", "*",
		"--store", storeURL, "--data-dir", s.b.TempDir(), "--upstream", s.upstream,
	}, flags...)...), "/auth/login", "/auth/check"}
}

// oauth2Proxy logs no requests, as coatcheck does not.
func (s *site) oauth2Proxy(flags ...string) gateway {
	addr, client := testserver.FreeAddr(s.b), s.idp.Config("oidc")
	return gateway{testserver.Run(s.b, addr, nil, testserver.Require(s.b, "oauth2-proxy"), append([]string{
		"--http-address=" + addr, "--redirect-url=http://" + addr + "/oauth2/callback", "--upstream=" + s.upstream,
		"--provider=oidc", "--oidc-issuer-url=" + s.idp.URL, "--code-challenge-method=S256", "--email-domain=*",
		"--client-id=" + client.ClientID, "--client-secret=" + client.ClientSecret.Reveal(),
		"--cookie-secret=" + (rand.Text() + rand.Text())[:32], "--cookie-secure=false",
		"--set-xauthrequest", "--request-logging=false", "--auth-logging=false",
	}, flags...)...), "/oauth2/start", "/oauth2/auth"}
}

// crowd signs n users in through the provider.
func (s *site) crowd(g gateway, n int) (visitors []visitor) {
	for i := range n {
		user, browser := fmt.Sprintf("user-%07d", i), testserver.NewClient(s.b)
		s.idp.SetUser(providertest.User{Subject: user, Name: sample.Name, Email: user + "@example.com", EmailVerified: true})
		if got := browser.Visit(g.at(g.signInPath)); got.Status != http.StatusOK {
			s.b.Fatalf("signing in gave %d\n%s", got.Status, g.Output())
		}
		visitors = append(visitors, visitor{user, strings.TrimPrefix(browser.Cookies(g.at("/")), "Cookie: ")})
	}
	return visitors
}

func (s *site) checks(g gateway) contender {
	return overHTTP(s.b, g.at(g.checkPath), s.crowd(g, users))
}
func (s *site) pages(g gateway) contender { return overHTTP(s.b, g.at("/page"), s.crowd(g, users)) }

func (s *site) onRedis() (ours, theirs gateway) {
	url := testserver.Redis(s.b).URL
	return s.coatcheck(url), s.oauth2Proxy("--session-store-type=redis", "--redis-connection-url="+url+"?pool_size=64")
}

func BenchmarkGatewayCheck(b *testing.B) {
	s := newSite(b, time.Hour)
	ours, theirs := s.onRedis()
	checks := s.checks(ours)
	compare(row{work: "over HTTP: forward-auth check, Redis", peer: "oauth2-proxy", charted: true}, checks, s.checks(theirs))

	// coatcheck gives its collector room by itself. This does so for the peer.
	b.Setenv("GOGC", "400")
	_, theirs = s.onRedis()
	compare(row{work: "the same", peer: "oauth2-proxy, `GOGC=400`"}, checks, s.checks(theirs))
}

func BenchmarkGatewayProxy(b *testing.B) {
	s := newSite(b, time.Hour)
	ours, theirs := s.onRedis()
	compare(row{work: "over HTTP: proxy to a trivial upstream, Redis", peer: "oauth2-proxy", charted: true}, s.pages(ours), s.pages(theirs))
}

func BenchmarkGatewayEmbedded(b *testing.B) {
	s := newSite(b, time.Hour)
	compare(row{work: "over HTTP: forward-auth check, embedded store", peer: "oauth2-proxy, cookie sessions", charted: true},
		s.checks(s.coatcheck("sqlite:"+filepath.Join(b.TempDir(), "db"))), s.checks(s.oauth2Proxy()))
}

// BenchmarkGatewayBearer has each user send one JWT again and again, as API clients do.
func BenchmarkGatewayBearer(b *testing.B) {
	s := newSite(b, time.Hour)
	var bearers []visitor
	for i := range users {
		user := fmt.Sprintf("user-%07d", i)
		bearers = append(bearers, visitor{user, "Bearer " + s.idp.LogoutToken(user, "", func(claims map[string]any) {
			delete(claims, "events")
			claims["exp"], claims["email"], claims["email_verified"] = time.Now().Add(time.Hour).Unix(), user+"@example.com", true
		})})
	}
	ours := s.coatcheck("memory:", "--bearer-audience", s.idp.Config("oidc").ClientID)
	theirs := s.oauth2Proxy("--skip-jwt-bearer-tokens")
	compare(row{work: "over HTTP: forward-auth check, bearer JWT", peer: "oauth2-proxy", charted: true},
		overHTTP(b, ours.at(ours.checkPath), bearers), overHTTP(b, theirs.at(theirs.checkPath), bearers))
}

// BenchmarkTokensFallDue sends each user's request within one second, once
// when no token is due, and once when all have expired.
func BenchmarkTokensFallDue(b *testing.B) {
	const n, life = 1000, 40 * time.Second
	s, server := newSite(b, life), testserver.Redis(b)
	g, redis := s.coatcheck(server.URL, "--pass-access-token"), testserver.RedisClient(b, server.Addr)
	empty := redisInfo(redis, "Memory", "used_memory_dataset")
	visitors := s.crowd(g, n)
	size := (redisInfo(redis, "Memory", "used_memory_dataset") - empty) / n

	client := &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: n}}
	burst := func() (p99 time.Duration) {
		var wg sync.WaitGroup
		took, start := make([]time.Duration, n), time.Now()
		for i, v := range visitors {
			due := start.Add(time.Duration(i) * time.Second / n)
			time.Sleep(time.Until(due))
			wg.Go(func() {
				r := must(http.NewRequestWithContext(b.Context(), http.MethodGet, g.at("/page"), nil))
				r.Header.Set("Cookie", v.cookie)
				resp := must(client.Do(r))
				defer resp.Body.Close()
				must(io.Copy(io.Discard, resp.Body))
				if took[i] = time.Since(due); resp.StatusCode != http.StatusOK {
					b.Errorf("%s got %d", v.user, resp.StatusCode)
				}
			})
		}
		wg.Wait()
		slices.Sort(took)
		return took[n*99/100].Round(100 * time.Microsecond)
	}
	calm := burst()
	before := s.idp.Refreshes()
	time.Sleep(life)
	due := burst()
	state("1,000 tokens due in one second: p99 %v, with %d refreshes and %d reuses; with none due, %v", due, s.idp.Refreshes()-before, s.idp.Reuses(), calm)
	state("Redis, a session with tokens and its sid record: %.0f bytes", size)
}
