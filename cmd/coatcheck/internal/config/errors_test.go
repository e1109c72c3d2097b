package config

import (
	"strings"
	"testing"
)

func TestBadSettingsAreNamedWithTheirFix(t *testing.T) {
	const hidden = "hunter2"
	const acme = "providers: {acme: {token_url: https://a.example}}\n"
	file := func(text string) map[string]string { return map[string]string{"f": text} }
	for _, c := range []struct {
		sources
		want string
	}{
		{sources{yaml: "listen: :80\n\nupstraem: x"}, `c.yaml:3: unknown key "upstraem": did you mean "upstream"?`},
		{sources{yaml: "providers:\n  a:\n    client_secert: hunter2"}, `c.yaml:3: unknown key "client_secert": did you mean "client_secret"?`},
		{sources{yaml: "routes:\n- path: /\n  pubic: true"}, `c.yaml:3: unknown key "pubic": did you mean "public"?`},
		{sources{yaml: "keys_fiel: f"}, `did you mean "keys_file"?`},
		{sources{yaml: "{client_secret:hunter2}"}, `c.yaml:1: unknown key "client_secret"`},
		{sources{yaml: "client_secret=hunter2"}, `c.yaml:1: expected lines like "name: value"`},
		{sources{yaml: "keys: a\nKeys: hunter2"}, `c.yaml:2: "Keys" is already set on line 1`},
		{sources{yaml: "keys: hunter2\nkeys_file: f", files: file("x")}, `c.yaml:2: "keys_file" is already set on line 1`},
		{sources{yaml: "headers:\n  X-User: a\n  x_user: b"}, `c.yaml:3: "x_user" is already set on line 2`},
		{sources{yaml: "client_secret: *hunter2"}, "needs quotes"},
		{sources{yaml: "client_secret: !hunter2"}, "needs quotes"},
		{sources{yaml: "client_secret: &hunter2"}, "c.yaml:1: client_secret: a value that starts with & needs quotes"},
		{sources{yaml: "allow: [@example.com]"}, "needs quotes"},
		{sources{yaml: "allow:\n- *\n"}, "needs quotes"},
		{sources{yaml: "routes:\n\t- path: /"}, "spaces, not tabs"},
		{sources{yaml: "```yaml\nprefix: /a\n```"}, "remove the ``` lines"},
		{sources{yaml: "prefix:\u00a0/a\nlisten: :80"}, "no-break spaces"},
		{sources{yaml: "prefix: /a\n---\n---\nprefix: /b"}, "c.yaml:3: a second YAML document"},
		{sources{yaml: "client_secret: [hunter2]"}, "c.yaml:1: client_secret: must be a single value"},
		{sources{yaml: "headers:\n  X-User: {email}"}, "one that starts with { needs quotes"},
		{sources{yaml: "client_secret: ${UNSET}"}, "c.yaml:1: client_secret: the variable in ${UNSET} is not set"},
		{sources{yaml: "rolling: hunter2"}, "c.yaml:1: rolling: must be true or false"},
		{sources{yaml: "routes: {path: /}"}, "c.yaml:1: routes must be a list"},
		{sources{yaml: "routes:\n- path: /admin\n  allow:"}, "c.yaml:3: allow is empty"},
		{sources{yaml: "routes:\n- path: /admin\n-"}, "c.yaml:3: routes has an empty entry"},
		{sources{yaml: "a\x00"}, "c.yaml is not text"},
		{sources{yaml: strings.Repeat("#", maxFileSize+1)}, "c.yaml is over 1 MiB"},
		{sources{flags: "--config=absent.yaml"}, "--config: open absent.yaml"},

		{sources{env: "COATCHECK_KEYS=hunter2\nCOATCHECK_KEYS_FILE=f"}, "COATCHECK_KEYS and COATCHECK_KEYS_FILE are both set: keep one"},
		{sources{env: "COATCHECK_KEYS_FILE=hunter2"}, "COATCHECK_KEYS_FILE: cannot read the file that it names"},
		{sources{env: "COATCHECK_KEYS_FILE=f", files: file(" \n")}, "COATCHECK_KEYS_FILE: the file that it names is empty"},
		{sources{env: "APP_KEY=hunter2"}, "APP_KEY: a text secret needs 32 characters or more, and this has 7"},
		{sources{env: "COATCHECK_IDLE_TIMEOUT=hunter2"}, "COATCHECK_IDLE_TIMEOUT: must be a time like"},
		{sources{env: "COATCHECK_REFRESH_ATTEMPTS=1.5"}, "COATCHECK_REFRESH_ATTEMPTS: must be a whole number"},
		{sources{env: "SESSION_ROLLING_THRESHOLD_PERCENT=101"}, "SESSION_ROLLING_THRESHOLD_PERCENT: must be from 0 to 100"},

		{sources{flags: "--listen=4180"}, "--listen: must be like 127.0.0.1:4180"},
		{sources{flags: "--admin-listen=:99999"}, "--admin-listen: must be like"},
		{sources{flags: "--public-url=https://a.example/app"}, "--public-url: must be like"},
		{sources{yaml: "\nupstream: http://u:hunter2@a.example"}, "c.yaml:2: upstream: must be like"},
		{sources{flags: "--upstream=localhost:3000"}, "--upstream: must be like"},
		{sources{flags: "--prefix=/"}, "--prefix: must be a path"},
		{sources{flags: "--prefix=/{a"}, "--prefix: must be a path"},
		{sources{flags: "--tls-cert=c"}, "--tls-cert: needs --tls-key"},
		{sources{flags: "--tls-key=k"}, "--tls-key: needs --tls-cert"},
		{sources{flags: "--trusted-origin=https://*.example.com"}, "--trusted-origin: takes no wildcard"},
		{sources{flags: "--trusted-proxy=nginx"}, "--trusted-proxy: must be an address or a network"},
		{sources{flags: "--trusted-origin=shop.example"}, "--trusted-origin: must be like"},
		{sources{flags: "--compat=other"}, "--compat: must be oauth2-proxy"},
		{sources{flags: "--log-level=loud"}, "--log-level: must be debug"},
		{sources{flags: "--auth-param=hunter2"}, "--auth-param: each must be like"},
		{sources{flags: "--cookie-same-site=loose"}, "--cookie-same-site: must be lax, strict or none"},
		{sources{flags: "--cookie-path=app"}, "--cookie-path: must start with a slash"},
		{sources{flags: "--idle-timeout=401d"}, "--idle-timeout: must be at most 400d"},
		{sources{flags: "--max-lifetime=401d"}, "--max-lifetime: must be at most 400d"},
		{sources{flags: "--refresh-attempts=0"}, "--refresh-attempts: must be from 1 to 10"},
		{sources{flags: "--kms-cache=61s"}, "--kms-cache: must be at most 60s"},
		{sources{flags: "--kms-accept-only"}, "--kms-accept-only: needs --kms-strict-key"},
		{sources{flags: "--client-id=app"}, "--client-id: needs --issuer"},
		{sources{flags: "--issuer=https://id.example"}, "--client-id: is needed"},
		{sources{flags: "--issuer=https://id.example", yaml: "providers: {oidc: {}}"}, "c.yaml:1: providers: the name oidc is taken"},
		{sources{yaml: "providers: {a: {auth_params: [hunter2]}}"}, `providers: "a": auth_params must be like`},

		{sources{yaml: "routes: [{path: /api/*}]"}, `Write path: "/api/"`},
		{sources{yaml: "routes:\n- path: /a\n- host: a.example, b.example"}, `c.yaml:3: routes: entry 2: host takes one name: write host: "a.example"`},
		{sources{yaml: "routes: [{host: 'https://a.example'}]"}, "host must be like"},
		{sources{yaml: "routes: [{host: '.a.example'}]"}, "host must be like"},
		{sources{yaml: "routes: [{host: 'a.example;b'}]"}, "host must be like"},
		{sources{yaml: "routes: [{pattern: '', public: true}]"}, "pattern cannot be empty"},
		{sources{yaml: "routes:\n- public: true\n  path:"}, "path is empty"},
		{sources{yaml: "routes: [{path: api}]"}, "entry 1: path must be like"},
		{sources{yaml: "routes: [{host: 'a.example:80'}]"}, "entry 1: host must be like"},
		{sources{yaml: "routes: [{upstream: 'http://u:hunter2@a.example'}]"}, "entry 1: upstream must be like"},
		{sources{yaml: "routes: [{token: acme}]"}, `token names "acme", which is not under providers`},
		{sources{yaml: acme + "routes: [{token: acme}]"}, "token needs an upstream"},
		{sources{yaml: "routes: [{path: /mcp, mcp: true, public: true}]"}, "takes only its clients' tokens"},
		{sources{yaml: "routes: [{pattern: mcp, mcp: true}]"}, "an mcp route is one address"},
		{sources{yaml: "routes: [{path: /auth/mcp, mcp: true}]"}, "cannot be under /auth"},
		{sources{yaml: "mcp: true"}, `expected lines like "name: value"`},
		{sources{yaml: "mcp: {token_lifetime: 2d}"}, "token_lifetime must be from 1s to 24h"},
		{sources{yaml: "mcp: {reuse_windw: 2s}"}, `did you mean "reuse_window"`},
		{sources{yaml: "mcp:\n  clients:\n"}, "clients is empty"},
		{sources{yaml: "mcp: {redirect_hosts: ''}"}, "redirect_hosts cannot be empty"},
		{sources{yaml: "mcp: {clients: ' , '}"}, "clients cannot be empty"},
		{sources{yaml: "mcp: {reuse_window: 0}"}, "reuse_window cannot be empty or 0"},
		{sources{yaml: "mcp: {token_lifetime: 0s}"}, "token_lifetime cannot be empty or 0"},
		{sources{yaml: "mcp: {idle_timeout: 0}"}, "idle_timeout cannot be empty or 0"},
		{sources{yaml: "mcp: {clients: ['https://a.example/c.json,registered']}"}, "clients: entry 1 must be like"},
		{sources{yaml: "routes:\n- path: /mcp\n  mcp:\n"}, "mcp is empty"},
		{sources{yaml: "routes: [{path: /a, public: true, methods: ''}]"}, "methods cannot be empty"},
		{sources{yaml: "routes:\n- public: true\n  methods:\n"}, "methods is empty"},
		{sources{yaml: "routes: [{path: /a, max_age: 0}]"}, "max_age cannot be empty or 0"},
		{sources{yaml: "require:\n# - group:staff\n"}, "require is empty"},
		{sources{yaml: "mcp: {redirect_hosts: []}"}, "would accept nobody"},
		{sources{yaml: "mcp: {clients: [http://a.example/c.json]}"}, "clients: entry 1 must be like"},
		{sources{yaml: "mcp: {redirect_hosts: [https://a.example/cb]}"}, "redirect_hosts: entry 1 must be like"},
		{sources{yaml: "routes: [{public: true, allow: '*'}]"}, "a public route can have neither"},
		{sources{yaml: "routes: [{allow: []}]"}, "allow is empty"},
		{sources{yaml: "routes: [{path: /a}, {path: /A}]"}, "entry 2: an earlier entry has the same host and path"},

		{sources{yaml: "admin_tokens: [{token: hunter2}]"}, "entry 1 needs a name and a token"},
		{sources{yaml: "admin_tokens: [{name: a, token: hunter2}]"}, `"a" may do nothing`},
		{sources{yaml: "admin_tokens: [{name: a, token: hunter2, providers: b}]"}, `"a" names "b", which is not under providers`},
		{sources{yaml: "admin_token: hunter2\nadmin_tokens: [{name: a, token: hunter2, sessions: yes}]"}, `"a" has the same token as another`},
	} {
		t.Run(c.want, func(t *testing.T) {
			_, err := c.load(t)
			if err == nil || !strings.Contains(err.Error(), c.want) || strings.Contains(err.Error(), hidden) || strings.Contains(err.Error(), "\n") {
				t.Errorf("got %v", err)
			}
		})
	}
}
