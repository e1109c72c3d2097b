package oauth2proxy

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/config"
	"github.com/coatcheck/coatcheck/cmd/coatcheck/internal/gateway"
)

// hush is in every secret, and may be in no output.
const hush = "hunter2"

const github, google = "--provider=github --oidc-issuer-url= ", "--provider=google --oidc-issuer-url= "

const usual = "--provider=oidc --oidc-issuer-url=https://id.example.com --client-id=app --client-secret=" + hush + " --email-domain=example.com "

func write(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// convert also checks that no secret shows, and that the server would take the result unless it is blocked.
func convert(t *testing.T, args ...string) (Result, *config.Settings) {
	t.Helper()
	r, err := Convert(args, nil)
	if err != nil {
		t.Fatal(err)
	}
	if all := r.YAML + strings.Join(slices.Concat(r.Notes, r.Blockers), "\n"); strings.Contains(all, hush) {
		t.Errorf("a secret shows in:\n%s", all)
	}
	file := r.YAML
	if strings.Contains(strings.Join(r.Notes, "\n"), "trusted_proxy: [ADDRESS]") {
		file += "trusted_proxy: [127.0.0.1]\n"
	}
	s, err := config.Load(&config.Settings{Config: write(t, file)}, nil,
		[]string{"COATCHECK_CLIENT_SECRET=s", "REDIS_PASSWORD=p", "REDIS_SENTINEL_PASSWORD=q", "AZURE_FEDERATED_TOKEN_FILE=/token"})
	if err == nil {
		_, err = gateway.New(s, nil)
	}
	if err != nil {
		t.Fatalf("%v, in:\n%s", err, r.YAML)
	}
	if (len(s.Allow) == 0) != (len(r.Blockers) > 0) {
		t.Errorf("allow is %q, with the blockers %q", s.Allow, r.Blockers)
	}
	return r, s
}

const (
	tenantA = "11111111-1111-1111-1111-111111111111"
	tenantB = "22222222-2222-2222-2222-222222222222"
)

func TestWhatIsCarriedOver(t *testing.T) {
	const azureV1, azureV2 = "--provider=azure --oidc-issuer-url=https://sts.windows.net/t1/ ", "--provider=azure --oidc-issuer-url=https://login.microsoftonline.com/t1/v2.0 "
	emails := write(t, "ada@other.test\n")
	const ci = " --skip-jwt-bearer-tokens --extra-jwt-issuers=https://ci.example.com=deploy"
	const direct = "--skip-oidc-discovery --login-url=https://id.test/auth --redeem-url=https://in.test/token --profile-url=https://in.test/me --oidc-jwks-url=https://in.test/keys"
	const entra = "--provider=entra-id --oidc-issuer-url=https://login.microsoftonline.com/"
	for flags, want := range map[string]string{
		"":                            "scopes: [openid, email, profile, offline_access] assume_verified: true",
		"--allowed-group=a":           "profile, groups, offline_access]",
		"--cookie-expire=90m":         "idle_timeout: 1h30m0s max_lifetime: 1h30m0s",
		"--cookie-refresh=5m":         "idle_timeout: 7d max_lifetime: 400d claims_interval: 5m0s",
		"--cookie-expire=0":           "cookie_transient: true",
		"--http-address=http://:80":   "listen: :80",
		"--proxy-prefix=/sso":         "prefix: /sso",
		"--metrics-address=:9100":     "admin_listen: :9100",
		"--prompt=login":              "auth_params: prompt: login",
		"--client-id=${HOME}":         "client_id: $${HOME}",
		google:                        "google: preset: google",
		"--pass-access-token":         "- '@example.com' idle_timeout",
		"--upstream=file:///www/#/a/": "- path: /a/ upstream: static://404",
		`--allowed-group="cn=a,dc=b"`: "require: - group:cn=a,dc=b",

		"--tls-cert-file=c --tls-key-file=k":                                              "listen: :443 tls_cert: c tls_key: k",
		"--reverse-proxy --trusted-proxy-ip=10.1.0.0/16":                                  "trusted_proxy: [10.1.0.0/16]",
		"--upstream=http://u:" + hush + "@app:80/":                                        "upstream: http://app:80",
		"--oidc-issuer-url=https://issuer-cognito-idp.eu-west-1.amazonaws.com/p":          "scopes: [openid, email, profile]",
		"--oidc-issuer-url=https://cognito-idp.eu-west-1.amazonaws.com/p":                 "scopes: [openid, email, profile]",
		"--redirect-url=https://a.b.test/oauth2/callback --cookie-domain=.c.test,.b.test": "cookie_domain: b.test",
		github + "--github-org=acme --github-user=ada":                                    "require: - group:acme idle",
		github + "--github-team=a:ops,b:dev":                                              "require: - group:a:ops - group:b:dev",
		"--provider=gitlab --gitlab-group=ops --gitlab-project=a/b":                       "require: - group:ops idle",
		"--provider=keycloak-oidc --allowed-role=app:admin":                               "keycloak_roles: true assume_verified: true allow: - '@example.com' require: - group:role:app:admin idle",
		"--provider=keycloak-oidc --allowed-role=admin --allowed-group=/ops":              "require: - group:/ops - group:role:admin idle",
		"--provider=keycloak --login-url=https://k/realms/a/protocol/openid-connect/auth": "url: https://k/realms/a sign_in",
		entra + "common/v2.0 --entra-id-allowed-tenant=t1":                                "url: https://login.microsoftonline.com/t1 ",
		entra + "common/v2.0":                                "client_secret: ${COATCHECK_CLIENT_SECRET} allow",
		entra + "t1/v2.0 --entra-id-federated-token-auth":    "client_assertion_file: ${AZURE_FEDERATED_TOKEN_FILE}",
		"--skip-auth-route=!=^/a --skip-auth-route=GET!=^/b": "routes: - pattern: ^/a - pattern: ^/.* public: true idle",

		direct:                               "token_url: https://in.test/token profile_url: https://in.test/me keys_url: https://in.test/keys",
		direct + " --provider=keycloak-oidc": "preset: keycloak issuer: https://",

		"--provider=keycloak-oidc --allowed-group=/ops": "scopes: [openid, email, profile, groups] keycloak_roles: true",
		"--provider=keycloak-oidc --allowed-role=admin": "scopes: [openid, email, profile] keycloak_roles: true",
		"--authenticated-emails-file=" + emails:         "allow: - '@example.com' - file:" + emails + " idle",
		"--skip-auth-route=GET=^/a":                     "method_override: false",
		"--skip-auth-route=^/a":                         "public: true idle",
		"--email-domain=* --allowed-group=ops" + ci:     "- '@*' - jwt1:@* require: - group:ops - jwt1:group:ops idle",
		github + "--github-org=acme" + ci:               "require: - group:acme - jwt1:* idle",

		google + "--prompt=select_account":                               "prompt: select_account consent allow",
		google + "--prompt=none":                                         "prompt: consent allow",
		"--oidc-issuer-url=" + googleIssuer + " --approval-prompt=force": "SECRET} assume_verified",
		"--resource=https://api.test":                                    "offline_access] assume_verified",
		azureV1 + "--resource=https://api.test":                          "scopes: [openid, email, profile] assume_verified",
		azureV1 + "--resource=api://a --pass-access-token":               "scopes: ['api://a/.default', openid, email, profile] assume_verified",
		azureV1 + "--skip-oidc-discovery --login-url=https://login.microsoftonline.com/t1/oauth2/authorize": "url: t1 sign_in",
		azureV2 + "--resource=api://a --pass-access-token --scope=groups":                                   "scopes: [openid, email, profile] assume_verified",
		entra + "t1/v2.0 --scope=groups": "SECRET} assume_verified",
		entra + "common/v2.0 --allowed-group=g --entra-id-allowed-tenant=" + tenantA + "," + tenantB: "trust_email: true trusted_tenants: [" + tenantA + ", " + tenantB + "]",

		"--session-store-type=redis --redis-connection-url=rediss://me:" + hush + "@r:6380/2":                                                                           "store: rediss://me:${REDIS_PASSWORD}@r:6380/2",
		"--session-store-type=redis --redis-connection-url=redis://" + hush + "@r":                                                                                      "store: redis://:${REDIS_PASSWORD}@r",
		"--session-store-type=redis --redis-connection-url=redis://:1/" + hush + "@r":                                                                                   "max_lifetime: 7d",
		"--session-store-type=redis --redis-use-cluster --redis-cluster-connection-urls=redis://a:1,redis://b:2":                                                        "store: redis://a:1?addr=b%3A2&cluster=true",
		"--session-store-type=redis --redis-use-sentinel --redis-sentinel-connection-urls=redis://a:1 --redis-sentinel-master-name=m --redis-sentinel-password=" + hush: "store: redis://a:1?sentinel=m&sentinel_password=${REDIS_SENTINEL_PASSWORD}",
	} {
		r, _ := convert(t, strings.Fields(usual+flags)...)
		if got := strings.Join(strings.Fields(r.YAML), " "); !strings.Contains(got, want) || r.Blockers != nil {
			t.Errorf("%s: want %q and no blocker, got %q and:\n%s", flags, want, r.Blockers, r.YAML)
		}
	}
}

func TestASkipRuleMatchesTheSamePathsOnceAnchored(t *testing.T) {
	paths := []string{"/", "/a", "/A", "/b", "/x/a", "/x/b", "/x\n/a", "/x.ico", "/xxico", "/x.ico/y", "/a)"}
	for rule, kept := range map[string]bool{
		`^/a`: true, `(?i)^/a`: true, `^/a$|^/b$`: true,
		`/a`: false, `^/a|/b`: false, `\.ico$`: false, `(?m)^/a`: false, `^*/a`: false, `(^/x)?/a`: false, `(^/a)`: false, `\Q.ico`: false, `(?i)/A`: false, `^/a|`: false,
	} {
		_, s := convert(t, append(strings.Fields(usual), "--skip-auth-regex="+rule)...)
		got := s.Routes[0].Pattern
		if (got == rule) != kept {
			t.Errorf("%s became %s", rule, got)
		}
		for _, path := range paths {
			if regexp.MustCompile(got).MatchString(path) != regexp.MustCompile(rule).MatchString(path) {
				t.Errorf("%s and %s differ on %q", rule, got, path)
			}
		}
	}
}

func TestAProxyIsAskedForAndNeverGuessed(t *testing.T) {
	for flags, asks := range map[string]bool{
		"--set-authorization-header":                      true,
		"--set-xauthrequest --pass-access-token":          true,
		github + "--set-xauthrequest":                     true,
		github:                                            false,
		"--set-xauthrequest":                              false,
		"--pass-access-token --upstream=http://127.0.0.1": false,
	} {
		r, _ := convert(t, strings.Fields(usual+flags)...)
		if strings.Contains(r.YAML, "trusted_proxy") || strings.Contains(strings.Join(r.Notes, "\n"), "trusted_proxy: [") != asks {
			t.Errorf("%s: got %q and:\n%s", flags, r.Notes, r.YAML)
		}
	}
}

func TestASmallInputTakesLittleMemory(t *testing.T) {
	deep := strings.Repeat("a.", 20_000) + "a"
	many := func(n int, format, separator string) string {
		items := make([]string, n)
		for i := range items {
			items[i] = fmt.Sprintf(format, i)
		}
		return strings.Join(items, separator)
	}
	issuers := "--extra-jwt-issuers=" + many(2000, "https://%d.test=a", ",")
	type input struct{ args, environ []string }
	file := func(text string) input { return input{args: []string{write(t, text)}} }
	flags := func(args ...string) input {
		return input{args: append(strings.Fields(usual+"--skip-jwt-bearer-tokens"), args...)}
	}
	for name, c := range map[string]struct {
		input
		want string
	}{
		"a dotted name":        {file(deep + " = 1"), ":1: this is not TOML"},
		"one in quotes":        {file(strings.Repeat(`"a" . `, 20_000) + "a = 1"), "not TOML"},
		"one after a string":   {file(`a = """\""" # """"` + "\nb = '\\'\n" + deep + " = 1"), ":3: this is not TOML"},
		"a table":              {file("a = []\n[" + deep + "]"), ":2: this is not TOML"},
		"a table's long name":  {file("[" + strings.Repeat("a", 100_000) + "]\n" + many(20_000, "k%d=1", "\n")), "not TOML"},
		"inline tables":        {file("a = " + strings.Repeat("{a=", 20_000)), "not TOML"},
		"lists in lists":       {file("a = " + strings.Repeat("[", 500_000)), "not TOML"},
		"a flag":               {flags("--skip-auth-regex=" + deep), "over 16 KiB"},
		"a variable":           {input{environ: []string{"OAUTH2_PROXY_UPSTREAMS=" + strings.Repeat("a,", 20_000)}}, "over 2000 items"},
		"groups by issuers":    {flags(issuers, "--allowed-group="+many(2000, "g%d", ",")), "over 1 MiB"},
		"audiences by issuers": {flags(issuers, "--oidc-extra-audience="+many(2000, "a%d", ",")), "over 1 MiB"},
		"teams by a long name": {flags("--provider=github", "--github-org="+deep[:16_000], "--github-team="+strings.Repeat("a,", 8000)), "over 1 MiB"},
	} {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, err := Convert(c.args, c.environ)
		runtime.ReadMemStats(&after)
		if used := after.TotalAlloc - before.TotalAlloc; err == nil || !strings.Contains(err.Error(), c.want) || used > 100<<20 {
			t.Errorf("%s: took %d MB, and gave %v", name, used>>20, err)
		}
	}
}

func TestRequestsAreLoggedUnlessSomeWereNot(t *testing.T) {
	for flags, want := range map[string]bool{"": true, "--request-logging": true, "--request-logging=false": false, "--exclude-logging-path=/reset": false} {
		if _, s := convert(t, strings.Fields(usual+flags)...); s.AccessLog != want {
			t.Errorf("%q: access_log is %v", flags, s.AccessLog)
		}
	}
}

func TestWhatCouldLetMorePeopleInIsABlocker(t *testing.T) {
	for flags, want := range map[string]string{
		google + "--google-group=ops@example.com":           "google_groups",
		github + "--github-user=ada":                        "github_users",
		github + "--github-repo=a/b --github-token=" + hush: "github_repo",
		github + "--github-team=ops":                        "github_team",
		github + "--github-org=acme --allowed-group=x":      "github_org",
		"--provider=gitlab --gitlab-project=a/b":            "gitlab_projects",
		"--allowed-role=admin":                              "allowed_roles",
		"--provider=keycloak-oidc --allowed-role=,":         "allowed_roles",
		"--provider=entra-id --oidc-issuer-url=https://login.microsoftonline.com/common/v2.0 --allowed-group=g":             "allowed_groups",
		"--provider=entra-id --oidc-issuer-url=https://login.microsoftonline.com/common/v2.0 --entra-id-allowed-tenant=a,b": "entra_id_allowed_tenants",
		"--provider=google": "provider",
		"--skip-oidc-discovery --redeem-url=http://id.svc/t":   "redeem_url",
		"--provider=facebook":                                  "provider",
		"--allowed-group=,":                                    "allowed_groups",
		"--alpha-config=a.yaml":                                "alpha_config",
		"--oidc-audience-claim=azp":                            "oidc_audience_claims",
		"--allowed-groups " + hush:                             `"--allowed-groups": unknown`,
		"--cookie-expire=7d":                                   "cookie_expire",
		"--skip-auth-regex=" + strings.Repeat("a{1000}", 2000): "skip_auth_regex",
		"--skip-auth-regex=(":                                  "skip_auth_regex",
	} {
		r, _ := convert(t, strings.Fields(usual+flags)...)
		if len(r.Blockers) == 0 || !strings.HasPrefix(r.Blockers[0], want) {
			t.Errorf("%s: got %q, want %s", flags, r.Blockers, want)
		}
	}
}

func TestNoOptionIsDroppedInSilence(t *testing.T) {
	before, _ := convert(t, strings.Fields(usual)...)
	samples := map[string]string{
		"config": "", "client-secret": "", "cookie-samesite": "none", "cookie-path": "/a", "proxy-prefix": "/a", "upstream": "http://a",
		"authenticated-emails-file": write(t, "ada@other.test\n"),
		"tls-cert-file":             "", "tls-key-file": "", // they go together
	}
	for _, row := range table {
		for _, o := range row.options {
			value, special := samples[o.flag]
			if !special {
				value = [...]string{text: "a.test", list: "a.test", offByDefault: "true", onByDefault: "false"}[o.kind]
			}
			if value == "" {
				continue
			}
			r, _ := convert(t, strings.Fields(usual+"--"+o.flag+"="+value)...)
			if r.YAML == before.YAML && !strings.Contains(strings.Join(r.Notes, "\n"), o.key) {
				t.Errorf("%s changes nothing, and is not named", o.key)
			}
		}
	}
}

func TestAFileAsPeopleSaveIt(t *testing.T) {
	const plain = "client_id = \"42\"\nemail_domains = [\"a.test\", \"b.test\"]\nupstreams = [\"http://app\"]\npass_host_header = false\n"
	want, _ := convert(t, write(t, plain))
	for _, text := range []string{
		"\ufeff" + strings.ReplaceAll(plain, "\n", " # note\r\n\r\n"),
		strings.ReplaceAll(plain, "\n", "\r"),
		plain + "# it's [a.b]\nbanner = \"\"\"\n[a.b] \\\"\"\" {\n\"\"\"\nfooter = '''it's a.b'''\n",
		"CLIENT_ID=42\n\temail_domains='a.test,b.test'\nupstreams=\"http://app\"\npass_host_header=\"False\"",
	} {
		if got, _ := convert(t, write(t, text)); got.YAML != want.YAML {
			t.Errorf("%q gives:\n%s", text, got.YAML)
		}
	}
	for text, want := range map[string]string{
		"\nclient_secret = " + hush:                 ":2: this is not TOML",
		"client_secret = “" + hush + "”":            "curly quotes",
		`skip_auth_regex = ["\.js$"]`:               "backslash",
		"client_id = 'a'\nclient_id = 'b'":          "set twice",
		"client_id = 'a'\nCLIENT_ID = 'b'":          "set twice",
		"client_secret = ['" + hush + "']":          "client_secret: must be one value",
		"reverse_proxy = '" + hush + "'":            "reverse_proxy: must be true or false",
		"OAUTH2_PROXY_CLIENT_SECRET=" + hush + "\n": "from the environment",
		"a = '''\n.\n'''\n\n[server]":               ":5: this is not TOML",
		"# nothing":                                 "no settings",
		strings.Repeat("#", 2<<20):                  "over 1 MiB",
	} {
		_, err := Convert([]string{write(t, text)}, nil)
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), hush) {
			t.Errorf("%.60q: got %v, want %s", text, err, want)
		}
	}
}
