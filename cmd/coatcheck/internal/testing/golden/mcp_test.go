package golden

import (
	"net/http"
	"net/url"
	"testing"
	"testing/synctest"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/store"
)

// In this sample a client with a secret was authorized twice. One grant has been
// refreshed once, and the other has its code. A third consent page is open.
type mcpSample struct {
	Records                []store.Record
	ClientID, Secret, Code string
	First, Second          mcpTokens
	ConsentID              string
	Cookies                map[string]string
}

type mcpTokens struct {
	Access  string `json:"access_token"`
	Refresh string `json:"refresh_token"`
}

// The provider is never called: its tokens are not yet due.
const mcpSettings = `
public_url: https://app.test
allow: ["*"]
providers:
  idp: {sign_in: true, client_id: a, auth_url: "${APP}", token_url: "${APP}", profile_url: "${APP}"}
mcp: {idle_timeout: 1h, token_lifetime: 1h, reuse_window: 1m}
routes: [{path: /mcp, upstream: "${APP}", mcp: true}]
`

func TestWhatMCPClientsHoldCounts(t *testing.T) {
	made := sample[mcpSample](t, "mcp.json")
	synctest.Test(t, func(t *testing.T) {
		s := start(t, mcpSettings, made.Records)
		tokens := func(form string) mcpTokens {
			answer := s.Post(s.url+"/auth/mcp/token", form+"&client_id="+made.ClientID+"&client_secret="+made.Secret, host)
			return testserver.Decode[mcpTokens](answer.Want(http.StatusOK))
		}
		want(t, "the repeated pair", tokens("grant_type=refresh_token&refresh_token="+made.First.Refresh), made.Second)
		redeemed := tokens("grant_type=authorization_code&code_verifier=verifier&code=" + made.Code)

		for _, held := range []mcpTokens{made.First, made.Second, redeemed} {
			want(t, "the caller", s.Post(s.url+"/mcp", "", host, "Authorization: Bearer "+held.Access).Want(http.StatusOK).Body, "idp:alice")
		}
		list := testserver.Decode[struct{ Sessions []struct{ Client string } }](s.admin("/v1/users/idp:alice/sessions"))
		want(t, "the client's name", list.Sessions[0].Client, "Agent")

		denied := s.Post(s.url+"/auth/mcp/consent", "decision=deny&id="+made.ConsentID, host, cookieHeader(made.Cookies))
		back, err := url.Parse(denied.Header.Get("Location"))
		must(t, err)
		want(t, "the way back", back.Host+back.Path+" "+back.Query().Get("state"), "agent.test/callback golden")
	})
}
