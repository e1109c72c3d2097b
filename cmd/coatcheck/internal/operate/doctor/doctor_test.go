package doctor

import (
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/serve"
	"github.com/coatcheck/coatcheck/internal/connection"
	"github.com/coatcheck/coatcheck/internal/oauth"
	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/keyring"
	"github.com/coatcheck/coatcheck/provider/providertest"
	"github.com/coatcheck/coatcheck/secret"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newProvider(t *testing.T) *providertest.Server {
	idp := providertest.New(providertest.Options{})
	t.Cleanup(idp.Close)
	return idp
}

// settings are fit for production, until changes spoil them. Each is a variable, less COATCHECK_.
func settings(t *testing.T, idp *providertest.Server, changes ...string) *config.Settings {
	t.Helper()
	client, values := idp.Config("oidc"), map[string]string{}
	for _, pair := range append([]string{
		"ISSUER=" + idp.URL, "CLIENT_ID=" + client.ClientID, "CLIENT_SECRET=" + client.ClientSecret.Reveal(), "SCOPE=openid,offline_access",
		"ALLOW=@example.com", "LISTEN=127.0.0.1:0", "PUBLIC_URL=https://app.example.com", "TRUSTED_PROXY=127.0.0.1",
		"KEYS=" + keyring.Generate().Reveal(), "ID_SALT=" + keyring.Generate().Reveal(), "DATA_DIR=" + filepath.Join(t.TempDir(), "data"),
	}, changes...) {
		name, value, _ := strings.Cut(pair, "=")
		values[name] = value
	}
	var environ []string
	for name, value := range values {
		if value != "" {
			environ = append(environ, "COATCHECK_"+name+"="+value)
		}
	}
	s, err := config.Load(&config.Settings{}, nil, environ)
	must(t, err)
	return s
}

// wantFindings checks the findings that are not OK, in order, each by a part of "level subject: message".
func wantFindings(t *testing.T, s *config.Settings, want ...string) (all []Finding) {
	t.Helper()
	all = Run(t.Context(), s)
	var got []string
	for _, f := range all {
		if f.Level != OK {
			got = append(got, fmt.Sprintf("%v %s: %s", f.Level, f.Subject, f.Message))
		}
		if f.Level == Warn && f.Fix == "" {
			t.Errorf("%q comes with no fix", f.Message)
		}
	}
	if !slices.EqualFunc(got, want, strings.Contains) {
		t.Errorf("got the findings\n%s\nwant\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
	return all
}

func TestDoctorJudgesSettings(t *testing.T) {
	idp := newProvider(t)
	for _, c := range []struct{ changes, want string }{
		{"ID_SALT=", "warn keys: with no salt"},
		{"KEYS=", "fail keys: COATCHECK_KEYS: is not set"},
		{"KEYS=short", "fail keys"},
		{"STORE=memory:", "warn store persistence"},
		{"STORE=redis://" + testserver.FreeAddr(t), "fail store"},
		{"ISSUER=" + idp.URL + "/elsewhere", "fail provider oidc"},
		{"PROVIDER_CA=" + filepath.Join(t.TempDir(), "missing"), "fail settings"},
		{"SCOPE=openid", "warn provider oidc: offline access is not asked for"},
		{"ALLOW=", "fail settings"},
		{"ALLOW=*", "warn allow: everyone"},
		{"PUBLIC_URL=http://localhost", "warn cookie: over plain HTTP"},
		{"TRUSTED_PROXY=", "warn cookie: TLS ends at a proxy"},
		{"COOKIE_DOMAIN=example.com", "warn cookie: every host under example.com"},
		{"COOKIE_DOMAIN=example.org", "browsers would not send the cookie"},
		{"COOKIE_SAME_SITE=none COMPAT=oauth2-proxy", "warn cookie: any site can send"},
		{"COOKIE_PATH=/app", "fail settings"},
		{"COOKIE_NAME=a;b", "fail settings"},
		{"PREFIX=/a+b", "fail settings"},
		{"TLS_CERT=" + os.DevNull + " TLS_KEY=" + os.DevNull, "fail settings"},
		{"ADMIN_LISTEN=:4181", "warn private API: it hands out tokens"},
		{"ADMIN_LISTEN=127.0.0.1:4181 ADMIN_TOKEN=twenty-characters-ok", "under 32 characters"},
	} {
		t.Run(c.changes, func(t *testing.T) { wantFindings(t, settings(t, idp, strings.Fields(c.changes)...), c.want) })
	}
}

func TestDoctorLeavesDefaultScopesAlone(t *testing.T) {
	wantFindings(t, settings(t, newProvider(t), "SCOPE="))
}

func TestDoctorChecksGivenEndpoints(t *testing.T) {
	idp := newProvider(t)
	given := func(keys string) *config.Settings {
		return settings(t, idp, "ISSUER="+idp.URL+"/elsewhere", "AUTH_URL="+idp.URL+"/authorize", "TOKEN_URL="+idp.URL+"/token", "KEYS_URL="+idp.URL+keys)
	}
	wantFindings(t, given("/jwks"))
	wantFindings(t, given("/none"), "fail provider oidc: its keys cannot be read")
}

func TestDoctorMakesNoFile(t *testing.T) {
	s := settings(t, newProvider(t))
	wantFindings(t, s)
	if _, err := os.Stat(s.DataDir); err == nil {
		t.Error("the data folder was made")
	}
}

func TestDoctorChecksTheEmbeddedKey(t *testing.T) {
	s := settings(t, newProvider(t), "KEYS=")
	wantFindings(t, s, "fail keys: COATCHECK_KEYS: is not set")
	must(t, os.MkdirAll(s.DataDir, 0o700))
	must(t, os.WriteFile(filepath.Join(s.DataDir, "keys"), []byte(keyring.Generate().Reveal()), 0o600))
	core, err := serve.Create(t.Context(), s, slog.New(slog.DiscardHandler))
	must(t, err)
	must(t, core.Close(t.Context()))
	wantFindings(t, s, "warn keys: the key lies beside the store")
	must(t, os.Chmod(filepath.Join(s.DataDir, "keys"), 0o644))
	wantFindings(t, s, "fail keys: other users can read", "warn keys")
}

func TestDoctorReadsTheProvidersClock(t *testing.T) {
	for skew, want := range map[time.Duration]string{-30 * time.Second: "warn provider oidc: its clock", 5 * time.Minute: "fail provider oidc: its clock"} {
		idp := newProvider(t)
		idp.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			w.Header().Set("Date", time.Now().Add(skew).UTC().Format(http.TimeFormat))
			next.ServeHTTP(w, r)
		})
		wantFindings(t, settings(t, idp), want)
	}
}

func TestDoctorMakesARoundTrip(t *testing.T) {
	redis := testserver.Redis(t, "--appendonly", "yes", "--appendfsync", "always")
	s, client := settings(t, newProvider(t), "STORE="+redis.URL), testserver.RedisClient(t, redis.Addr)
	if !slices.ContainsFunc(wantFindings(t, s), func(f Finding) bool { return strings.HasPrefix(f.Message, "wrote, read and deleted") }) {
		t.Error("there was no round trip")
	}
	if left := client.Keys(t.Context(), "*").Val(); len(left) > 0 {
		t.Errorf("it left %v behind", left)
	}
	must(t, client.ConfigSet(t.Context(), "min-replicas-to-write", "1").Err())
	wantFindings(t, s, "fail store: a round trip failed")
}

func TestRequireNarrowsAllowingEveryone(t *testing.T) {
	idp := newProvider(t)
	wantFindings(t, settings(t, idp, "ALLOW=*", "REQUIRE=group:ops"))
	wantFindings(t, settings(t, idp, "ALLOW=*", "REQUIRE=*"), "warn allow: everyone")
	wantFindings(t, settings(t, idp, "REQUIRE=ops"), "fail settings: COATCHECK_REQUIRE")
}

func TestTrustEmailWithNoTenantIsWarnedOf(t *testing.T) {
	idp := newProvider(t)
	idp.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		r.URL.Path = strings.TrimPrefix(r.URL.Path, "/common/v2.0")
		next.ServeHTTP(w, r)
	})
	for listed, want := range map[string][]string{"[]": {"warn provider work: it serves many tenants"}, "[aa-11]": nil} {
		file := filepath.Join(t.TempDir(), "coatcheck.yaml")
		entry := "{preset: entra, url: '" + idp.URL + "/common', client_id: app, sign_in: true, trust_email: true, trusted_tenants: " + listed + "}"
		must(t, os.WriteFile(file, []byte("providers: {work: "+entry+"}"), 0o600))
		s := settings(t, idp, "CONFIG="+file)
		wantFindings(t, s, want...)
		if len(s.Notes) != len(want) {
			t.Errorf("with %s, start-up says %q", listed, s.Notes)
		}
	}
}

