package storeopen

import (
	"os"
	"strings"
	"testing"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

// No test in this package can reach AWS.
func TestMain(m *testing.M) {
	for _, pair := range testserver.AWSEnv() {
		name, value, _ := strings.Cut(pair, "=")
		os.Setenv(name, value)
	}
	m.Run()
}

// wantRefused also checks that the error has no password. These all have "horse" in them.
func wantRefused(t *testing.T, url, want string) {
	t.Helper()
	s, err := Open(t.Context(), url)
	if s != nil || err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "horse") {
		t.Errorf("Open(%s) = %v, want %q and no password", url, err, want)
	}
}

func TestBadURLs(t *testing.T) {
	t.Parallel()
	const closed = "127.0.0.1:1"
	for url, want := range map[string]string{
		"":                           "unknown store",
		"sessions.db":                "unknown store",
		"memory:big":                 "unknown store",
		"oracle://u:horse@" + closed: "unknown store",
		"sqlite:":                    "path is empty",
		"redis:" + closed:            "must start with redis://",
		"redis://":                   "name one host",
		"redis://horse@" + closed:    "no password",
		"redis://:1/horse@" + closed: "percent-encode",
		"redis://:horse%@" + closed:  "percent-encode",
		"redis://:horse@" + closed:   "cannot reach",

		"redis://" + closed + "/zero":                                  "database's number",
		"redis://" + closed + "?prefx=a":                               `unknown parameter "prefx"`,
		"redis://" + closed + "?password=horse":                        `unknown parameter "password"`,
		"redis://" + closed + "?prefix={a}":                            "no braces",
		"redis://" + closed + "?wait=-1":                               "wait must be a whole number",
		"redis://" + closed + "?wait=1&wait=2":                         "one value",
		"redis://" + closed + "?addr=" + closed:                        "needs cluster=true",
		"redis://" + closed + "/1?cluster=true":                        "only database 0",
		"redis://" + closed + "?cluster=true":                          "cannot reach",
		"redis://" + closed + "?sentinel=main&sentinel_password=horse": "cannot reach",
		"redis://" + closed + "?ca_file=ca.pem":                        "need TLS",
		"rediss://" + closed + "?ca_file=backend.go":                   "no certificate",

		"postgres://u:horse@" + closed + "/db":                     "cannot reach",
		"postgres://u:horse@" + closed + "," + closed + "/db":      "cannot reach",
		"postgres://u:horse@" + closed + "?table=a.b.c":            "SCHEMA.NAME",
		"postgresql://" + closed + "?password=horse&sslmode=maybe": "sslmode",

		"mysql://u:horse@" + closed + "/db": "cannot reach",

		"dynamodb://":                            "write dynamodb://TABLE",
		"dynamodb://id:horse@table":              "write dynamodb://TABLE",
		"dynamodb://table?regoin=x":              `unknown parameter "regoin"`,
		"dynamodb://table?sort_key=data":         "would hold two things",
		"dynamodb://table?endpoint=" + closed:    "endpoint must start",
		"dynamodb://t?endpoint=http://" + closed: "cannot reach",
	} {
		wantRefused(t, url, want)
	}
}

func TestRedisRefusals(t *testing.T) {
	t.Parallel()
	secure := testserver.RedisTLS(t)
	wantRefused(t, strings.Replace(secure.URL, "correct", "wrong", 1), "password is wrong")
	wantRefused(t, strings.Replace(secure.URL, ":"+testserver.RedisPassword+"@", "", 1), "password is wrong or missing")
	wantRefused(t, "rediss://"+secure.Addr, "unknown authority")
}

func TestPostgresRefusals(t *testing.T) {
	t.Parallel()
	url := testserver.Postgres(t).URL + "&table=sessions&pool_max_conns=2"
	wantRefused(t, url, `run "coatcheck store init"`)
	wantRefused(t, strings.Replace(url, "correct", "wrong", 1), "password is wrong")
	wantRefused(t, url+"&tabel=x", `"tabel"`)
}

func TestDynamoDBNeedsItsTable(t *testing.T) {
	t.Parallel()
	wantRefused(t, testserver.Moto(t).URL, `run "coatcheck store init"`)
}
