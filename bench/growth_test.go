package bench

import (
	"fmt"
	"net/http"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/internal/middleware"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/login"
	"github.com/coatcheck/coatcheck/provider"
	"github.com/coatcheck/coatcheck/secret"
)

func BenchmarkGrowthRedis(b *testing.B) { growth(b, "Redis", redisDatabase) }

func BenchmarkGrowthEmbedded(b *testing.B) { growth(b, "embedded store", embeddedDatabase) }

// withTokens is an app that makes sessions as the gateway's callback does, without a provider.
func withTokens(sessions *coatcheck.Sessions[profile]) http.Handler {
	return sessions.Handler(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		account := login.Account{Provider: "oidc", Identity: provider.Identity{Subject: strings.TrimPrefix(r.URL.Path, signInPath)}}
		grant := login.Adopt(account, provider.Token{Access: secret.String(strings.Repeat("x", 800))})
		check((*middleware.Manager)(sessions.Manager).SignInAs(r.Context(), session.SignIn{User: "oidc:" + account.Subject, Grant: []byte(grant)}))
	}))
}

func growth(b *testing.B, name string, open func(*testing.B) database) {
	b.Helper()
	small, large := populate(open(b), 100_000), populate(open(b), 1_000_000)
	state("%s, a session: %.0f bytes", name, large.size()/1_000_000)
	compare(row{work: "read among 1,000,000 sessions, " + name, peer: "100,000"}, large.reads(), small.reads())
	compare(row{work: "revoke-all among them, one at a time", peer: "100,000"}, large.revocations(1000), small.revocations(1000))

	g := newSite(b, time.Hour).coatcheck(large.url)
	r := overHTTP(b, g.at(g.checkPath), crowd(withTokens(large.sessions), 200_000))(20 * time.Second)
	status := must(os.ReadFile(fmt.Sprintf("/proc/%d/status", g.PID())))
	kilobytes := must(strconv.Atoi(string(regexp.MustCompile(`VmHWM:\s*(\d+)`).FindSubmatch(status)[1])))
	state("%s, the gateway among those and 200,000 active sessions: at most %d MB resident, at %v", name, kilobytes/1000, r)
}
