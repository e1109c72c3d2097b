package oauth

import (
	"strings"
	"testing"
)

const giteaMetadata = `{"issuer": "https://x.example", "jwks_uri": "https://x.example/login/oauth/keys",
	"authorization_endpoint": "https://x.example/login/oauth/authorize", "token_endpoint": "https://x.example/login/oauth/access_token"}`

func TestPowers(t *testing.T) {
	const token = "https://x.example/token"
	read := []string{"read:user"}
	for name, c := range map[string]struct {
		config      Config
		want        string
		sharesGrant bool
	}{
		"the scopes":         {Config{TokenURL: token, Scopes: read}, "read:user", false},
		"optional scopes":    {Config{Preset: "github", Scopes: read, OptionalScopes: []string{"repo"}}, "read:user repo", false},
		"only optional ones": {Config{TokenURL: token, OptionalScopes: read}, "", false},
		"a parameter":        {Config{TokenURL: token, Scopes: read, AuthParams: map[string]string{"scope": "a b"}}, "a b", false},
		"GitHub by its URL":  {Config{TokenURL: "https://github.com/login/oauth/access_token", Scopes: read}, "read:user", false},
		"failed discovery":   {Config{Issuer: "https://other.example", Scopes: read}, "", false},
		"Gitea":              {Config{Preset: "gitea", URL: "x.example", Scopes: read}, "", true},
		"Forgejo":            {Config{Preset: "forgejo", URL: "x.example", Scopes: read}, "", true},
		"Gitea by issuer":    {Config{Issuer: "https://x.example", Scopes: read}, "", true},
		"Gitea by its URL":   {Config{TokenURL: "https://x.example/git/login/oauth/access_token", Scopes: read}, "", true},
	} {
		t.Run(name, func(t *testing.T) {
			p, twin := stubbed(t, c.config, &stub{body: giteaMetadata}), stubbed(t, c.config, &stub{body: giteaMetadata})
			if got := strings.Join(p.Powers(t.Context()), " "); got != c.want {
				t.Errorf("Powers = %q, want %q", got, c.want)
			}
			if got := p.SharesGrantWith(t.Context(), twin); got != c.sharesGrant {
				t.Errorf("SharesGrantWith = %t", got)
			}
			twin.config.ClientID = "another"
			if p.SharesGrantWith(t.Context(), twin) {
				t.Error("two clients share a grant")
			}
		})
	}
}
