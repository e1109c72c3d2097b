package admission

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/record"
	"github.com/coatcheck/coatcheck/internal/seal"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/testing/faultstore"
	"github.com/coatcheck/coatcheck/provider/providertest"
	"github.com/coatcheck/coatcheck/secret"
	"github.com/coatcheck/coatcheck/store/memstore"
)

const (
	tokenLife = 5 * time.Minute
	grace     = 10 * time.Minute
)

// A rig is a gate that admits the group "staff". Alice is in it, and has a session.
type rig struct {
	t      *testing.T
	idp    *providertest.Server
	store  *faultstore.Store
	engine *session.Engine
	gate   *Gate
	ref    session.Ref
}

// run runs a subtest, on a fake clock.
func run(t *testing.T, name string, test func(*testing.T, *rig)) {
	t.Run(name, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			r := &rig{t: t, idp: providertest.New(providertest.Options{InMemory: true, TokenLifetime: tokenLife}), store: faultstore.Wrap(memstore.New())}
			t.Cleanup(r.idp.Close)
			keys := []*seal.Key{seal.NewKey([seal.KeySize]byte{1})}
			c := session.Config{
				Name: "session", Ring: seal.NewRing(func() ([]*seal.Key, error) { return keys, nil }),
				Lifetime: session.Lifetime{Idle: time.Hour, Max: 24 * time.Hour},
			}
			c.Table = record.NewTable(r.store, c.Ring, "", c.Clock, nil)
			r.engine = session.New(c)
			r.reload("idp")
			r.join("staff")
			g := grant.Grant{
				Provider: "idp", User: "idp:alice", Token: oauth.Token(r.idp.Issue("alice")), GroupsInToken: true,
				Account: oauth.Identity{Issuer: r.idp.URL, Subject: "alice", Groups: []string{"staff"}},
			}
			var s session.Session
			r.must(r.engine.SignIn(t.Context(), session.PlainCaller{}, &s, session.SignIn{User: g.User, Grant: g.Encode()}))
			r.ref = s.Ref()
			test(t, r)
		})
	})
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

// reload replaces the gate by one that has the provider under the given names.
func (r *rig) reload(names ...string) {
	var providers []*oauth.Provider
	for _, name := range names {
		config := oauth.Config(r.idp.Config(name))
		p, err := oauth.New(config, oauth.Extras{BearerAudiences: []string{config.ClientID}})
		r.must(err)
		providers = append(providers, p)
	}
	grants, err := grant.NewKeeper(r.engine, providers, 1)
	r.must(err)
	r.t.Cleanup(func() { r.must(grants.Close(context.Background())) })
	r.gate = New(Config{
		Engine: r.engine, Grants: grants, Issuers: providers, Grace: grace,
		Allow: func(a *Account, _ bool) bool { return slices.Contains(a.Groups, "staff") },
	})
}

func (r *rig) reloadToRefuse() {
	r.reload("idp")
	r.gate.Allow = func(*Account, bool) bool { return false }
}

func (r *rig) join(group string) {
	r.idp.SetUser(providertest.User{Subject: "alice", Groups: []string{group}})
}

func (r *rig) breakProvider() {
	r.idp.Intercept(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		w.WriteHeader(http.StatusServiceUnavailable)
	})
}

func (r *rig) editGrant(edit func(*grant.Grant)) {
	_, err := r.engine.Edit(r.t.Context(), r.ref.Key, func(s *session.State) error {
		g, err := grant.Decode(s.Grant)
		r.must(err)
		edit(g)
		s.Grant = g.Encode()
		return nil
	})
	r.must(err)
}

func (r *rig) session() *session.Session {
	s := new(session.Session)
	r.must(r.engine.Resume(r.t.Context(), s, r.ref))
	return s
}

func (r *rig) bySession() (*Principal, error) { return r.gate.Session(r.t.Context(), r.session()) }

