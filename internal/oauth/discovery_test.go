package oauth_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
)

func TestGivenEndpointsNeedNoDiscovery(t *testing.T) {
	run(t, "sign-in", func(f *fixture) {
		f.answer(metadataPath, http.StatusServiceUnavailable, "")
		c := f.server.Config("test")
		c.AuthURL, c.TokenURL, c.KeysURL = c.Issuer+"/authorize", c.Issuer+"/token", c.Issuer+"/jwks"
		f.configure(c)
		f.want(f.p.Discover(f.Context()), "ok")
		token, err := f.p.Exchange(f.Context(), f.trip, f.callback())
		f.want(err, "ok")
		_, err = f.p.Identify(f.Context(), token, f.trip.Nonce)
		f.want(err, "ok")

		c.Issuer += "/other"
		f.configure(c)
		_, err = f.p.Identify(f.Context(), token, f.trip.Nonce)
		f.want(err, "dead invalid_token")
	})
}

func TestOAuthMetadataOfAnIssuerWithAPath(t *testing.T) {
	for path, want := range map[string]string{"/tenant": "ok", "/tenant/": "ok", "/other": "later misconfigured"} {
		run(t, path, func(f *fixture) {
			c := f.server.Config("test")
			f.answer("/.well-known/oauth-authorization-server"+strings.TrimSuffix(path, "/"), http.StatusOK,
				fmt.Sprintf(`{"issuer": "%[1]s/tenant", "token_endpoint": "%[1]s/token", "jwks_uri": "%[1]s/jwks"}`, c.Issuer))
			c.Issuer += path
			f.configure(c)
			f.want(f.p.Discover(f.Context()), want)
			if want == "ok" && f.p.CanSignIn() {
				f.Error("it is taken for OpenID Connect")
			}
		})
	}
}
