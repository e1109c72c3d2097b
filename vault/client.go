package vault

import (
	"context"
	"net/http"

	"golang.org/x/oauth2"

	"github.com/coatcheck/coatcheck/internal/connection"
)

// TokenSource returns a user's tokens for libraries that take an
// [oauth2.TokenSource]. It asks the vault each time, within ctx.
func (v *Vault) TokenSource(ctx context.Context, user, providerName string) oauth2.TokenSource {
	return v.inner().TokenSource(ctx, user, providerName)
}

// Client returns a client that calls APIs as the user, through a [Transport].
// Each origin is a scheme and a host, such as "https://api.github.com".
func (v *Vault) Client(user, providerName string, origins ...string) (*http.Client, error) {
	if err := v.inner().CheckClient(user, providerName, origins); err != nil {
		return nil, err
	}
	return &http.Client{Transport: &Transport{Vault: v, User: user, Provider: providerName, Origins: origins}}, nil
}

// A Transport adds a user's access token to requests for its origins. Other
// requests, such as a redirect elsewhere, go without it.
//
// On a 401 it has the token refreshed, unless someone already has, and sends
// the request once more if its body can be replayed. With no refresh token it
// returns the 401, which may be about the request and not the token.
type Transport struct {
	Vault          *Vault
	User, Provider string
	Origins        []string
	// Base sends the requests. The default is [http.DefaultTransport].
	Base http.RoundTripper
}

// RoundTrip implements [http.RoundTripper].
func (t *Transport) RoundTrip(r *http.Request) (*http.Response, error) {
	inner := connection.Transport{Vault: t.Vault.inner(), User: t.User, Provider: t.Provider, Origins: t.Origins, Base: t.Base}
	return inner.RoundTrip(r)
}
