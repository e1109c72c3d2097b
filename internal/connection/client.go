package connection

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"

	"golang.org/x/oauth2"

	"github.com/coatcheck/coatcheck/internal/web/origin"
	"github.com/coatcheck/coatcheck/secret"
)

// TokenSource returns a user's tokens for libraries that take an [oauth2.TokenSource].
func (v *Vault) TokenSource(ctx context.Context, user, providerName string) oauth2.TokenSource {
	return tokenSource(func() (*oauth2.Token, error) {
		g, err := v.Token(ctx, user, providerName)
		if err != nil {
			return nil, err
		}
		return &oauth2.Token{AccessToken: g.Token.Access.Reveal(), TokenType: "Bearer", Expiry: g.Token.Expires}, nil
	})
}

type tokenSource func() (*oauth2.Token, error)

func (f tokenSource) Token() (*oauth2.Token, error) { return f() }

// CheckClient refuses what a [Transport] could not work with.
func (v *Vault) CheckClient(user, providerName string, origins []string) error {
	if _, err := v.slot(user, providerName); err != nil {
		return err
	}
	if len(origins) == 0 {
		return errors.New("vault: a client needs the origins that may see the token")
	}
	for i, o := range origins {
		if u, err := url.Parse(o); err != nil || !origin.IsWeb(u) || u.RequestURI() != "/" {
			return fmt.Errorf("vault: origin %d must be like https://api.example.com, with no path", i+1)
		}
	}
	return nil
}

// Transport is package vault's, which documents it.
type Transport struct {
	Vault          *Vault
	User, Provider string
	Origins        []string
	Base           http.RoundTripper
}

// RoundTrip implements [http.RoundTripper].
func (t *Transport) RoundTrip(r *http.Request) (*http.Response, error) {
	if !slices.ContainsFunc(t.Origins, func(o string) bool { return origin.Matches(o, r.URL) }) {
		return t.base().RoundTrip(r)
	}
	first, err := t.Vault.Lend(r.Context(), Ask{User: t.User, Provider: t.Provider})
	if err != nil {
		if r.Body != nil {
			_ = r.Body.Close()
		}
		return nil, err
	}
	refused, err := t.send(r, r.Body, first.Access)
	if err != nil || refused.StatusCode != http.StatusUnauthorized || !first.CanRefresh {
		return refused, err
	}

	second, err := t.Vault.Refresh(r.Context(), t.User, t.Provider, first.Access)
	if err != nil {
		_ = refused.Body.Close()
		return nil, err
	}
	body, ok := replay(r)
	if !ok {
		return refused, nil
	}
	_ = refused.Body.Close()
	return t.send(r, body, second.Token.Access)
}

func replay(r *http.Request) (io.ReadCloser, bool) {
	if r.Body == nil || r.Body == http.NoBody {
		return r.Body, true
	}
	if r.GetBody == nil {
		return nil, false
	}
	body, err := r.GetBody()
	return body, err == nil
}

func (t *Transport) send(r *http.Request, body io.ReadCloser, token secret.String) (*http.Response, error) {
	out := r.Clone(r.Context())
	out.Body = body
	out.Header.Set("Authorization", "Bearer "+token.Reveal())
	return t.base().RoundTrip(out)
}

func (t *Transport) base() http.RoundTripper {
	if t.Base != nil {
		return t.Base
	}
	return http.DefaultTransport
}
