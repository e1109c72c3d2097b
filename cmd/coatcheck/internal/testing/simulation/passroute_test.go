package simulation

import (
	"context"
	"net/http"
	"strings"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/api"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/gateway"
	"github.com/coatcheck/coatcheck/internal/connection"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/secret"
)

// Passes go through the binary's own gateway and private API, so the model sees the statuses that an agent would.

const (
	passRoute  = "/api/"
	adminToken = "an admin token that is long enough"
	absentee   = "person-number-3"
	// keyPrefix, followed by a user's id, is their token at the service, which names them in ownerHeader.
	keyPrefix   = "key-of-"
	ownerHeader = "Token-Owner"
)

func passSettings() *config.Settings {
	s := config.Defaults()
	s.PublicURL, s.Allow = publicURL, []string{"*"}
	s.Routes = []config.Route{{Path: passRoute, Upstream: "https://service.test/", Tokens: []string{"idp"}}}
	s.Passes = config.Passes{Routes: []string{passRoute}, MaxLifetime: config.Duration(month)}
	return s
}

func (r *replica) startPassRoutes(settings *config.Settings) {
	sessions := r.sessions[withOAuth].Manager
	r.gateway = must(gateway.New(settings, r.observe)).Handler(gateway.Parts{
		Sessions: sessions, Gate: r.gate, Flows: r.flows, Vault: r.vault, Transport: service{}, Draining: context.Background(),
	})
	r.api = (&api.API{
		Sessions: sessions, Gate: r.gate, Flows: r.flows, Vault: r.vault, Events: r.observe, Metrics: http.NotFoundHandler(),
		Tokens: []config.AdminToken{{Name: "app", Token: adminToken, Sessions: true, Passes: []string{passRoute}}}, PassRoutes: settings.PassRoutes(),
	}).Handler()
}

// A service is the token route's upstream. It never fails.
type service struct{}

func (service) RoundTrip(req *http.Request) (*http.Response, error) {
	owner := strings.TrimPrefix(req.Header.Get("Authorization"), "Bearer "+keyPrefix)
	return &http.Response{StatusCode: http.StatusOK, Header: http.Header{ownerHeader: {owner}}, Body: http.NoBody, Request: req}, nil
}

// connectEveryone runs before anything can fail.
func (w *world) connectEveryone() {
	for _, user := range []string{"person-number-0", "person-number-1", "person-number-2", absentee} {
		token := oauth.Token{Access: secret.String(keyPrefix + oauthPrefix + user)}
		if err := w.replicas[0].vault.Put(context.Background(), oauthPrefix+user, "idp", connection.Grant{Token: token}); err != nil {
			panic(err)
		}
	}
}
