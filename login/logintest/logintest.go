// Package logintest helps to test handlers as a user who has signed in with OAuth.
// To test the sign-in itself, see package provider/providertest.
package logintest

import (
	"context"
	"net/http"
	"testing"

	"github.com/coatcheck/coatcheck"
	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/middleware"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/testing/testclient"
	"github.com/coatcheck/coatcheck/login"
	"github.com/coatcheck/coatcheck/provider"
)

// SignIn makes a real session for account, as if it had just authenticated at
// its provider and got token, and adds the cookie to r. Pass r to a handler that
// is wrapped in the flows' Handler. No provider is called, unless the token is
// due for a refresh. With a token, the flows must have a provider of that name.
func SignIn[T any](t testing.TB, sessions *coatcheck.Sessions[T], r *http.Request, account login.Account, token provider.Token, data T) {
	t.Helper()
	if account.Provider == "" || account.Subject == "" {
		t.Fatal("logintest: the account needs a Provider and a Subject")
	}
	manager := (*middleware.Manager)(sessions.Manager)
	g := &grant.Grant{
		Provider: account.Provider, User: account.Provider + ":" + account.Subject,
		Token: oauth.Token(token), Account: oauth.Identity(account.Identity), AuthTime: manager.Engine().Clock().Now(),
	}
	g.ClaimsAskedAt = g.AuthTime
	testclient.Prepare(t, sessions.Handler, r, func(ctx context.Context) error {
		if err := manager.SignInAs(ctx, session.SignIn{User: g.User, Grant: g.Encode()}); err != nil {
			return err
		}
		return sessions.Update(ctx, func(v *T) error { *v = data; return nil })
	})
}
