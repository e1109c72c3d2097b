package providertest_test

import (
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coatcheck/coatcheck/provider"
	"github.com/coatcheck/coatcheck/provider/providertest"
)

func start(t *testing.T, options providertest.Options) (*providertest.Server, *provider.Provider) {
	t.Helper()
	server := providertest.New(options)
	t.Cleanup(server.Close)
	p, err := provider.New(server.Config("test"))
	if err != nil {
		t.Fatal(err)
	}
	return server, p
}

func TestInteractive(t *testing.T) {
	server, p := start(t, providertest.Options{Interactive: true})
	trip := provider.Authorization{RedirectURL: "https://app.example/cb", State: "s", Verifier: "v"}
	to, err := p.AuthURL(t.Context(), trip)
	if err != nil {
		t.Fatal(err)
	}
	visit := func(method, target, form string) (page string, callback url.Values) {
		req := httptest.NewRequestWithContext(t.Context(), method, target, strings.NewReader(form))
		req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
		resp, err := server.Client().Transport.RoundTrip(req)
		if err != nil {
			t.Fatal(err)
		}
		defer resp.Body.Close()
		body, _ := io.ReadAll(resp.Body)
		back, _ := url.Parse(resp.Header.Get("Location"))
		return string(body), back.Query()
	}

	if page, _ := visit(http.MethodGet, to+"&login_hint=%3Cb%3E", ""); !strings.Contains(page, `value="&lt;b&gt;"`) {
		t.Errorf("the page lacks the escaped hint:\n%s", page)
	}
	if _, callback := visit(http.MethodPost, to, "deny=1"); callback.Get("error") != "access_denied" {
		t.Errorf("cancelling gave %v", callback)
	}
	if _, callback := visit(http.MethodPost, strings.Replace(to, "S256", "plain", 1), ""); callback.Has("code") {
		t.Error("approved without PKCE")
	}
	_, callback := visit(http.MethodPost, to, "username=bob")
	token, err := p.Exchange(t.Context(), trip, callback)
	if subject, _ := server.Active(token.Access.Reveal()); subject != "bob" || callback.Get("state") != "s" {
		t.Errorf("signed in %q with state %q: %v", subject, callback.Get("state"), err)
	}
}

func TestRefreshTokenOptions(t *testing.T) {
	server, p := start(t, providertest.Options{NoRotation: true})
	first := server.Issue("alice")
	for range 2 {
		if next, err := p.Refresh(t.Context(), first.Refresh); err != nil || next.Refresh != "" {
			t.Errorf("with no rotation, got a new refresh token or %v", err)
		}
	}
	if err := p.Revoke(t.Context(), first); err != nil || server.Refreshes() != 2 || server.Revocations() != 1 {
		t.Errorf("counted %d refreshes and %d revocations: %v", server.Refreshes(), server.Revocations(), err)
	}
	if server, _ = start(t, providertest.Options{NoRefreshToken: true}); server.Issue("alice").Refresh != "" {
		t.Error("issued a refresh token")
	}
}

func TestWrongSecret(t *testing.T) {
	server, _ := start(t, providertest.Options{})
	config := server.Config("test")
	config.ClientSecret = "wrong"
	p, _ := provider.New(config)
	if _, err := p.Refresh(t.Context(), server.Issue("alice").Refresh); err == nil || !strings.Contains(err.Error(), "invalid_client") {
		t.Errorf("got %v", err)
	}
}

func TestLostReplyAndExpiry(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server, p := start(t, providertest.Options{InMemory: true, TokenLifetime: time.Minute})
		token := server.Issue("alice")
		if err := p.Discover(t.Context()); err != nil {
			t.Fatal(err)
		}
		server.Intercept(func(_ http.ResponseWriter, r *http.Request, next http.Handler) {
			next.ServeHTTP(httptest.NewRecorder(), r)
			panic(http.ErrAbortHandler)
		})
		if _, err := p.Refresh(t.Context(), token.Refresh); err == nil || server.Refreshes() != 1 {
			t.Errorf("got %v after %d refreshes", err, server.Refreshes())
		}
		time.Sleep(time.Minute)
		if _, ok := server.Active(token.Access.Reveal()); ok {
			t.Error("the token outlived its lifetime")
		}
	})
}