func TestAdviceFollowsTheProvidersMetadata(t *testing.T) {
	idp := newProvider(t)
	wantFindings(t, settings(t, idp, "EMAIL_CLAIM=upn"), "does not speak of the claim upn")
	authentik := settings(t, idp)
	authentik.Providers["work"] = config.Provider{Preset: "authentik", URL: idp.URL, ClientID: authentik.ClientID, ClientSecret: authentik.ClientSecret, SignIn: true}
	wantFindings(t, authentik, "calls every address unverified")
	// This is Cognito's list of scopes, and it lists no claims.
	idp.Intercept(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		fmt.Fprintf(w, `{"issuer": %q, "jwks_uri": "%[2]s/k", "token_endpoint": "%[2]s/t", "scopes_supported": ["openid", "email", "phone", "profile"]}`, idp.URL, idp.URL)
	})
	findings := wantFindings(t, settings(t, idp, "SCOPE="), "does not list the claim email_verified")
	if !strings.Contains(fmt.Sprint(findings), "--trust-email") {
		t.Errorf("no cure in %v", findings)
	}
	wantFindings(t, settings(t, idp, "SCOPE=", "TRUST_EMAIL=true"))
	wantFindings(t, settings(t, idp, "SCOPE=", "ALLOW=group:a@example.com"))
}