func (r *rig) byBearer() (*Principal, error) {
	return r.gate.Bearer(r.t.Context(), oauth.Token(r.idp.Issue("alice")).ID)
}

// wantReason checks that err is the wanted reason and no other: an entrance acts on the first that it tests for.
func wantReason(t *testing.T, err, want error) {
	t.Helper()
	for _, reason := range []error{nil, session.ErrEnded, ErrUnknownProvider, ErrInvalidToken, ErrNotAllowed, record.ErrUnavailable} {
		if errors.Is(err, reason) != errors.Is(want, reason) {
			t.Fatalf("got %v, want %v", err, want)
		}
	}
}

func TestSession(t *testing.T) {
	staleClaims := func(state grant.ClaimsState, age time.Duration) func(*rig) {
		return func(r *rig) {
			r.editGrant(func(g *grant.Grant) { g.Claims, g.ClaimsStaleSince = state, time.Now().Add(-age) })
		}
	}
	for name, c := range map[string]struct {
		change    func(*rig)
		want      error
		refreshes int
		ends      bool
	}{
		"fresh":             {change: func(*rig) {}},
		"due":               {change: func(*rig) { time.Sleep(tokenLife) }, refreshes: 1},
		"revoked":           {change: func(r *rig) { r.must(r.engine.RevokeAll(r.t.Context(), "idp:alice")) }, want: session.ErrEnded, ends: true},
		"a dead grant":      {change: func(r *rig) { r.idp.RevokeUser("alice"); time.Sleep(tokenLife) }, want: ErrGrantOver, refreshes: 1, ends: true},
		"stricter rules":    {change: (*rig).reloadToRefuse, want: ErrNotAllowed},
		"a changed group":   {change: func(r *rig) { r.join("alumni"); time.Sleep(tokenLife) }, want: ErrNotAllowed, refreshes: 1},
		"unknown provider":  {change: func(r *rig) { r.reload("other") }, want: ErrUnknownProvider},
		"unknown, and due":  {change: func(r *rig) { r.reload(); time.Sleep(tokenLife) }, want: ErrUnknownProvider},
		"adopted, no token": {change: func(r *rig) { r.reload(); r.editGrant(func(g *grant.Grant) { g.Token = oauth.Token{} }) }},

		"stale claims in the grace period": {change: staleClaims(grant.ClaimsUnrenewable, grace/2)},
		"stale claims that cannot return":  {change: staleClaims(grant.ClaimsUnrenewable, 2*grace), want: session.ErrEnded},
		"stale claims that return":         {change: staleClaims(grant.ClaimsUnreachable, 2*grace), refreshes: 1},
		"stale claims in an outage": {
			change: func(r *rig) { staleClaims(grant.ClaimsUnreachable, 2*grace)(r); r.breakProvider() }, want: record.ErrUnavailable,
		},
	} {
		run(t, name, func(t *testing.T, r *rig) {
			c.change(r)
			p, err := r.bySession()
			wantReason(t, err, c.want)
			if (p != nil) != (err == nil) {
				t.Errorf("got the principal %v with %v", p, err)
			}
			if ended := r.session().Status != session.Live; ended != c.ends || r.idp.Refreshes() != c.refreshes {
				t.Errorf("ended is %v, after %d refreshes", ended, r.idp.Refreshes())
			}
		})
	}
}

func TestTheGracePeriodAdmitsButGivesNoExpiredToken(t *testing.T) {
	run(t, "session", func(t *testing.T, r *rig) {
		r.breakProvider()
		time.Sleep(tokenLife)
		p, err := r.bySession()
		r.must(err)
		_, err = p.Token(t.Context())
		wantReason(t, err, record.ErrUnavailable)

		time.Sleep(grace - time.Second)
		_, err = r.bySession()
		r.must(err)
		time.Sleep(2 * time.Second)
		_, err = r.bySession()
		wantReason(t, err, record.ErrUnavailable)

		r.idp.Intercept(nil)
		time.Sleep(time.Minute)
		p, err = r.bySession()
		r.must(err)
		token, err := p.Token(t.Context())
		if _, active := r.idp.Active(token.Access.Reveal()); !active || token.Refresh != "" {
			t.Errorf("active is %v, with a refresh token of %d bytes, and %v", active, len(token.Refresh), err)
		}
	})
}

