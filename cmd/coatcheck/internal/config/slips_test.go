package config

import (
	"strings"
	"testing"
)

func wantRefusal(t *testing.T, src sources, want string) {
	t.Helper()
	if _, err := src.load(t); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
		t.Errorf("%+v: got %v, want %q", src, err, want)
	}
}

func TestAVariableThatNothingReadsStopsStartUp(t *testing.T) {
	for env, want := range map[string]string{
		"COATCHECK_REQUIRES=hunter2":       "COATCHECK_REQUIRES is not a setting: did you mean COATCHECK_REQUIRE?",
		"COATCHECK_REQUIRES=":              "did you mean COATCHECK_REQUIRE?",
		"coatcheck_require=hunter2":        "did you mean COATCHECK_REQUIRE?",
		"COATCHEK_REQUIRE=hunter2":         "did you mean COATCHECK_REQUIRE?",
		"COATCHECK_MAX-SESSIONS=1":         "did you mean COATCHECK_MAX_SESSIONS?",
		"COATCHECK_KEY=hunter2":            "did you mean COATCHECK_KEYS?",
		"COATCHECK_REQUIRE =hunter2":       "write COATCHECK_REQUIRE=VALUE",
		"COATCHECK_KEYS: hunter2=":         "write COATCHECK_KEYS=VALUE",
		"COATCHECK_REQUIRE_FILE=hunter2":   "COATCHECK_REQUIRE_FILE is not a setting",
		"COATCHECK_ALLOWED_GROUPS=hunter2": "COATCHECK_ALLOWED_GROUPS is not a setting",
		"COATCHECK_ROUTES_0_ALLOW=hunter2": "COATCHECK_ROUTES_0_ALLOW is not a setting",
		"COATCHECK_SUPPORT=hunter2":        "COATCHECK_SUPPORT is not a setting",
		"COATCHECK_ROUTES=hunter2":         "write routes: in the --config file",
		"COATCHECK_ADMIN_TOKENS=hunter2":   "write admin_tokens: in the --config file",
	} {
		wantRefusal(t, sources{env: env}, want)
	}
}

func TestOtherProgramsVariablesPass(t *testing.T) {
	env := []string{"PATH=/bin", "=C:=C:\\", "COATCHECK_URL=http://a", "COATCHECK_CI_CACHE=/c", "COATCHECK_LEGACY_FROM=x", "COATCHECK_UPSTREAM="}
	for _, service := range []string{"COATCHECK", "COATCHECK_REDIS", "COATCHECK_ADMIN", "COATCHECK_STORE_2"} {
		for suffix := range strings.FieldsSeq(`SERVICE_HOST SERVICE_PORT SERVICE_PORT_HTTP_ALT PORT PORT_4180_TCP
			PORT_4180_TCP_ADDR PORT_4180_TCP_PORT PORT_53_UDP_PROTO PORT_9_SCTP`) {
			env = append(env, service+"_"+suffix+"=x")
		}
	}
	equal(t, "notes", sources{env: strings.Join(env, "\n")}.mustLoad(t).Notes, nil)

	s := sources{env: "COATCHECK_STAFF=group:staff", yaml: "require: ${COATCHECK_STAFF}"}.mustLoad(t)
	equal(t, "a variable that the file uses", s.Require, []string{"group:staff"})
}

func TestABlankRestrictionStopsStartUp(t *testing.T) {
	for name := range strings.FieldsSeq(`config allow require idle-timeout max-lifetime max-sessions refresh-grace claims-interval
		cookie-same-site tls-cert admin-tls-cert kms-strict-key`) {
		for _, blank := range []string{"", " \t", ",", " , ,", `""`, "' '"} {
			wantRefusal(t, sources{env: variable(name) + "=" + blank}, variable(name)+" is empty")
		}
		for _, blank := range []string{"", ","} {
			wantRefusal(t, sources{flags: "--" + name + "=" + blank}, "--"+name)
		}
		for _, blank := range []string{"", "''", "' , '", "[]", "['']"} {
			wantRefusal(t, sources{yaml: key(name) + ": " + blank}, key(name))
		}
	}
	wantRefusal(t, sources{flags: "--require=group:a --require="}, "--require: cannot be empty")
	wantRefusal(t, sources{env: "COATCHECK_REQUIRE=", yaml: "require: group:a"}, "COATCHECK_REQUIRE is empty")
	equal(t, "no limit, written out", sources{env: "COATCHECK_MAX_SESSIONS=0"}.mustLoad(t).MaxSessions, 0)
}

func TestARepeatedFlagCannotDropARestriction(t *testing.T) {
	files := map[string]string{"a.yaml": "require: group:a", "b.yaml": "prefix: /b"}
	wantRefusal(t, sources{flags: "--config=a.yaml --config=b.yaml", files: files}, "write --config once")
	wantRefusal(t, sources{flags: "--config=a.yaml --config=", files: files}, "write --config once")
	wantRefusal(t, sources{flags: "--max-lifetime=1h --max-lifetime=7d"}, "--max-lifetime is given more than once")

	s := sources{flags: "--require=group:a --require=group:b --prefix=/a --prefix=/b"}.mustLoad(t)
	equal(t, "a list", s.Require, []string{"group:a", "group:b"})
	equal(t, "notes", s.Notes, []string{"--prefix is given more than once, and only the last counts"})
}

func TestAdminTokensNeedSixteenCharacters(t *testing.T) {
	for _, entrance := range []func(token string) sources{
		func(token string) sources { return sources{env: "COATCHECK_ADMIN_TOKEN=" + token} },
		func(token string) sources {
			return sources{env: "COATCHECK_ADMIN_TOKEN_FILE=f", files: map[string]string{"f": token + "\n"}}
		},
		func(token string) sources { return sources{yaml: "admin_token: " + token} },
		func(token string) sources {
			return sources{yaml: "admin_tokens: [{name: a, sessions: true, token: " + token + "}]"}
		},
	} {
		for _, short := range []string{"x", "hunter2-1234567", strings.Repeat("é", 15)} {
			wantRefusal(t, entrance(short), "16 characters or more")
		}
		equal(t, "tokens", len(entrance("hunter2-12345678").mustLoad(t).AllAdminTokens()), 1)
	}
}
