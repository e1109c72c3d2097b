package serve_test

import (
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/serve"
	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

const (
	acceptLine    = "COATCHECK_ACCEPT_EVICTION=true"
	withAPIToken  = "ADMIN_TOKEN=a-token-that-is-long-enough"
	evictingRedis = "--maxmemory 100mb --maxmemory-policy volatile-lru"
)

func withFile(t *testing.T, text string) string {
	file := filepath.Join(t.TempDir(), "coatcheck.yaml")
	must(t, os.WriteFile(file, []byte(text), 0o600))
	return "CONFIG=" + file
}

func TestConnectionsAreNotKeptWhereRedisEvicts(t *testing.T) {
	idp := newProvider(t)
	service := withFile(t, "providers: {work: {token_url: "+idp.URL+"/token, client_id: app}}")
	route := withFile(t, "routes: [{path: /api/, upstream: "+idp.URL+", token: oidc}]")
	for name, c := range map[string]struct {
		redis   string
		cluster bool
		changes []string
		refused bool
	}{
		"a service":        {redis: evictingRedis, changes: []string{service}, refused: true},
		"a route's token":  {redis: evictingRedis, changes: []string{route}, refused: true},
		"the private API":  {redis: evictingRedis, changes: []string{withAPIToken}, refused: true},
		"a cluster":        {redis: evictingRedis, cluster: true, changes: []string{service}, refused: true},
		"without CONFIG":   {redis: "--maxmemory 100mb --maxmemory-policy allkeys-lfu --rename-command CONFIG hidden", changes: []string{service}, refused: true},
		"accepted":         {redis: evictingRedis, changes: []string{service, "ACCEPT_EVICTION=true"}},
		"sessions only":    {redis: evictingRedis},
		"no limit":         {redis: "--maxmemory-policy volatile-lru", changes: []string{service}},
		"it never evicts":  {redis: "--maxmemory 100mb --maxmemory-policy noeviction", changes: []string{service}},
		"it does not tell": {redis: evictingRedis + " --rename-command INFO hidden", changes: []string{service}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var url string
			if args := strings.Fields(c.redis); c.cluster {
				url = testserver.RedisCluster(t, args...).URL
			} else {
				url = testserver.Redis(t, args...).URL
			}
			s := settings(t, idp, append(c.changes, "STORE="+url)...)
			if !c.refused {
				_, stop := start(t, s)
				must(t, stop())
				return
			}
			_, err := serve.Start(t.Context(), s, slog.New(slog.DiscardHandler), nil)
			if err == nil || !strings.Contains(err.Error(), acceptLine) {
				t.Errorf("got %v", err)
			}
		})
	}
}

func TestAReloadAddsNoConnectionsWhereRedisEvicts(t *testing.T) {
	idp := newProvider(t)
	s := settings(t, idp, "STORE="+testserver.Redis(t, strings.Fields(evictingRedis)...).URL)
	server, stop := start(t, s)
	same := []string{"STORE=" + s.Store, "KEYS=" + s.Keys.Reveal(), withAPIToken}
	if err := server.Reload(t.Context(), settings(t, idp, same...)); err == nil || !strings.Contains(err.Error(), acceptLine) {
		t.Errorf("got %v", err)
	}
	must(t, server.Reload(t.Context(), settings(t, idp, append(same, "ACCEPT_EVICTION=true")...)))
	must(t, stop())
}
