package bench

import (
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

const (
	schedulerToken = "an-admin-token-that-is-long-enough"
	serviceToken   = "a-token-at-the-service"
)

// BenchmarkGatewayPass sends one gateway the same call at a token route, by pass and by cookie.
// Each has sessions of its own, so that a cookie's record is no larger for a pass.
func BenchmarkGatewayPass(b *testing.B) {
	s, admin := newSite(b, time.Hour), testserver.FreeAddr(b)
	service := serve(b, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Authorization") != "Bearer "+serviceToken {
			w.WriteHeader(http.StatusForbidden)
		}
		_, _ = io.WriteString(w, "ok")
	}))
	file := configFile(b, `
routes: [{path: /api/, upstream: "`+service+`", token: oidc}]
admin_tokens: [{name: scheduler, token: `+schedulerToken+`, passes: [/api/], sessions: true, providers: [oidc]}]
`)
	g, client := s.coatcheck(testserver.Redis(b).URL, "--config", file, "--admin-listen", admin), testserver.NewClient(b)

	var agents []visitor
	for _, v := range s.crowd(g, users) {
		call := func(method, path, body string, status int) testserver.Reply {
			return client.Do(method, "http://"+admin+"/v1/users/oidc:"+v.user+path, body, "Authorization: Bearer "+schedulerToken).Want(status)
		}
		call(http.MethodPut, "/tokens/oidc", `{"access_token": "`+serviceToken+`", "account_id": "`+v.user+`"}`, http.StatusNoContent)
		id := testserver.Decode[struct{ Sessions []struct{ ID string } }](call(http.MethodGet, "/sessions", "", http.StatusOK)).Sessions[0].ID
		made := call(http.MethodPost, "/sessions/"+id+"/passes", `{"routes": ["/api/"], "methods": ["GET"]}`, http.StatusCreated)
		agents = append(agents, visitor{v.user, "Bearer " + testserver.Decode[struct{ Pass string }](made).Pass})
	}
	compare(row{work: "over HTTP: a call by pass at a token route, with its audit line, Redis", peer: "the same call, with a cookie"},
		withCPU(g, overHTTP(b, g.at("/api/issues"), agents)), withCPU(g, overHTTP(b, g.at("/api/issues"), s.crowd(g, users))))

	g.Stop()
	if !strings.Contains(g.Output(), `"msg":"token_read"`) {
		b.Error("the audit log has no line for a call")
	}
}
