package doctor

import (
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/coatcheck/coatcheck/internal/storeurl/storeopen"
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

func wantStoreFindings(t *testing.T, url string, want ...string) {
	t.Helper()
	var got []string
	findings := inspectStore(t.Context(), url)
	for _, f := range findings {
		if f.Level != OK {
			got = append(got, f.Level.String()+" "+f.Subject)
		}
		if strings.Contains(f.Message, "horse") {
			t.Errorf("a finding has the password: %v", f)
		}
	}
	if len(findings) == 0 || !slices.Equal(got, want) {
		t.Errorf("inspectStore(%s) = %v, want problems %q", url, findings, want)
	}
}

func TestLocalStores(t *testing.T) {
	t.Parallel()
	wantStoreFindings(t, "memory:", "warn store persistence")

	path := filepath.Join(t.TempDir(), "a.db")
	wantStoreFindings(t, "sqlite:"+path)
	if _, err := os.Stat(path); err == nil {
		t.Error("inspectStore made the file")
	}
	must(t, storeopen.Init(t.Context(), "sqlite://"+path))
	wantStoreFindings(t, "sqlite:"+path)
	must(t, os.Chmod(path, 0o644))
	wantStoreFindings(t, "sqlite:"+path, "warn store file mode")
}

func TestRedis(t *testing.T) {
	t.Parallel()
	url := testserver.Redis(t, "--appendonly", "yes", "--appendfsync", "always").URL
	wantStoreFindings(t, url)
	wantStoreFindings(t, url+"?wait=1", "fail Redis replication")
	cache := testserver.RedisCluster(t, "--maxmemory", "100mb", "--maxmemory-policy", "volatile-lru")
	wantStoreFindings(t, cache.URL, "fail Redis eviction", "warn Redis persistence")

	secure := testserver.RedisTLS(t)
	wantStoreFindings(t, secure.URL, "warn Redis persistence")
}

func TestPostgres(t *testing.T) {
	t.Parallel()
	url := testserver.Postgres(t).URL + "&table=sessions&pool_max_conns=2"
	wantStoreFindings(t, url, "fail store")
	must(t, storeopen.Init(t.Context(), url))
	wantStoreFindings(t, url, "warn Postgres persistence")
}

func TestPostgresBehindPgBouncer(t *testing.T) {
	t.Parallel()
	url := testserver.PgBouncer(t, testserver.Postgres(t)).URL
	must(t, storeopen.Init(t.Context(), url))
	for range 2 { // the second would meet what the first had prepared
		wantStoreFindings(t, url, "warn Postgres persistence")
	}
}

func TestMySQL(t *testing.T) {
	t.Parallel()
	url := testserver.MariaDB(t).URL + "?table=sessions"
	wantStoreFindings(t, url, "fail store")
	must(t, storeopen.Init(t.Context(), url))
	wantStoreFindings(t, url, "warn MySQL persistence")
}

func TestDynamoDB(t *testing.T) {
	t.Parallel()
	withTTL, without := testserver.Moto(t).URL, testserver.Dynalite(t).URL
	must(t, storeopen.Init(t.Context(), withTTL))
	must(t, storeopen.Init(t.Context(), without))
	wantStoreFindings(t, withTTL)
	wantStoreFindings(t, withTTL+"&ttl_attribute=other", "warn DynamoDB TTL")
	wantStoreFindings(t, without, "warn DynamoDB TTL")
}

// The emulator has no global tables, so a proxy adds what DescribeTable says of one.
func TestADynamoDBGlobalTableFails(t *testing.T) {
	t.Parallel()
	moto := testserver.Moto(t)
	must(t, storeopen.Init(t.Context(), moto.URL))
	global := httptest.NewServer(&httputil.ReverseProxy{
		Rewrite: func(r *httputil.ProxyRequest) { r.Out.URL.Scheme, r.Out.URL.Host = "http", moto.Addr },
		ModifyResponse: func(r *http.Response) error {
			defer r.Body.Close()
			body, err := io.ReadAll(r.Body)
			const replicas = `"GlobalTableVersion": "2019.11.21", "Replicas": [{"RegionName": "eu-west-1"}], `
			r.Body = io.NopCloser(strings.NewReader(strings.Replace(string(body), `"TableName"`, replicas+`"TableName"`, 1)))
			r.Header.Del("Content-Length")
			r.Header.Del("X-Amz-Crc32")
			return err
		},
	})
	defer global.Close()
	wantStoreFindings(t, strings.Replace(moto.URL, "http://"+moto.Addr, global.URL, 1), "fail DynamoDB replication")
}

func TestLevelsOfStoreSettings(t *testing.T) {
	for i, c := range []struct {
		got  Finding
		want Level
	}{
		{checkTLS("db.example", false, ""), Warn},
		{checkTLS("db.example", true, ""), OK},
		{checkTLS("::1", false, ""), OK},
		{checkPassword("192.0.2.1", false), Warn},
		{checkPassword("/run/postgresql", false), OK},
		{checkEviction("allkeys-lru", "0"), Warn},
		{checkPersistence(true, "everysec"), Warn},
		{checkMySQLPersistence(map[string]string{"innodb_flush_log_at_trx_commit": "1", "log_bin": "ON", "sync_binlog": "0"}), Warn},
		{checkMySQLPersistence(map[string]string{"innodb_flush_log_at_trx_commit": "1", "log_bin": "OFF", "sync_binlog": "0"}), OK},
		{checkMySQLWriters(map[string]string{"wsrep_on": "ON"}), Warn},
		{checkReplication(1, 0), Warn},
		{checkReplication(1, 1), Warn},
		{checkReplication(2, 1), OK},
	} {
		if c.got.Level != c.want {
			t.Errorf("case %d: %v, want %v", i, c.got, c.want)
		}
	}
}
