package oauth_test

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"reflect"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/provider"
	"github.com/coatcheck/coatcheck/provider/providertest"
	"github.com/coatcheck/coatcheck/secret"
)

const metadataPath = "/.well-known/openid-configuration"

// A fixture is an OpenID provider and our client of it, in a synctest bubble.
type fixture struct {
	*testing.T
	server *providertest.Server
	p      *oauth.Provider
	trip   oauth.Authorization
}

func run(t *testing.T, name string, test func(f *fixture)) {
	t.Helper()
	t.Run(name, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			f := &fixture{T: t, server: providertest.New(providertest.Options{InMemory: true})}
			defer f.server.Close()
			f.trip = oauth.Authorization{RedirectURL: "https://app.example/cb", State: "s", Nonce: "n", Verifier: "v"}
			f.configure(f.server.Config("test"))
			test(f)
		})
	})
}

func (f *fixture) configure(c provider.Config) {
	f.Helper()
	var err error
	f.p, err = oauth.New(oauth.Config(c), oauth.Extras{})
	f.want(err, "ok")
}

// want checks an outcome: "ok", or "dead" or "later" with a reason.
func (f *fixture) want(err error, want string) {
	f.Helper()
	got := "ok"
	if failure, ok := errors.AsType[*oauth.Error](err); ok {
		got = map[bool]string{true: "dead ", false: "later "}[failure.Dead] + failure.Reason
	} else if err != nil {
		got = "another type of error"
	}
	if got != want {
		f.Fatalf("got %s (%v), want %s", got, err, want)
	}
}

func (f *fixture) callback() url.Values {
	f.Helper()
	to, err := f.p.AuthURL(f.Context(), f.trip)
	f.want(err, "ok")
	resp, err := f.server.Client().Transport.RoundTrip(httptest.NewRequestWithContext(f.Context(), http.MethodGet, to, nil))
	f.want(err, "ok")
	defer resp.Body.Close()
	back, err := resp.Location()
	f.want(err, "ok")
	return back.Query()
}

func (f *fixture) answer(path string, status int, body string) {
	f.server.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.URL.Path != path {
			next.ServeHTTP(w, r)
			return
		}
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body)
	})
}

func (f *fixture) editMetadata(name string, value any) {
	original := httptest.NewRecorder()
	f.server.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.URL.Path != metadataPath {
			next.ServeHTTP(w, r)
			return
		}
		next.ServeHTTP(original, r)
		var metadata map[string]any
		_ = json.NewDecoder(original.Body).Decode(&metadata)
		metadata[name] = value
		_ = json.NewEncoder(w).Encode(metadata)
	})
}

// signed returns a token from the server with one claim changed, or removed.
func (f *fixture) signed(name string, value any) string {
	return f.server.LogoutToken("alice", "sid-1", func(claims map[string]any) {
		if claims[name] = value; value == nil {
			delete(claims, name)
		}
	})
}