func TestDoctorSaysThatSameSiteNoneNeedsHTTPS(t *testing.T) {
	s := settings(t, newProvider(t), "COOKIE_SAME_SITE=none", "PUBLIC_URL=http://localhost")
	wantFindings(t, s, "none needs an https --public-url", "warn cookie: over plain HTTP")
}

func TestDoctorTakesEveryKindOfUpstream(t *testing.T) {
	idp := newProvider(t)
	for _, upstream := range []string{idp.URL, strings.Replace(idp.URL, "http", "h2c", 1), "static://200"} {
		wantFindings(t, settings(t, idp, "UPSTREAM="+upstream, "COOKIE_SAME_SITE=none"))
	}
	wantFindings(t, settings(t, idp, "UPSTREAM=http://"+testserver.FreeAddr(t)), "fail upstream: 127.0.0.1")
}

func TestDoctorNoticesARefusedSecret(t *testing.T) {
	wantFindings(t, settings(t, newProvider(t), "CLIENT_SECRET=wrong"), "fail provider oidc: it refuses our client id or secret")
}

func TestDoctorNoticesADamagedPage(t *testing.T) {
	s := settings(t, newProvider(t))
	core, err := serve.Create(t.Context(), s, slog.New(slog.DiscardHandler))
	must(t, err)
	for i := range 40 {
		must(t, core.Vault.Put(t.Context(), fmt.Sprint(i), "oidc", connection.Grant{Token: oauth.Token{Access: secret.String(strings.Repeat("a", 800))}}))
	}
	must(t, core.Close(t.Context()))
	path, _ := s.SQLiteFile()
	data, err := os.ReadFile(path)
	must(t, err)
	clear(data[len(data)-4096:])
	must(t, os.WriteFile(path, data, 0o600))
	if found := fmt.Sprint(Run(t.Context(), s)); !strings.Contains(found, "fail store file it is damaged") {
		t.Errorf("got %s", found)
	}
}

func TestDoctorChecksAProviderThatOnlyVerifies(t *testing.T) {
	idp, ci := newProvider(t), newProvider(t)
	withIssuer := func(issuer string) *config.Settings {
		file := filepath.Join(t.TempDir(), "coatcheck.yaml")
		must(t, os.WriteFile(file, fmt.Appendf(nil, "providers: {ci: {issuer: %q, bearer_audiences: [api]}}", issuer), 0o600))
		return settings(t, idp, "CONFIG="+file)
	}
	all := wantFindings(t, withIssuer(ci.URL))
	if !slices.ContainsFunc(all, func(f Finding) bool { return f.Subject == "provider ci" }) {
		t.Errorf("the provider was not checked: %v", all)
	}
	wantFindings(t, withIssuer(ci.URL+"/elsewhere"), "fail provider ci")
	noSignIn := withIssuer(ci.URL)
	delete(noSignIn.Providers, "oidc")
	noSignIn.Allow = []string{"user:ci:*"}
	wantFindings(t, noSignIn)
}
