package gateway_test

import (
	"context"
	"encoding/base64"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/testing/faultstore"
	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/keyring"
	"github.com/coatcheck/coatcheck/store"
)

func TestACodeWorksOnceAndOnlyForItsClient(t *testing.T) {
	s := newSite(t, twoServers)
	c := s.newClient("/mcp")
	code := c.code()
	for _, reply := range []testserver.Reply{
		c.redeem(code, "code_verifier", verifier+"x"), c.redeem(code, "code_verifier", ""),
		c.redeem(code, "redirect_uri", loopbackRedirect+"x"), s.newClient("/mcp").redeem(code), c.redeem(code[:len(code)-1]),
	} {
		wantOAuthError(t, reply, http.StatusBadRequest, "invalid_grant")
	}
	wantOAuthError(t, c.redeem(code, "resource", s.URL+"/tickets/mcp"), http.StatusBadRequest, "invalid_target")
	wantOAuthError(t, c.redeem(code, "client_id", ""), http.StatusUnauthorized, "invalid_client")
	wantOAuthError(t, c.redeem(code, "grant_type", "password"), http.StatusBadRequest, "unsupported_grant_type")
	wantOAuthError(t, c.redeem(code, "pad", strings.Repeat("x", 65<<10)), http.StatusBadRequest, "invalid_request")

	tokens := tokensIn(c.redeem(code, "redirect_uri", loopbackRedirect, "resource", s.URL+"/mcp"))
	wantOAuthError(t, c.redeem(code, "code_verifier", "a guess"), http.StatusBadRequest, "invalid_grant")
	s.call("/mcp", tokens.Access).Want(http.StatusOK)
	wantOAuthError(t, c.redeem(code), http.StatusBadRequest, "invalid_grant")
	c.wantEnded("/mcp", tokens)
}

func TestParallelRefreshesGetOnePair(t *testing.T) {
	s := newSite(t, oneServer)
	c := s.newClient("/mcp")
	first := c.authorize()
	var replies [10]testserver.Reply
	var all sync.WaitGroup
	for i := range replies {
		all.Go(func() { replies[i] = c.refresh(first.Refresh) })
	}
	all.Wait()
	second := tokensIn(replies[0])
	for _, reply := range replies {
		if got := tokensIn(reply); got.Access != second.Access || got.Refresh != second.Refresh || got.Refresh == first.Refresh {
			t.Fatal("the answers differ, or have the old token")
		}
	}
	// A process that is two refreshes behind catches up.
	third := tokensIn(c.refresh(second.Refresh))
	if got := tokensIn(c.refresh(first.Refresh)); got.Refresh != third.Refresh {
		t.Error("a late process got a token that was already replaced")
	}
	for _, tokens := range []mcpTokens{first, second, third} {
		s.call("/mcp", tokens.Access).Want(http.StatusOK)
	}
}

func TestLateReuseEndsTheGrant(t *testing.T) {
	t.Parallel()
	s := newSite(t, oneServer+"trusted_proxy: [127.0.0.1]\nmcp: {reuse_window: 1s, token_lifetime: 1s}")
	c := s.newClient("/mcp")
	first := c.authorize()
	second := tokensIn(c.refresh(first.Refresh))
	time.Sleep(1100 * time.Millisecond)
	wantOAuthError(t, s.call("/mcp", second.Access), http.StatusUnauthorized, "invalid_token")
	wantOAuthError(t, s.newClient("/mcp").refresh(first.Refresh), http.StatusBadRequest, "invalid_grant") // another client ends nothing
	third := tokensIn(c.refresh(second.Refresh))
	if tokensIn(c.refresh(first.Refresh)).Refresh != third.Refresh {
		t.Error("the address that replaced a token did not get the newest")
	}
	stolen := form("grant_type", "refresh_token", "refresh_token", first.Refresh, "client_id", c.ID).Encode()
	wantOAuthError(t, s.guest.Post(s.URL+"/auth/mcp/token", stolen, "X-Forwarded-For: 203.0.113.7"), http.StatusBadRequest, "invalid_grant")
	c.wantEnded("/mcp", third)
	testserver.Await(t, "both to be logged", func() bool {
		return strings.Contains(s.logged(), "late_refresh") && strings.Contains(s.logged(), "did not come from the address")
	})
}