func TestBearer(t *testing.T) {
	for name, c := range map[string]struct {
		change func(*rig, *secret.String)
		want   error
	}{
		"good":                           {func(*rig, *secret.String) {}, nil},
		"no JWT":                         {func(_ *rig, jwt *secret.String) { *jwt = "a.b.c" }, ErrInvalidToken},
		"too large":                      {func(_ *rig, jwt *secret.String) { *jwt += secret.String(strings.Repeat("A", maxBearerBytes)) }, ErrInvalidToken},
		"a bad signature":                {func(_ *rig, jwt *secret.String) { *jwt = (*jwt)[:len(*jwt)-8] + "AAAAAAAA" }, ErrInvalidToken},
		"a logout token":                 {func(r *rig, jwt *secret.String) { *jwt = secret.String(r.idp.LogoutToken("alice", "", nil)) }, ErrInvalidToken},
		"expired":                        {func(*rig, *secret.String) { time.Sleep(2 * tokenLife) }, ErrInvalidToken},
		"none is accepted":               {func(r *rig, _ *secret.String) { r.reload() }, ErrInvalidToken},
		"of another group":               {func(r *rig, jwt *secret.String) { r.join("alumni"); *jwt = oauth.Token(r.idp.Issue("alice")).ID }, ErrNotAllowed},
		"its issuer is down":             {func(r *rig, _ *secret.String) { r.reload("idp"); r.breakProvider() }, record.ErrUnavailable},
		"the store is down for a moment": {func(r *rig, _ *secret.String) { r.store.Set(faultstore.Down) }, nil},
		"the store is down":              {func(r *rig, _ *secret.String) { r.store.Set(faultstore.Down); time.Sleep(revocationMemory) }, record.ErrUnavailable},
		"revoked within its second": {func(r *rig, _ *secret.String) {
			r.must(r.engine.RevokeAll(r.t.Context(), "idp:alice"))
			time.Sleep(revocationMemory)
		}, ErrInvalidToken},
		"remembered, but refused": {func(r *rig, _ *secret.String) {
			r.gate.Allow = func(_ *Account, isBearer bool) bool { return !isBearer }
		}, ErrNotAllowed},
	} {
		run(t, name, func(t *testing.T, r *rig) {
			jwt := oauth.Token(r.idp.Issue("alice")).ID
			p, err := r.gate.Bearer(t.Context(), jwt)
			r.must(err)
			if p.User() != "idp:alice" || !p.IsBearer() || p.SessionID() != "" {
				t.Errorf("admitted %q, with the session %q", p.User(), p.SessionID())
			}
			c.change(r, &jwt)
			_, err = r.gate.Bearer(t.Context(), jwt)
			wantReason(t, err, c.want)
			if refused, ok := errors.AsType[*NotAllowed](err); ok && refused.User() != "idp:alice" {
				t.Errorf("refused %q", refused.User())
			}
		})
	}
}

func TestAStuckGrantIsKeptWhenItsClaimsRunOut(t *testing.T) {
	run(t, "no retry is due", func(t *testing.T, r *rig) {
		r.editGrant(func(g *grant.Grant) {
			g.Claims, g.ClaimsStaleSince = grant.ClaimsUnreachable, time.Now().Add(-2*grace)
			g.Stuck, g.Failures, g.FailingSince, g.NotBefore = true, 5, time.Now().Add(-2*grace), time.Now().Add(time.Minute)
		})
		if _, err := r.bySession(); !errors.Is(err, ErrGrantStuck) {
			t.Errorf("got %v", err)
		}
	})
}