func TestCodeFlow(t *testing.T) {
	run(t, "sign in, refresh, revoke", func(f *fixture) {
		f.server.SetUser(providertest.User{Subject: "7", Email: "e@x.example", EmailVerified: true, Name: "N", Username: "u", Groups: []string{"g"}})
		token, err := f.p.Exchange(f.Context(), f.trip, f.callback())
		f.want(err, "ok")
		id, err := f.p.Identify(f.Context(), token, f.trip.Nonce)
		f.want(err, "ok")
		want := oauth.Identity{
			Issuer: f.server.URL, Subject: "7", Email: "e@x.example", EmailVerified: true,
			Name: "N", Username: "u", Groups: []string{"g"}, SessionID: id.SessionID,
		}
		if id.SessionID == "" || !reflect.DeepEqual(id, want) {
			f.Errorf("got %+v", id)
		}
		_, err = f.p.Identify(f.Context(), token, "another nonce")
		f.want(err, "dead invalid_token")

		f.server.SetUser(providertest.User{Subject: "7", Name: "Renamed"})
		token, err = f.p.Refresh(f.Context(), token.Refresh)
		f.want(err, "ok")
		if id, err = f.p.VerifyIDToken(f.Context(), token.ID); id.Name != "Renamed" || id.Groups != nil {
			f.Errorf("after a refresh, got %+v, %v", id, err)
		}
		f.want(f.p.Revoke(f.Context(), token), "ok")
		_, err = f.p.Refresh(f.Context(), token.Refresh)
		f.want(err, "dead invalid_grant")
	})
	run(t, "a code works once, with its verifier", func(f *fixture) {
		callback := f.callback()
		_, err := f.p.Exchange(f.Context(), f.trip, callback)
		f.want(err, "ok")
		_, err = f.p.Exchange(f.Context(), f.trip, callback)
		f.want(err, "dead invalid_grant")
		callback, f.trip.Verifier = f.callback(), "another"
		_, err = f.p.Exchange(f.Context(), f.trip, callback)
		f.want(err, "dead invalid_grant")
	})
	for _, c := range []struct{ param, value, want string }{
		{"iss", "https://other.example", "dead bad_reply"},
		{"iss", "", "dead bad_reply"},
		{"code", "", "dead bad_reply"},
		{"error", "access_denied", "dead access_denied"},
		{"error", "<script>", "dead access_denied"},
		{"error", "invalid_scope", "later invalid_request"},
		{"error", "temporarily_unavailable", "later server_error"},
	} {
		run(t, c.param+"="+c.value, func(f *fixture) {
			callback := f.callback()
			if callback.Set(c.param, c.value); c.value == "" {
				callback.Del(c.param)
			}
			_, err := f.p.Exchange(f.Context(), f.trip, callback)
			f.want(err, c.want)
		})
	}
	run(t, "a provider that hangs", func(f *fixture) {
		f.server.Intercept(func(_ http.ResponseWriter, r *http.Request, _ http.Handler) { <-r.Context().Done() })
		_, err := f.p.Refresh(f.Context(), "r")
		f.want(err, "later network")
		if !errors.Is(err, context.DeadlineExceeded) {
			f.Errorf("got %v, want a timeout", err)
		}
	})
}

func TestDiscovery(t *testing.T) {
	run(t, "only success is remembered", func(f *fixture) {
		f.answer(metadataPath, 503, "")
		f.want(f.p.Discover(f.Context()), "later server_error")
		f.answer(metadataPath, 404, "")
		f.want(f.p.Discover(f.Context()), "later misconfigured")
		f.server.Intercept(nil)
		f.want(f.p.Discover(f.Context()), "ok")
		f.answer(metadataPath, 503, "")
		f.want(f.p.Discover(f.Context()), "ok")
	})
	for name, value := range map[string]string{"issuer": "https://other.example", "token_endpoint": "http://id.example/token", "jwks_uri": ""} {
		run(t, "a bad "+name, func(f *fixture) {
			f.editMetadata(name, value)
			f.want(f.p.Discover(f.Context()), "later misconfigured")
		})
	}
	run(t, "a stray slash", func(f *fixture) {
		c := f.server.Config("test")
		c.Issuer += "/"
		f.configure(c)
		_, err := f.p.VerifyIDToken(f.Context(), f.server.Issue("alice").ID)
		f.want(err, "ok")
	})
	run(t, "a server without basic", func(f *fixture) {
		f.editMetadata("token_endpoint_auth_methods_supported", []string{"client_secret_post"})
		f.want(f.p.Discover(f.Context()), "ok")
		f.server.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			r.Header.Del("Authorization")
			next.ServeHTTP(w, r)
		})
		_, err := f.p.Refresh(f.Context(), f.server.Issue("alice").Refresh)
		f.want(err, "ok")
	})
	run(t, "many tenants", func(f *fixture) {
		c := f.server.Config("test")
		c.Preset = "entra"
		f.configure(c)
		f.editMetadata("issuer", f.server.URL+"/{tenantid}/v2.0")
		for tenant, want := range map[string]string{"t1": "ok", "t2": "dead invalid_token"} {
			raw := f.server.LogoutToken("alice", "", func(claims map[string]any) {
				claims["iss"], claims["tid"] = f.server.URL+"/t1/v2.0", tenant
			})
			_, err := f.p.VerifyIDToken(f.Context(), secret.String(raw))
			f.want(err, want)
		}
	})
}

