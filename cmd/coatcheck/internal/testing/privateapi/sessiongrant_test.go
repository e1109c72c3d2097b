package privateapi

import (
	"fmt"
	"net/http"
	"sync"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/provider"
)

// signInWithTokens gives a new session the tokens as Authlib would hand them over.
func (a app) signInWithTokens() (appSession, provider.Token) {
	t := a.idp.Issue("alice")
	a.keepSecret(t.Refresh.Reveal())
	return a.save(appSession{}, fmt.Sprintf(`"user": "42", "lifetime": {"seconds": 86400}, "grant": {"provider": "acme", "reply": {
		"access_token": %q, "refresh_token": %q, "token_type": "bearer", "expires_in": "300", "scope": "a,b", "userinfo": {"sub": "alice"}
	}}`, t.Access.Reveal(), t.Refresh.Reveal())), t
}

func (a app) tokenOf(s appSession, providerName, rejected string) reply {
	return a.doAs("Bearer "+a.token, "POST /v1/session/token", fmt.Sprintf(`{"visit": {"tokens": [%q]}, "provider": %q, "rejected": %q}`, s.Token, providerName, rejected))
}

type accessToken struct {
	Text   string `json:"access_token"`
	Scopes []string
}

func TestPromise3ASessionsTokensAreRefreshedOnce(t *testing.T) {
	onApp(t, func(a app) {
		s, issued := a.signInWithTokens()
		if got := decode[accessToken](a.tokenOf(s, "acme", "").want(200)); got.Text != issued.Access.Reveal() || len(got.Scopes) != 2 {
			t.Errorf("got %+v", got)
		}
		time.Sleep(301 * time.Second)
		var renders sync.WaitGroup
		for range 50 {
			renders.Go(func() {
				a.wantSession(s.Token, "42", "{}")
				a.tokenOf(s, "acme", "").want(200)
			})
		}
		renders.Wait()
		if a.idp.Refreshes() != 1 {
			t.Errorf("%d refreshes", a.idp.Refreshes())
		}
		refused := decode[accessToken](a.tokenOf(s, "acme", "")).Text
		for range 2 {
			if got := decode[accessToken](a.tokenOf(s, "acme", refused).want(200)); got.Text == refused || a.idp.Refreshes() != 2 {
				t.Errorf("after a refusal there were %d refreshes", a.idp.Refreshes())
			}
		}
	})
}

func TestEachDeviceHasItsOwnTokensUntilItsLogout(t *testing.T) {
	onApp(t, func(a app) {
		phone, phones := a.signInWithTokens()
		laptop, _ := a.signInWithTokens()
		a.save(phone, `"user": ""`)
		time.Sleep(10 * time.Minute)
		if _, err := a.Vault.Provider("acme").Refresh(a.Context(), phones.Refresh); err == nil {
			t.Error("the logout left its refresh token alive")
		}
		if got := decode[verdict](a.tokenOf(phone, "acme", "").want(404)); got.Error != "no_user" || got.AppStatus != 401 {
			t.Errorf("got %+v", got)
		}
		a.tokenOf(laptop, "acme", "").want(200)

		a.idp.RevokeUser("alice")
		time.Sleep(2 * time.Hour)
		a.wantGuest(laptop.Token)
	})
}

func TestPromise4AProvidersOutageEndsNoAppsSession(t *testing.T) {
	onApp(t, func(a app) {
		s, _ := a.signInWithTokens()
		a.idp.Intercept(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) { w.WriteHeader(http.StatusBadGateway) })
		time.Sleep(10 * time.Minute)
		a.wantSession(s.Token, "42", "{}")
		a.tokenOf(s, "acme", "").want(503)
		a.idp.Intercept(a.noteTokens)
		time.Sleep(time.Minute)
		a.tokenOf(s, "acme", "").want(200)
	})
}

func TestASessionWithoutTokensGetsItsUsersConnection(t *testing.T) {
	onApp(t, func(a app) {
		s, _ := a.signInWithTokens()
		a.tokenOf(s, "plain", "").wantProblem(404, "not_connected", "")
		a.do("PUT /v1/users/42/tokens/plain", `{"reply": {"access_token": "own", "token_type": "bot", "expires_at": 4000000000}}`).want(204)
		if got := decode[accessToken](a.tokenOf(s, "plain", "").want(200)); got.Text != "own" {
			t.Errorf("got %+v", got)
		}
		a.tokenOf(a.save(appSession{}, `"set": {"a": 1}`), "plain", "").wantProblem(404, "no_user", "")
	})
}

func TestBadTokensSignNobodyIn(t *testing.T) {
	onApp(t, func(a app) {
		for grant, field := range map[string]string{
			`"set": {"a": 1}, "grant": {"provider": "acme", "access_token": "a"}`:                                      "grant",
			`"user": "42", "grant": {"provider": "acme"}`:                                                              "access_token",
			`"user": "42", "grant": {"provider": "acme", "reply": {"error": "denied"}}`:                                "reply",
			`"user": "42", "grant": {"provider": "acme", "reply": {"access_token": "a\nb"}}`:                           "access_token",
			`"user": "42", "grant": {"provider": "acme", "reply": {"access_token": "a", "expires_at": 1798765200000}}`: "expires_at",
		} {
			a.try("POST", appSession{}, grant).wantProblem(400, "invalid_request", field)
		}
		a.try("POST", appSession{}, `"user": "42", "grant": {"provider": "other", "access_token": "a"}`).wantProblem(404, "unknown_provider", "provider")

		s, _ := a.signInWithTokens()
		a.Tokens = []config.AdminToken{{Name: "root", Token: rootToken, AppSessions: true}}
		a.replicas = [2]http.Handler{a.Handler(), a.Handler()}
		a.try("POST", appSession{}, `"user": "42", "grant": {"provider": "acme", "access_token": "a"}`).want(403)
		a.tokenOf(s, "acme", "").want(403)
	})
}
