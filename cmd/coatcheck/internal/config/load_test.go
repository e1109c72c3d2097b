package config

import (
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/alecthomas/kong"

	"github.com/coatcheck/coatcheck/keyring"
	"github.com/coatcheck/coatcheck/secret"
)

// sources are what an operator gives. Flags and env are split at spaces and newlines.
type sources struct {
	flags, env, yaml string
	files            map[string]string
}

func (src sources) load(t *testing.T) (*Settings, error) {
	t.Helper()
	t.Chdir(t.TempDir())
	for name, text := range src.files {
		must(t, os.WriteFile(name, []byte(text), 0o600))
	}
	args := strings.Fields(src.flags)
	if src.yaml != "" {
		must(t, os.WriteFile("c.yaml", []byte(src.yaml), 0o600))
		args = append(args, "--config=c.yaml")
	}
	var flags Settings
	parsed, err := kong.Must(&flags).Parse(args)
	if err != nil {
		return nil, err
	}
	var given []string
	for _, step := range parsed.Path {
		if step.Flag != nil {
			given = append(given, step.Flag.Name)
		}
	}
	return Load(&flags, given, strings.Split(src.env, "\n"))
}

func (src sources) mustLoad(t *testing.T) *Settings {
	t.Helper()
	s, err := src.load(t)
	must(t, err)
	return s
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s: got %+v, want %+v", what, got, want)
	}
}

func TestDefaults(t *testing.T) {
	s := sources{}.mustLoad(t)
	equal(t, "text", []string{s.Listen, s.Prefix, s.Store, s.CookieName, s.CookieSameSite, s.AdminListen},
		[]string{"127.0.0.1:4180", "/auth", "sqlite:coatcheck-data/coatcheck.db", "session", "lax", ""})
	equal(t, "rolling", s.Rolling, true)
	equal(t, "interval", s.RollingInterval, Duration(time.Minute))
	equal(t, "notes", s.Notes, nil)
}

// Every setting is tried from each of its sources, so a new one cannot lack any.
func TestEverySettingComesFromEachOfItsSources(t *testing.T) {
	samples := map[string]string{
		"listen": "127.0.0.1:1", "admin-listen": "127.0.0.1:2", "prefix": "/p", "cookie-path": "/p", "compat": OAuth2Proxy,
		"trusted-proxy": "10.0.0.0/8", "log-level": "debug", "auth-param": "a=b", "cookie-same-site": "strict", "rolling": "false",
		"pass-host-header": "false",
		"method-override":  "false",
	}
	byKind := map[reflect.Kind]string{reflect.Bool: "true", reflect.Int: "7", reflect.Int64: "7s"}
	needs := map[string]string{
		"tls-cert": "--tls-key=k", "tls-key": "--tls-cert=c", "kms-accept-only": "--kms-strict-key=k",
		"issuer": "--client-id=c", "token-url": "--client-id=c", "client-id": "--issuer=https://id.example",
		"admin-tls-cert": "--admin-tls-key=k", "admin-tls-key": "--admin-tls-cert=c", "bearer-audience": "--issuer=https://id.example --client-id=c",
	}
	for f := range Defaults().fields() {
		if f.has("section") || f.name == "config" {
			continue
		}
		t.Run(f.name, func(t *testing.T) {
			text := "https://x.example"
			for _, better := range []string{byKind[f.value.Kind()], samples[f.name]} {
				if better != "" {
					text = better
				}
			}
			want := Defaults().field(f.name)
			must(t, want.set(text))
			if reflect.DeepEqual(want.value.Interface(), f.value.Interface()) {
				t.Fatal("the sample is the default")
			}
			all := []sources{{env: variable(f.name) + "=" + text}, {yaml: key(f.name) + ": " + text}}
			flag := sources{flags: "--" + f.name + "=" + text}
			if f.isFlag() && !f.isSecret() {
				all = append(all, flag)
			} else if _, err := flag.load(t); err == nil {
				t.Error("it is a flag, and must not be")
			}
			if f.fromFile() {
				files := map[string]string{"f": text + "\n"}
				all = append(all, sources{env: variable(f.name) + "_FILE=f", files: files}, sources{yaml: key(f.name) + "_file: f", files: files})
			}
			for _, src := range all {
				src.flags += " " + needs[f.name]
				if got := src.mustLoad(t).field(f.name); !reflect.DeepEqual(got.value.Interface(), want.value.Interface()) {
					t.Errorf("%+v gave %v", src, got.value)
				}
			}
		})
	}
}

