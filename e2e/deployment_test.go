package e2e

import (
	"encoding/json"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
	"github.com/coatcheck/coatcheck/keyring"
)

const (
	adminToken = "an-admin-token-that-is-long-enough"
	asAdmin    = "Authorization: Bearer " + adminToken
)

// A deployment is one set of settings, and the replicas that run with it.
// Clients can use any replica, since cookies take no notice of ports.
type deployment struct {
	*testing.T
	// URL is the public URL, which is at first the first replica's.
	URL      string
	idp      *testProvider
	app      *testApp
	replicas []*replica
	// guest keeps no cookie.
	guest   *testserver.Client
	dataDir string

	firstAddr string
	env       []string
}

// A replica is one "coatcheck serve".
type replica struct {
	*testserver.Server
	adminURL string
}

// newDeployment returns the settings of a proxy that lets everyone in, on the
// embedded store. When the test ends, no token may be in a replica's log.
func newDeployment(t *testing.T, tokenLifetime time.Duration) *deployment {
	d := &deployment{
		T: t, idp: newTestProvider(t, tokenLifetime), app: newTestApp(t),
		guest: testserver.NewClient(t).WithoutCookies(), dataDir: t.TempDir(), firstAddr: testserver.FreeAddr(t),
	}
	d.URL = "http://" + d.firstAddr
	client := d.idp.Config("oidc")
	d.set("ISSUER", d.idp.URL, "CLIENT_ID", client.ClientID, "CLIENT_SECRET", client.ClientSecret.Reveal(),
		"ALLOW", "*", "UPSTREAM", d.app.URL, "PASS_ACCESS_TOKEN", "true", "IDLE_TIMEOUT", "1h",
		"DATA_DIR", d.dataDir, "KEYS", keyring.Generate().Reveal(), "ADMIN_TOKEN", adminToken)
	return d
}

// set takes pairs of a variable's name, less COATCHECK_, and its value. An empty one unsets it.
func (d *deployment) set(pairs ...string) {
	for i := 0; i < len(pairs); i += 2 {
		prefix := "COATCHECK_" + pairs[i] + "="
		d.env = slices.DeleteFunc(slices.Clone(d.env), func(pair string) bool { return strings.HasPrefix(pair, prefix) })
		if pairs[i+1] != "" {
			d.env = append(d.env, prefix+pairs[i+1])
		}
	}
}

// configure gives the deployment a settings file, which can use ${APP} and ${IDP}.
func (d *deployment) configure(yaml string) {
	d.set("CONFIG", writeFile(d.T, "coatcheck.yaml", yaml))
	d.env = append(d.env, "APP="+d.app.URL, "IDP="+d.idp.URL)
}

