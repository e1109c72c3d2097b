package entrances

import (
	"context"
	"net/http"
	"time"

	"github.com/coatcheck/coatcheck/internal/testing/faultstore"
	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/provider/providertest"
	"github.com/coatcheck/coatcheck/store"
)

// A scenario is a row of the table.
type scenario struct {
	name  string
	tests dependency
	// settings are those that the site starts with.
	settings settings
	// age is how long the visitor is in before they open streams.
	age    time.Duration
	happen func(*visitor)
	// takes is how long it is until that shows. Zero means from the next request.
	takes time.Duration
	// crowd, if set, is how many requests the visitor then makes at once.
	crowd int
	want  verdict
	// staleClaims marks an outage that closes streams, as a refusal does: their user's claims no longer count.
	staleClaims bool
	// undo, if set, must let the same credential in again: nothing may have ended.
	undo func(*visitor)
}

// A dependency is something that admission rests on. An entrance has each, unless it says why not.
type dependency int

const (
	nothing dependency = iota
	storedSession
	idleTimeout
	workingStore
	revocations
	providerLogout
	providerTokens
	knownProvider
	bearerAudience
	siteRules
	routeRules
	routeMaxAge
	publicRoute
)

const (
	shortToken = 3 * time.Second
	shortIdle  = 6 * time.Second
	shortGrace = time.Second
)

var scenarios = []scenario{
	{name: "logout", tests: storedSession, want: unknown, happen: func(v *visitor) { v.signOut() }},
	{name: "one device", tests: storedSession, want: unknown, happen: revokeOneDevice},
	{name: "all of a user's", tests: revocations, want: unknown, happen: func(v *visitor) {
		v.admin(http.MethodDelete, "/v1/users/"+v.owner+"/sessions", "").Want(http.StatusNoContent)
	}},
	{name: "everyone", tests: revocations, want: unknown, happen: func(v *visitor) {
		v.admin(http.MethodDelete, "/v1/sessions?all=true", "").Want(http.StatusOK)
	}},
	{name: "erasure", tests: revocations, want: unknown, happen: func(v *visitor) {
		v.admin(http.MethodDelete, "/v1/users/"+v.owner, "").Want(http.StatusOK)
	}},
	{name: "back-channel logout", tests: providerLogout, want: unknown, happen: func(v *visitor) {
		v.client.Post(v.url+"/auth/backchannel-logout", "logout_token="+v.idp.LogoutToken(alice.Subject, "", nil)).Want(http.StatusOK)
	}},
	{name: "idle expiry", tests: idleTimeout, want: unknown, settings: settings{idle: shortIdle}, takes: shortIdle + time.Second, happen: keepCallingByPass},
	{name: "another user's revocation", want: admitted, happen: func(v *visitor) {
		v.signIn(providertest.User{Subject: "bob", Groups: alice.Groups})
		v.admin(http.MethodDelete, "/v1/users/idp:bob/sessions", "").Want(http.StatusNoContent)
	}},

	{
		name: "dead grant", tests: providerTokens, want: unknown, settings: settings{tokenLifetime: shortToken}, takes: shortToken,
		happen: func(v *visitor) { v.idp.RevokeUser(alice.Subject) },
	},
	{
		name: "changed group", tests: providerTokens, want: forbidden, settings: settings{tokenLifetime: shortToken}, takes: shortToken,
		happen: leaveGroup,
	},
	{name: "changed group, with a long token", tests: providerTokens, want: forbidden, settings: settings{claimsInterval: shortToken}, takes: shortToken, happen: leaveGroup},
	{
		name: "changed group, with no refresh token", tests: providerTokens, want: forbidden,
		settings: settings{claimsInterval: shortToken, noRefreshToken: true}, takes: shortToken, happen: leaveGroup,
	},
	{
		name: "revoked token, with no refresh token", tests: providerTokens, want: unknown,
		settings: settings{claimsInterval: shortToken, noRefreshToken: true, grace: shortGrace}, takes: shortGrace + time.Second,
		happen: func(v *visitor) { v.idp.RevokeUser(alice.Subject); v.knockAfter(shortToken) },
	},
	{
		name: "disabled user whose tokens still refresh", tests: providerTokens, want: unknown,
		settings: settings{tokenLifetime: shortToken, grace: shortGrace}, takes: shortGrace + time.Second,
		happen: func(v *visitor) { disableAsGiteaDoes(v); v.knockAfter(shortToken) },
	},

	{name: "reload of a site rule", tests: siteRules, want: forbidden, happen: reload(settings{siteRule: "group:board"}), undo: reload(settings{})},
	{name: "reload of a route rule", tests: routeRules, want: forbidden, happen: reload(settings{routeRule: "group:board"}), undo: reload(settings{})},
	{name: "reload that closes a public route", tests: publicRoute, want: unknown, happen: reload(settings{noPublicRoute: true}), undo: reload(settings{})},
	{name: "reload that adds max_age", tests: routeMaxAge, want: unknown, age: 3 * time.Second, happen: reload(settings{maxAge: time.Second}), undo: reload(settings{})},
	{name: "reload without the provider", tests: knownProvider, want: unknown, happen: reload(settings{provider: "other", audience: "other"}), undo: reload(settings{})},
	{name: "reload without the audience", tests: bearerAudience, want: unknown, happen: reload(settings{audience: "other"}), undo: reload(settings{})},
	{name: "harmless reload", want: admitted, happen: reload(settings{siteRule: "*", routeRule: "group:staff user:carol"})},

	{name: "store outage", tests: workingStore, want: unavailable, happen: breakStore(faultstore.Down), undo: breakStore(nil)},
	{name: "hung store", tests: workingStore, want: unavailable, happen: breakStore(faultstore.Hang), undo: breakStore(nil)},
	{name: "overload", tests: storedSession, want: unavailable, crowd: 200, happen: slowStore, undo: breakStore(nil)},
	{
		name: "provider outage within the grace period", want: admitted, settings: settings{tokenLifetime: shortToken}, takes: shortToken,
		happen: breakProvider, undo: mendProvider,
	},
	{
		name: "provider outage past the grace period", tests: providerTokens, want: unavailable, staleClaims: true,
		settings: settings{tokenLifetime: shortToken, grace: shortGrace}, takes: shortGrace + time.Second,
		happen: func(v *visitor) {
			breakProvider(v)
			v.knockAfter(shortToken)
		},
		undo: mendProvider,
	},
}

