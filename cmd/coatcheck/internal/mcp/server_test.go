package mcp

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"net/url"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/oauth2"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/policy"
	"github.com/coatcheck/coatcheck/event"
	"github.com/coatcheck/coatcheck/internal/admission"
	"github.com/coatcheck/coatcheck/internal/grant"
	"github.com/coatcheck/coatcheck/internal/middleware"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/seal"
	"github.com/coatcheck/coatcheck/internal/session"
	"github.com/coatcheck/coatcheck/internal/signin"
	"github.com/coatcheck/coatcheck/internal/testing/faultstore"
	"github.com/coatcheck/coatcheck/provider/providertest"
	"github.com/coatcheck/coatcheck/store"
	"github.com/coatcheck/coatcheck/store/memstore"
)

const (
	tokenLifetime = time.Hour
	reuseWindow   = time.Minute
	verifier      = "the verifier"
	callback      = "https://client.example/cb"
)

// A rig is a server with two resources, and a client that alice has just given a code for the first.
type rig struct {
	*Server
	t     *testing.T
	idp   *providertest.Server
	store *faultstore.Store
	keys  []*seal.Key

	clientID, code string
	// redirect is the client's, and dress changes its requests for tokens.
	redirect string
	dress    func(*http.Request)
	key      store.Key
	// logged has the warnings and the late refreshes.
	logged []event.Event
}

func resourceFor(path string) *Resource {
	return NewResource(url.URL{Scheme: "https", Host: "a.example", Path: path}, new(policy.Route), func(*admission.Account) bool { return true })
}

// run runs a subtest, on a fake clock.
func run(t *testing.T, name string, test func(*testing.T, *rig)) {
	t.Run(name, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			r := &rig{
				redirect: callback, dress: func(*http.Request) {},
				t: t, idp: providertest.New(providertest.Options{InMemory: true}),
				store: faultstore.Wrap(memstore.New()), keys: []*seal.Key{seal.NewKey([seal.KeySize]byte{1})},
			}
			t.Cleanup(r.idp.Close)
			sessions, err := middleware.New[struct{}](middleware.Config{
				Store: r.store, Ring: seal.NewRing(func() ([]*seal.Key, error) { return r.keys, nil }),
				TrustedProxies: []netip.Prefix{netip.MustParsePrefix("10.9.0.0/16")}, Events: r.note,
			})
			r.must(err)
			engine := sessions.Engine()
			r.Server = &Server{
				engine: engine, sessions: clientSessions{engine, tokenLifetime, reuseWindow},
				config: Config{
					Public: &url.URL{Scheme: "https", Host: "a.example"}, Draining: t.Context(),
					Sessions: sessions.Manager, Resources: []*Resource{resourceFor("/mcp"), resourceFor("/other")},
				},
			}
			r.useProvider("idp")
			r.clientID = r.registerClient(byNothing).ID
			r.agree()
			test(t, r)
		})
	})
}