func writeFile(t *testing.T, name, text string) (path string) {
	path = filepath.Join(t.TempDir(), name)
	must(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

// stores start each kind of store, and return its URL.
var stores = map[string]func(*deployment) string{
	"SQLite":   func(d *deployment) string { return "sqlite:" + filepath.Join(d.dataDir, "store.db") },
	"Redis":    func(d *deployment) string { return testserver.Redis(d, "--rdbcompression", "no").URL },
	"Postgres": func(d *deployment) string { return testserver.Postgres(d).URL },
	"DynamoDB": func(d *deployment) string { return testserver.Dynalite(d).URL },
}

func (d *deployment) useStore(address string) {
	d.Helper()
	d.set("STORE", address)
	d.command("store", "init")
}

// command runs one of the binary's other commands, and returns what it printed.
func (d *deployment) command(args ...string) string {
	d.Helper()
	return d.commandWith(binary(d.T), args...)
}

func (d *deployment) commandWith(program string, args ...string) string {
	d.Helper()
	var stderr strings.Builder
	cmd := exec.CommandContext(d.Context(), program, args...)
	cmd.Env, cmd.Stderr = append(os.Environ(), d.env...), &stderr
	output, err := cmd.Output()
	if err != nil {
		d.Fatalf("coatcheck %s: %v\n%s%s", args, err, output, &stderr)
	}
	return strings.TrimSpace(string(output))
}

// start runs n replicas, and returns the first.
func (d *deployment) start(n int) *replica {
	d.Helper()
	for addr := d.firstAddr; len(d.replicas) < n; addr = testserver.FreeAddr(d) {
		d.addReplica(binary(d.T), addr)
	}
	return d.replicas[0]
}

func (d *deployment) addReplica(program, addr string) *replica {
	d.Helper()
	r := &replica{adminURL: "http://" + testserver.FreeAddr(d)}
	r.Server = d.serveWith(program, addr, r.adminURL)
	d.replicas = append(d.replicas, r)
	return r
}

// serve runs a process with the settings as they now are.
func (d *deployment) serve(addr, adminURL string) *testserver.Server {
	d.Helper()
	return d.serveWith(binary(d.T), addr, adminURL)
}

func (d *deployment) serveWith(program, addr, adminURL string) *testserver.Server {
	d.Helper()
	s := testserver.Run(d, addr, d.env, program, "serve",
		"--listen", addr, "--admin-listen", strings.TrimPrefix(adminURL, "http://"), "--public-url", d.URL)
	d.Cleanup(func() {
		output := s.Output()
		d.idp.wantNoTokenIn(d.T, "the log", output)
		if d.Failed() {
			d.Logf("the log of %s ends:\n%s", addr, output[max(0, len(output)-3000):])
		}
	})
	d.awaitReady(adminURL)
	return s
}

func (d *deployment) awaitReady(adminURL string) {
	d.Helper()
	testserver.Await(d, "a replica to be ready", func() bool { return d.guest.Get(adminURL+"/readyz").Status == http.StatusOK })
}

// replica returns the replicas in turn.
func (d *deployment) replica(i int) *replica { return d.replicas[i%len(d.replicas)] }

// signIn returns the Cookie header line of a new session.
func (d *deployment) signIn(subject string) string {
	d.Helper()
	cookie, last := d.trySignIn(d.replicas[0].URL, subject)
	if cookie == "" {
		d.Fatalf("signing %s in: %d %.300s", subject, last.Status, last.Body)
	}
	return cookie
}

// trySignIn goes through the flow at the replica with the given URL. If a step
// fails, there is no cookie.
func (d *deployment) trySignIn(at, subject string) (cookie string, last testserver.Reply) {
	if last = d.guest.Get(at + "/auth/login"); last.Status != http.StatusFound {
		return "", last
	}
	state := cookiesSetBy(last)
	last = d.guest.Get(last.Header.Get("Location") + "&login_hint=" + url.QueryEscape(subject))
	if last = d.guest.Get(strings.Replace(last.Header.Get("Location"), d.URL, at, 1), state); last.Status/100 != 3 {
		return "", last
	}
	return cookiesSetBy(last), last
}

// cookiesSetBy returns the Cookie header line that sends back what r set.
func cookiesSetBy(r testserver.Reply) string {
	var pairs []string
	for _, c := range (&http.Response{Header: r.Header}).Cookies() {
		if c.MaxAge >= 0 {
			pairs = append(pairs, c.Name+"="+c.Value)
		}
	}
	return "Cookie: " + strings.Join(pairs, "; ")
}

// A connection is the private API's body for a grant, both ways.
type connection struct {
	AccessToken  string            `json:"access_token,omitempty"`
	RefreshToken string            `json:"refresh_token,omitempty"`
	ExpiresAt    int64             `json:"expires_at,omitempty"`
	Extra        map[string]string `json:"extra,omitempty"`
}

func (c connection) String() string {
	text, _ := json.Marshal(c) // it has only strings and a number
	return string(text)
}

// tokenURL is where the private API has the user's connection to the test provider.
func (r *replica) tokenURL(user string) string {
	return r.adminURL + "/v1/users/" + url.PathEscape(user) + "/tokens/oidc"
}