func reload(next settings) func(*visitor) {
	return func(v *visitor) { v.reload(next) }
}

func breakStore(fault faultstore.Fault) func(*visitor) {
	return func(v *visitor) { v.store.Set(fault) }
}

// slowStore lets the store serve twenty calls a second, one after another.
func slowStore(v *visitor) {
	busy := make(chan struct{}, 1)
	v.store.Set(func(ctx context.Context, _ faultstore.Op, _ store.Key, call func() error) error {
		select {
		case busy <- struct{}{}:
			time.Sleep(time.Second / 20)
			<-busy
			return call()
		case <-ctx.Done():
			return ctx.Err()
		}
	})
}

func leaveGroup(v *visitor) {
	v.idp.SetUser(providertest.User{Subject: alice.Subject, Groups: []string{"alumni"}})
}

// disableAsGiteaDoes has userinfo answer 200, and name nobody.
func disableAsGiteaDoes(v *visitor) {
	v.idp.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.URL.Path != "/userinfo" {
			next.ServeHTTP(w, r)
		}
	})
}

// knockAfter makes the request that first fails at the provider, from which the grace period counts.
func (v *visitor) knockAfter(d time.Duration) {
	time.Sleep(d)
	v.knock()
}

func breakProvider(v *visitor) {
	v.idp.Intercept(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) { w.WriteHeader(http.StatusBadGateway) })
}

func mendProvider(v *visitor) { v.idp.Intercept(nil) }

// revokeOneDevice ends the owner's only session by its id. Another, made beforehand, must outlive it.
func revokeOneDevice(v *visitor) {
	sessions := "/v1/users/" + v.owner + "/sessions"
	list := testserver.Decode[struct{ Sessions []struct{ ID string } }](v.admin(http.MethodGet, sessions, "").Want(http.StatusOK))
	if len(list.Sessions) != 1 {
		v.Fatalf("the user has %d sessions", len(list.Sessions))
	}
	other := v.newAppSession(v.owner)
	v.admin(http.MethodDelete, sessions+"/"+list.Sessions[0].ID, "").Want(http.StatusNoContent)
	v.admin(http.MethodGet, "/v1/session", "", other).Want(http.StatusOK)
}
