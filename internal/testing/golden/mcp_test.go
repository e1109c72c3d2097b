package golden

import (
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/mcp"
	"github.com/coatcheck/coatcheck/internal/testing/testbrowser"
	"github.com/coatcheck/coatcheck/login"
	"github.com/coatcheck/coatcheck/store"
	"github.com/coatcheck/coatcheck/store/memstore"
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

func (a *apps) mcpServer() (*mcp.Server, *mcp.Resource) {
	resource := mcp.NewResource(*must(url.Parse("https://app.test/mcp")), nil, func(login.Account) bool { return true })
	hour := config.Duration(time.Hour)
	return mcp.New(mcp.Config{
		Public: must(url.Parse("https://app.test")), Prefix: "/auth", Resources: []*mcp.Resource{resource},
		Settings: config.MCP{IdleTimeout: hour, TokenLifetime: hour, ReuseWindow: hour}, Sessions: a.sessions["session"].Manager, Flows: a.flows,
	}), resource
}

func (a *apps) post(h http.Handler, b *testbrowser.Browser, endpoint, body string) *httptest.ResponseRecorder {
	r := b.Request(a.t.Context(), http.MethodPost, "/auth/mcp/"+endpoint)
	r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	r.Body = io.NopCloser(strings.NewReader(body))
	return b.Send(h, r)
}

func (a *apps) tokens(h http.Handler, made *mcpSample, form string) (tokens mcpTokens) {
	a.t.Helper()
	answer := a.post(h, testbrowser.New(), "token", form+"&client_id="+made.ClientID+"&client_secret="+made.Secret)
	if err := json.Unmarshal(answer.Body.Bytes(), &tokens); err != nil || answer.Code != http.StatusOK {
		a.t.Fatalf("the token endpoint answered %s", answer.Body)
	}
	return tokens
}

func TestWhatMCPClientsHoldCounts(t *testing.T) {
	var made mcpSample
	if err := json.Unmarshal(must(os.ReadFile("testdata/mcp.json")), &made); err != nil {
		t.Fatal(err)
	}
	synctest.Test(t, func(t *testing.T) {
		s, b := memstore.New(), testbrowser.New()
		for _, r := range made.Records {
			if err := s.Put(t.Context(), r, store.NoVersion); err != nil {
				t.Fatal(err)
			}
		}
		a := newApps(t, s)
		server, resource := a.mcpServer()
		repeated := a.tokens(server, &made, "grant_type=refresh_token&refresh_token="+made.First.Refresh)
		a.want("the repeated pair", repeated.Access+repeated.Refresh, made.Second.Access+made.Second.Refresh)
		redeemed := a.tokens(server, &made, "grant_type=authorization_code&code_verifier=verifier&code="+made.Code)

		for _, tokens := range []mcpTokens{made.First, made.Second, redeemed} {
			r, user := b.Request(t.Context(), http.MethodPost, "/mcp"), ""
			r.Header.Set("Authorization", "Bearer "+tokens.Access)
			server.Protect(httptest.NewRecorder(), r, &mcp.Call{Resource: resource}, func(r *http.Request) { user = a.sessions["session"].User(r.Context()) })
			a.want("the caller", user, "idp:alice")
		}
		a.want("the client's name", must(a.sessions["session"].List(t.Context(), "idp:alice"))[0].Client, "Agent")

		for name, value := range made.Cookies {
			b.Set(name, value)
		}
		back := must(url.Parse(a.post(server, b, "consent", "decision=deny&id="+made.ConsentID).Header().Get("Location")))
		a.want("the way back", back.Host+back.Path+" "+back.Query().Get("state"), "agent.test/callback golden")
	})
}