func TestPrecedence(t *testing.T) {
	s := sources{
		flags: "--cookie-name=flag --rolling --scope=flag",
		env:   "COATCHECK_COOKIE_NAME=env\nCOATCHECK_PREFIX=/env\nCOATCHECK_ROLLING=no\nCOATCHECK_SCOPE=env\nCOATCHECK_TRUST_EMAIL=off\nCOATCHECK_COOKIE_PATH=",
		yaml:  "{cookie_name: file, prefix: /file, cookie_path: /file, scope: [file], trust_email: true}",
	}.mustLoad(t)
	equal(t, "text", []string{s.CookieName, s.Prefix, s.CookiePath}, []string{"flag", "/env", "/file"})
	equal(t, "switches", []bool{s.Rolling, s.TrustEmail}, []bool{true, false})
	equal(t, "a list is replaced, not joined", s.Scopes, []string{"flag"})

	s = sources{env: "COATCHECK_CONFIG=other.yaml", files: map[string]string{"other.yaml": "prefix: other/"}}.mustLoad(t)
	equal(t, "prefix", s.Prefix, "/other")
}

func TestStoreAndDataFolderFollowEachOther(t *testing.T) {
	equal(t, "store", sources{flags: "--data-dir=/var/cc"}.mustLoad(t).Store, "sqlite:/var/cc/coatcheck.db")
	equal(t, "folder", sources{flags: "--store=sqlite:///var/cc/a.db"}.mustLoad(t).DataDir, "/var/cc")
}

func TestAliases(t *testing.T) {
	src := sources{env: `ENABLE_ROLLING_SESSION=false
SESSION_ROLLING_MIN_REFRESH_SECS=30
SESSION_ROLLING_THRESHOLD_PERCENT=25
TOKEN_ENDPOINT=https://id.example/token
TOKEN_CLIENT_ID=app
TOKEN_CLIENT_SECRET_FILE=secret
REFRESH_MAX_ATTEMPTS_PER_REQUEST=3`, files: map[string]string{"secret": "s3cret\r\n"}}
	s := src.mustLoad(t)
	equal(t, "rolling", s.Rolling, false)
	equal(t, "interval", s.RollingInterval, Duration(30*time.Second))
	equal(t, "numbers", []int{s.RollingThreshold, s.RefreshAttempts}, []int{25, 3})
	equal(t, "provider", s.Providers, map[string]Provider{"oidc": {TokenURL: "https://id.example/token", ClientID: "app", ClientSecret: "s3cret"}})
	equal(t, "notes", len(s.Notes), len(aliases))
	equal(t, "note", s.Notes[5], "using TOKEN_CLIENT_SECRET_FILE as COATCHECK_CLIENT_SECRET")

	src.flags, src.yaml = "--refresh-attempts=2", "rolling: true"
	s = src.mustLoad(t)
	equal(t, "ours win", s.Rolling && s.RefreshAttempts == 2, true)
	equal(t, "note", s.Notes[0], "using c.yaml:1: rolling, and ignoring ENABLE_ROLLING_SESSION")
	equal(t, "note", s.Notes[6], "using --refresh-attempts, and ignoring REFRESH_MAX_ATTEMPTS_PER_REQUEST")
}

func keyIDs(t *testing.T, s *Settings) []string {
	t.Helper()
	keys, err := keyring.Parse(s.Keys.Reveal())
	must(t, err)
	ids, err := keys.IDs()
	must(t, err)
	return ids
}

func TestTextSecretsBecomeKeys(t *testing.T) {
	var env, want []string
	for _, name := range keyAliases {
		text := name + strings.Repeat("x", 32)
		k, err := keyring.KeyFromText(secret.String(text))
		must(t, err)
		env, want = append(env, name+"="+text), append(want, k.ID())
	}
	slices.Reverse(env)
	s := sources{env: strings.Join(env, "\n")}.mustLoad(t)
	equal(t, "keys", keyIDs(t, s), want)
	equal(t, "notes", s.Notes, []string{"using SESSION_SECRET_CURRENT, TOKEN_ENCRYPTION_KEY, APP_KEY, SESSION_SECRET_PREVIOUS as COATCHECK_KEYS"})

	same := strings.Repeat("s", 32)
	s = sources{env: "APP_KEY=" + same + "\nSESSION_SECRET_CURRENT=" + same}.mustLoad(t)
	equal(t, "keys from one secret under two names", len(keyIDs(t, s)), 1)

	s = sources{env: "COATCHECK_KEYS=ours\nAPP_KEY=short"}.mustLoad(t)
	equal(t, "keys", s.Keys.Reveal(), "ours")
	equal(t, "notes", s.Notes, []string{"using COATCHECK_KEYS, and ignoring APP_KEY"})
}

func TestDuration(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"0": 0, "90": 90 * time.Second, "1.5h": 90 * time.Minute, "1h 30m": 90 * time.Minute, "7D": 168 * time.Hour, "0.5d": 12 * time.Hour,
		"": -1, "-1s": -1, "-1": -1, "NaN": -1, "inf": -1, "1e30d": -1, "2 weeks": -1,
	} {
		d := Duration(-1)
		if err := d.UnmarshalText([]byte(text)); time.Duration(d) != want || (err != nil) != (want < 0) {
			t.Errorf("%q: got %v, %v", text, time.Duration(d), err)
		}
	}
}