func (r *rig) note(_ context.Context, e event.Event) {
	if e.Kind == event.Warning || e.Kind == event.LateRefresh {
		r.logged = append(r.logged, e)
	}
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

// useProvider gives the server a gate that has the provider under this name only.
func (r *rig) useProvider(name string) {
	p, err := oauth.New(oauth.Config(r.idp.Config(name)), oauth.Extras{})
	r.must(err)
	grants, err := grant.NewKeeper(r.engine, []*oauth.Provider{p}, 1)
	r.must(err)
	r.t.Cleanup(func() { r.must(grants.Close(context.Background())) })
	r.config.Gate = admission.New(admission.Config{
		Engine: r.engine, Grants: grants, Grace: time.Minute, Allow: func(*admission.Account, bool) bool { return true },
	})
	if r.config.Flows == nil {
		r.config.Flows, err = signin.New(signin.Config{Sessions: r.config.Sessions, Gate: r.config.Gate, PublicURL: "https://a.example"})
		r.must(err)
	}
}

func (r *rig) registerClient(method string) *registered {
	client, err := r.newClient(clientMetadata{Redirects: []string{callback}, AuthMethod: method})
	r.must(err)
	return client
}

// agree does what the browser's steps do, up to the code.
func (r *rig) agree() {
	g := grant.Grant{Provider: "idp", User: "idp:alice", Token: oauth.Token(r.idp.Issue("alice")), Account: oauth.Identity{Issuer: r.idp.URL, Subject: "alice"}}
	h := holder{ID: r.clientID, Name: "Agent", Resource: r.config.Resources[0].id, Challenge: oauth2.S256ChallengeFromVerifier(verifier), Redirect: r.redirect}
	ref, err := r.sessions.start(r.t.Context(), h, session.Device{}, session.SignIn{User: g.User, Grant: g.Encode(), Lifetime: session.Lifetime{Idle: 24 * time.Hour}})
	r.must(err)
	r.key = ref.Key
	r.code, err = r.sessions.issueCode(r.t.Context(), r.key)
	r.must(err)
}

// outage stands among the OAuth error codes for any error that is no refusal.
const outage = "an outage"

func codeOf(err error) string {
	refused, isRefusal := errors.AsType[*refusal](err)
	switch {
	case err == nil:
		return ""
	case isRefusal:
		return refused.Code
	case errors.Is(err, session.ErrNoSession), errors.Is(err, session.ErrEnded):
		return invalidGrant
	default:
		return outage
	}
}

// ask sends the token endpoint names and values, and wants an error code, or "" for tokens.
func (r *rig) ask(want string, pairs ...string) tokens {
	r.t.Helper()
	form := url.Values{"client_id": {r.clientID}}
	for i := 0; i < len(pairs); i += 2 {
		form.Set(pairs[i], pairs[i+1])
	}
	req := httptest.NewRequestWithContext(r.t.Context(), http.MethodPost, "/token", strings.NewReader(form.Encode()))
	req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	req.Header.Set("User-Agent", "agent")
	r.dress(req)
	given, err := r.exchange(httptest.NewRecorder(), req)
	if codeOf(err) != want {
		r.t.Fatalf("got %q (%v), want %q", codeOf(err), err, want)
	}
	return given
}

func (r *rig) wantRedeem(want string, more ...string) tokens {
	r.t.Helper()
	return r.ask(want, append([]string{"grant_type", "authorization_code", "code", r.code, "code_verifier", verifier}, more...)...)
}

func (r *rig) wantRefresh(want string, old tokens) tokens {
	r.t.Helper()
	return r.ask(want, "grant_type", "refresh_token", "refresh_token", old.Refresh.Reveal())
}

// wantCall calls the first resource.
func (r *rig) wantCall(want int, token session.Token) {
	r.t.Helper()
	w, req := httptest.NewRecorder(), httptest.NewRequestWithContext(r.t.Context(), http.MethodPost, "/mcp", nil)
	req.Header.Set("Authorization", "Bearer "+token.Reveal())
	call := &Call{Resource: r.config.Resources[0]}
	r.Begin(w, req, call)
	call.Protect(w, req, func() { w.WriteHeader(http.StatusNoContent) })
	if w.Code != want {
		r.t.Fatalf("the call got %d, want %d", w.Code, want)
	}
}

func (r *rig) wantEnded(want bool) {
	r.t.Helper()
	if _, err := r.engine.Inspect(r.t.Context(), r.key); errors.Is(err, session.ErrNoSession) != want {
		r.t.Fatalf("reading the session gave %v, and ended should be %v", err, want)
	}
}

func TestAWrongRequestSpendsNoCode(t *testing.T) {
	run(t, "public", func(_ *testing.T, r *rig) {
		wrong := func() {
			r.wantRedeem(invalidGrant, "code_verifier", "another")
			r.wantRedeem(invalidGrant, "code_verifier", "")
			r.wantRedeem(invalidGrant, "redirect_uri", callback+"2")
			r.wantRedeem(invalidGrant, "client_id", r.registerClient(byNothing).ID)
			r.wantRedeem(invalidClient, "client_id", r.clientID+"A")
			r.wantRedeem(invalidTarget, "resource", "https://a.example/other")
			r.wantRedeem(invalidRequest, "code", "")
		}
		wrong()
		given := r.wantRedeem("", "redirect_uri", callback, "resource", "https://a.example/mcp/")
		wrong() // nor does it count as a second use
		r.wantCall(http.StatusNoContent, given.Access)
	})
	run(t, "with a secret", func(_ *testing.T, r *rig) {
		client := r.registerClient(byForm)
		r.clientID = client.ID
		r.agree()
		r.wantRedeem(invalidClient)
		r.wantRedeem(invalidClient, "client_secret", r.registerClient(byForm).Secret)
		r.wantRedeem("", "client_secret", client.Secret)
	})
}

func TestACode(t *testing.T) {
	run(t, "ends its session if it is used twice", func(_ *testing.T, r *rig) {
		given := r.wantRedeem("")
		r.wantRedeem(invalidGrant)
		r.wantCall(http.StatusUnauthorized, given.Access)
	})
	run(t, "expires", func(_ *testing.T, r *rig) {
		time.Sleep(codeLifetime)
		r.wantRedeem(invalidGrant)
	})
	run(t, "replaces the one before, until one is redeemed", func(t *testing.T, r *rig) {
		newer, err := r.sessions.issueCode(t.Context(), r.key)
		r.must(err)
		r.wantRedeem(invalidGrant)
		r.wantRedeem("", "code", newer)
		if _, err := r.sessions.issueCode(t.Context(), r.key); !errors.Is(err, session.ErrNoSession) {
			t.Errorf("got %v", err)
		}
	})
}

func TestWhatARefusalEnds(t *testing.T) {
	for name, c := range map[string]struct {
		change  func(*rig)
		call    int
		refresh string
		ends    bool
	}{
		"this replica lacks the provider": {func(r *rig) { r.useProvider("other") }, http.StatusUnauthorized, outage, false},
		"this replica lacks the resource": {func(r *rig) { r.config.Resources = r.config.Resources[1:] }, http.StatusUnauthorized, invalidGrant, false},
		"the store is down":               {func(r *rig) { r.store.Set(faultstore.Down) }, http.StatusServiceUnavailable, outage, false},
		"the route refuses the user": {func(r *rig) {
			r.config.Resources = []*Resource{resourceFor("/mcp")}
			r.config.Resources[0].admits = func(*admission.Account) bool { return false }
		}, http.StatusForbidden, invalidGrant, true},
		"the provider refuses the user": {func(r *rig) {
			r.idp.RevokeUser("alice")
			time.Sleep(tokenLifetime - time.Second)
		}, http.StatusUnauthorized, invalidGrant, true},
	} {
		run(t, name, func(_ *testing.T, r *rig) {
			given, before := r.wantRedeem(""), r.config
			c.change(r)
			r.wantCall(c.call, given.Access)
			r.wantRefresh(c.refresh, given)

			r.config = before
			r.store.Set(nil)
			r.wantEnded(c.ends)
			if !c.ends {
				time.Sleep(2 * reuseWindow) // nor was the refresh token spent
				r.wantCall(http.StatusNoContent, r.wantRefresh("", given).Access)
			}
		})
	}
}