func TestAnOutageSignsNoClientOut(t *testing.T) {
	t.Parallel()
	s := newSite(t, twoServers+"mcp: {reuse_window: 1s}")
	c := s.newClient("/tickets/mcp")
	tokens, code := c.authorize(), c.code()
	s.store.Set(faultstore.Down)
	for _, reply := range []testserver.Reply{c.refresh(tokens.Refresh), c.redeem(code), c.post("revoke", "token", tokens.Refresh), s.call("/tickets/mcp", tokens.Access)} {
		wantOAuthError(t, reply, http.StatusServiceUnavailable, "temporarily_unavailable")
		wantHeaders(t, reply.Header, "Retry-After: 1")
	}

	// The store takes the rotation and says that it failed, and the outage outlasts the window.
	s.store.Set(faultstore.Next(2, faultstore.Put, faultstore.LoseReply))
	wantOAuthError(t, c.refresh(tokens.Refresh), http.StatusServiceUnavailable, "temporarily_unavailable")
	time.Sleep(1100 * time.Millisecond)
	s.store.Set(nil)
	s.call("/tickets/mcp", tokensIn(c.refresh(tokens.Refresh)).Access).Want(http.StatusOK)
	tokensIn(c.redeem(code))
}

func TestAProvidersOutageSignsNoClientOut(t *testing.T) {
	t.Parallel()
	s := newSiteWith(t, time.Second, oneServer+"refresh_grace: 1s")
	c := s.newClient("/mcp")
	tokens := c.authorize()
	s.idp.Intercept(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) { w.WriteHeader(http.StatusBadGateway) })
	testserver.Await(t, "the grace period to end", func() bool { return s.call("/mcp", tokens.Access).Status != http.StatusOK })
	wantOAuthError(t, s.call("/mcp", tokens.Access), http.StatusServiceUnavailable, "temporarily_unavailable")
	tokens = tokensIn(c.refresh(tokens.Refresh))
	s.idp.Intercept(nil)
	testserver.Await(t, "the provider to be asked again", func() bool { return s.call("/mcp", tokens.Access).Status == http.StatusOK })

	s.idp.RevokeUser("alice")
	testserver.Await(t, "the dead grant to show", func() bool { return s.call("/mcp", tokens.Access).Status == http.StatusUnauthorized })
	c.wantEnded("/mcp", tokens)
}

var revokeButton = regexp.MustCompile(`name="revoke" value="([^"]+)" aria-label="Sign out Agent`)

func TestAClientOrItsUserCanEndAGrant(t *testing.T) {
	for name, end := range map[string]func(*mcpClient, mcpTokens){
		"its access token": func(c *mcpClient, tokens mcpTokens) { c.post("revoke", "token", tokens.Access).Want(http.StatusOK) },
		"the account page": func(c *mcpClient, _ mcpTokens) {
			user := c.signIn(alice)
			id := revokeButton.FindStringSubmatch(user.Visit(c.URL + "/auth/account").Body)[1]
			user.Post(c.URL+"/auth/account", "revoke="+id).Want(http.StatusSeeOther)
		},
		"everywhere": func(c *mcpClient, _ mcpTokens) {
			c.signIn(alice).Post(c.URL+"/auth/logout", "everywhere=1").Want(http.StatusNoContent)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := newSite(t, oneServer).newClient("/mcp")
			tokens := c.authorize()
			bearer := c.guest.WithoutCookies()
			bearer.HTTP.Transport = withBearer{tokens.Access, bearer.HTTP.Transport}
			closed := c.openStreams(bearer, "/mcp/")
			end(c, tokens)
			c.wantEnded("/mcp", tokens)
			awaitClosing(t, closed)
			c.post("revoke", "token", tokens.Refresh).Want(http.StatusOK)
		})
	}
}