func TestIDTokens(t *testing.T) {
	for name, value := range map[string]any{
		"iss": "https://other.example", "aud": []string{"another", "other"}, "azp": "other", "sub": nil, "exp": nil,
	} {
		run(t, "a bad "+name, func(f *fixture) {
			_, err := f.p.VerifyIDToken(f.Context(), secret.String(f.signed(name, value)))
			f.want(err, "dead invalid_token")
		})
	}
	run(t, "a minute of skew", func(f *fixture) {
		token := f.server.Issue("alice")
		time.Sleep(time.Hour + 59*time.Second)
		_, err := f.p.VerifyIDToken(f.Context(), token.ID)
		f.want(err, "ok")
		time.Sleep(2 * time.Second)
		_, err = f.p.VerifyIDToken(f.Context(), token.ID)
		f.want(err, "dead invalid_token")
	})
	run(t, "no key set is not a forgery", func(f *fixture) {
		token := f.server.Issue("alice")
		for _, c := range []struct {
			status     int
			body, want string
		}{{503, "", "later server_error"}, {200, "<html>", "later bad_reply"}, {200, `{"keys":7}`, "later bad_reply"}} {
			f.answer("/jwks", c.status, c.body)
			_, err := f.p.VerifyIDToken(f.Context(), token.ID)
			f.want(err, c.want)
			synctest.Wait()
		}
		f.server.Intercept(nil)
		_, err := f.p.VerifyIDToken(f.Context(), token.ID)
		f.want(err, "ok")
	})
}

func TestUserinfo(t *testing.T) {
	for _, c := range []struct {
		name       string
		status     int
		body, want string
		verified   bool
		groups     []string
	}{
		{"fills gaps", 200, `{"sub":"7","email":"e@x.example","email_verified":true,"name":"Other","groups":["g"]}`, "ok", true, []string{"g"}},
		{"verifies another address", 200, `{"sub":"7","email":"other@x.example","email_verified":true}`, "ok", false, nil},
		{"refuses the token", 401, ``, "ok", false, nil},
		{"names another user", 200, `{"sub":"8","groups":["admin"]}`, "dead invalid_token", false, nil},
		{"is down", 503, ``, "later server_error", false, nil},
	} {
		run(t, c.name, func(f *fixture) {
			f.server.SetUser(providertest.User{Subject: "7", Email: "e@x.example", Name: "N"})
			f.answer("/userinfo", c.status, c.body)
			id, err := f.p.Identify(f.Context(), oauth.Token(f.server.Issue("7")), "")
			f.want(err, c.want)
			if id.EmailVerified != c.verified || !reflect.DeepEqual(id.Groups, c.groups) || err == nil && id.Name != "N" {
				f.Errorf("got %+v", id)
			}
		})
	}
}

func TestLogout(t *testing.T) {
	run(t, "a good token", func(f *fixture) {
		got, err := f.p.VerifyLogoutToken(f.Context(), f.server.LogoutToken("alice", "sid-1", nil))
		if want := (oauth.Logout{Issuer: f.server.URL, Subject: "alice", SessionID: "sid-1"}); got != want {
			f.Errorf("got %+v, %v", got, err)
		}
	})
	run(t, "bad tokens", func(f *fixture) {
		stranger := providertest.New(providertest.Options{InMemory: true})
		defer stranger.Close()
		for _, raw := range []string{
			"", "a.b.c", f.server.Issue("alice").ID.Reveal(), f.server.LogoutToken("", "", nil),
			f.signed("aud", "other"), f.signed("iss", "other"), f.signed("nonce", "n"), f.signed("events", nil), f.signed("exp", 1),
			stranger.LogoutToken("alice", "", func(claims map[string]any) { claims["iss"] = f.server.URL }),
		} {
			_, err := f.p.VerifyLogoutToken(f.Context(), raw)
			f.want(err, "dead invalid_token")
		}
	})
	run(t, "the provider's page", func(f *fixture) {
		got, err := f.p.LogoutURL(f.Context(), "https://app.example/")
		if want := f.server.URL + "/logout?client_id=providertest&post_logout_redirect_uri=https%3A%2F%2Fapp.example%2F"; got != want {
			f.Errorf("got %q, %v", got, err)
		}
	})
}