type withBearer struct {
	token string
	base  http.RoundTripper
}

func (b withBearer) RoundTrip(r *http.Request) (*http.Response, error) {
	r = r.Clone(r.Context())
	r.Header.Set("Authorization", "Bearer "+b.token)
	return b.base.RoundTrip(r)
}

func TestAGrantOutlivesItsBrowsersSessionAndIdlesOutByItself(t *testing.T) {
	t.Parallel()
	s := newSite(t, oneServer+"max_sessions: 1\nmax_lifetime: 1s\nmcp: {idle_timeout: 3s}")
	c := s.newClient("/mcp")
	c.browser = s.signIn(alice)
	tokens := c.authorize()
	c.browser.Post(s.URL+"/auth/logout", "").Want(http.StatusNoContent)
	s.signIn(alice)
	for range 4 {
		time.Sleep(time.Second)
		tokens = tokensIn(c.refresh(tokens.Refresh))
	}
	s.call("/mcp", tokens.Access).Want(http.StatusOK)
	time.Sleep(3100 * time.Millisecond)
	c.wantEnded("/mcp", tokens)
}

func TestClientsAndTokensOutliveTheirKey(t *testing.T) {
	old, next := keyring.Generate().Reveal(), keyring.Generate().Reveal()
	withKeys := func(keys string) string { return oneServer + "allow: ['*']\nkeys: " + keys }
	s := newSite(t, withKeys(old))
	c := s.newClient("/mcp")
	first := c.authorize()
	second := tokensIn(c.refresh(first.Refresh))

	must(t, s.reload(withKeys(next+","+old)))
	if tokensIn(c.refresh(first.Refresh)).Refresh != second.Refresh {
		t.Error("a repeat under a new first key got another pair")
	}
	third := tokensIn(c.refresh(second.Refresh)) // this seals the record with the new key
	must(t, s.reload(withKeys(next)))
	s.call("/mcp", second.Access).Want(http.StatusOK)
	tokensIn(c.refresh(third.Refresh))
	c.authorize()
}

func TestStrangersStoreNothingAndTheStoreHoldsNoToken(t *testing.T) {
	s := newSite(t, oneServer)
	s.store.Set(func(_ context.Context, op faultstore.Op, key store.Key, _ func() error) error {
		t.Errorf("a stranger caused call %d for %v", op, key)
		return faultstore.ErrDown
	})
	c := s.newClient("/mcp")
	c.decide(c.ask(), "allow").Want(http.StatusSeeOther)
	s.call("/mcp", "cca_1."+strings.Repeat("A", 100)).Want(http.StatusUnauthorized)
	s.store.Set(nil)

	code := c.code()
	first := tokensIn(c.redeem(code))
	second := tokensIn(c.refresh(first.Refresh))
	var stored strings.Builder
	for r, err := range s.store.Scan(t.Context()) {
		must(t, err)
		stored.WriteString(r.Key.Group + r.Key.Name + string(r.Data))
	}
	for _, token := range []string{code, first.Access, first.Refresh, second.Access, second.Refresh} {
		secret := strings.Split(token, ".")[4]
		raw, err := base64.RawURLEncoding.DecodeString(secret)
		must(t, err)
		for _, spelling := range []string{secret, string(raw), url.QueryEscape(token)} {
			if strings.Contains(stored.String()+s.logged(), spelling) {
				t.Error("a token is in the store or the log")
			}
		}
	}
}

func TestARepeatedPairIsGoodForAWhileYet(t *testing.T) {
	t.Parallel()
	s := newSite(t, oneServer+"mcp: {token_lifetime: 2s}")
	c := s.newClient("/mcp")
	first := c.authorize()
	second := tokensIn(c.refresh(first.Refresh))
	time.Sleep(2100 * time.Millisecond)
	if again := tokensIn(c.refresh(first.Refresh)); again.Access != second.Access || again.Refresh != second.Refresh {
		t.Error("the repeat got another pair")
	}
	s.call("/mcp", second.Access).Want(http.StatusOK)
}
