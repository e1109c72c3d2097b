package e2e

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"html"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

// gitea is a real Gitea, which is both an OpenID provider and an API.
type gitea struct {
	*testserver.Server
	d        *deployment
	settings string // the file
	port     int
}

const giteaPassword = "a-long-password"

const giteaSettings = `
RUN_USER=%s
I_AM_BEING_UNSAFE_RUNNING_AS_ROOT=true
[server]
HTTP_ADDR=127.0.0.1
HTTP_PORT=%d
ROOT_URL=http://127.0.0.1:%[2]d/
DISABLE_SSH=true
OFFLINE_MODE=true
[database]
DB_TYPE=sqlite3
[security]
INSTALL_LOCK=true
[cron.update_checker]
ENABLED=false
[oauth2]
JWT_SIGNING_ALGORITHM=ES256
JWT_SIGNING_PRIVATE_KEY_FILE=%s
ACCESS_TOKEN_EXPIRATION_TIME=%d
REFRESH_TOKEN_EXPIRATION_TIME=0
`

// awkwardSigningKey returns the file of a key whose x starts with a zero, which Gitea leaves out of its key set.
func awkwardSigningKey(t *testing.T) string {
	for {
		key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
		must(t, err)
		if point, _ := key.PublicKey.Bytes(); point[1] == 0 {
			der, err := x509.MarshalPKCS8PrivateKey(key)
			must(t, err)
			return writeFile(t, "key.pem", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der})))
		}
	}
}

// startGitea returns a Gitea whose refresh tokens expire at once, until [gitea.letRefreshTokensLast].
func (d *deployment) startGitea(tokenSeconds int) *gitea {
	program, dir := testserver.Require(d, "gitea"), d.TempDir()
	me, err := user.Current()
	must(d, err)
	g := &gitea{d: d, settings: filepath.Join(dir, "app.ini"), port: testserver.FreePort(d)}
	must(d, os.WriteFile(g.settings, fmt.Appendf(nil, giteaSettings, me.Username, g.port, awkwardSigningKey(d.T), tokenSeconds), 0o600))
	env := []string{"GITEA_WORK_DIR=" + dir, "HOME=" + dir, "USER=" + me.Username}
	for _, command := range []string{
		"migrate",
		"admin user create --admin --username boss --email boss@example.com --must-change-password=false --password " + giteaPassword,
	} {
		cmd := exec.CommandContext(d.Context(), program, append([]string{"-c", g.settings}, strings.Fields(command)...)...)
		cmd.Env = append(os.Environ(), env...)
		if output, err := cmd.CombinedOutput(); err != nil {
			d.Fatalf("gitea %s: %v\n%s", command, err, output)
		}
	}
	g.Server = testserver.Run(d, fmt.Sprint("127.0.0.1:", g.port), env, "gitea", "-c", g.settings, "web")
	d.awaitStatus(http.StatusOK, g.URL+"/api/healthz")
	return g
}

func (g *gitea) letRefreshTokensLast() {
	g.Kill()
	text, err := os.ReadFile(g.settings)
	must(g.d, err)
	lasting := regexp.MustCompile(`(?m)^REFRESH_TOKEN_EXPIRATION_TIME.*$`).ReplaceAll(text, nil)
	must(g.d, os.WriteFile(g.settings, lasting, 0o600))
	g.Start()
	g.d.awaitStatus(http.StatusOK, g.URL+"/api/healthz")
}

// administer calls Gitea's API as its administrator.
func (g *gitea) administer(method, path, body string) testserver.Reply {
	basic := base64.StdEncoding.EncodeToString([]byte("boss:" + giteaPassword))
	return g.d.guest.Do(method, g.URL+"/api/v1"+path, body, "Content-Type: application/json", "Authorization: Basic "+basic)
}

func (g *gitea) addUser(name string) {
	body := fmt.Sprintf(`{"username": %q, "email": "%[1]s@example.com", "password": %q, "must_change_password": false}`, name, giteaPassword)
	g.administer(http.MethodPost, "/admin/users", body).Want(http.StatusCreated)
}

type giteaClient struct {
	ID     string `json:"client_id"`
	Secret string `json:"client_secret"`
}

func (g *gitea) addClient(name string) giteaClient {
	body := fmt.Sprintf(`{"name": %q, "confidential_client": true, "redirect_uris": [%q]}`, name, g.d.URL+"/auth/callback")
	return testserver.Decode[giteaClient](g.administer(http.MethodPost, "/user/applications/oauth2", body).Want(http.StatusCreated))
}

var hiddenField = regexp.MustCompile(`<input type="hidden" name="([^"]+)" value="([^"]*)"`)

// authorize opens an address that leads to Gitea, and fills in the forms that it shows. It returns the last page.
func (g *gitea) authorize(c *testserver.Client, name, address string) testserver.Reply {
	g.d.Helper()
	page := followRedirects(c, address, "")
	submit := func(action string, form url.Values) {
		for _, field := range hiddenField.FindAllStringSubmatch(page.Body, -1) {
			form.Set(field[1], html.UnescapeString(field[2]))
		}
		next := c.Post(g.URL+action, form.Encode()).Want(http.StatusSeeOther).Header.Get("Location")
		if strings.HasPrefix(next, "/") {
			next = g.URL + next
		}
		page = followRedirects(c, next, "")
	}
	if strings.Contains(page.Body, `name="user_name"`) {
		submit("/user/login", url.Values{"user_name": {name}, "password": {giteaPassword}})
	}
	if strings.Contains(page.Body, `name="granted"`) {
		submit("/login/oauth/grant", url.Values{"granted": {"true"}})
	}
	if !strings.HasPrefix(page.URL, g.d.URL) {
		g.d.Fatalf("%s ended at %s", address, page.URL)
	}
	return page.Want(http.StatusOK)
}

// use has users sign in through one client, and connect through another.
func (g *gitea) use(signIn, service giteaClient) {
	g.d.set("ISSUER", "", "CLIENT_ID", "", "CLIENT_SECRET", "", "ALLOW", "@example.com", "REFRESH_GRACE", "5s")
	g.d.configure(fmt.Sprintf(`
providers:
  work: {preset: gitea, url: %q, client_id: %q, client_secret: %q, sign_in: true}
  code: {preset: gitea, url: %[1]q, client_id: %[4]q, client_secret: %[5]q, scopes: ["read:user"]}
routes:
  - {path: /acme/, allow: ["group:acme:owners"]}
  - {path: /mcp, mcp: true, token: code}
mcp: {clients: [registered]}
`, g.URL, signIn.ID, signIn.Secret, service.ID, service.Secret))
}

// wantDoctor runs doctor, which must fail and say why, or pass if why is empty.
func (d *deployment) wantDoctor(why string) {
	d.Helper()
	cmd := exec.CommandContext(d.Context(), binary(d.T), "doctor", "--public-url", d.URL, "--listen", d.firstAddr, "--admin-listen", testserver.FreeAddr(d))
	cmd.Env = append(os.Environ(), d.env...)
	output, err := cmd.CombinedOutput()
	if (err != nil) != (why != "") || !strings.Contains(string(output), why) {
		d.Errorf("doctor: %v, want the failure %q:\n%s", err, why, output)
	}
}

func TestGitea(t *testing.T) {
	t.Parallel()
	d := newDeployment(t, time.Hour)
	g := d.startGitea(realTokenSeconds)
	signIn, service := g.addClient("sign-in"), g.addClient("service")
	g.addUser("ada")
	g.addUser("bob")
	g.administer(http.MethodPost, "/admin/users/ada/orgs", `{"username": "acme"}`).Want(http.StatusCreated)

	t.Log("doctor fails a wrong secret and a shared client, and passes the right settings")
	g.use(signIn, giteaClient{service.ID, "wrong"})
	d.wantDoctor("refuses our client")
	g.use(signIn, signIn)
	d.wantDoctor("shares its client")
	g.use(signIn, service)
	d.wantDoctor("")

	t.Log("a user signs in and connects")
	gateway, ada := d.start(1), testserver.NewClient(t)
	g.authorize(ada, "ada", d.URL+"/acme/")
	who := d.user(ada)
	if who.Email != "ada@example.com" || !slices.Contains(who.Groups, "acme") {
		t.Fatalf("the user is %+v", who)
	}
	listURL := gateway.adminURL + "/v1/users/" + url.PathEscape(who.User) + "/tokens"
	tokenURL := listURL + "/code"
	wantShown := func(onPage, inList string) {
		t.Helper()
		if page := g.authorize(ada, "ada", d.URL+"/auth/account"); !strings.Contains(page.Body, onPage) {
			t.Errorf("the account page does not say %q", onPage)
		}
		// Gitea does not say which scopes a token has, so we name none.
		if list := d.guest.Get(listURL, asAdmin).Want(http.StatusOK).Body; !strings.Contains(list, inList) || strings.Contains(list, "scopes") {
			t.Errorf("the list is %s, want %s and no scopes", list, inList)
		}
	}
	g.authorize(ada, "ada", d.URL+"/auth/connect/code")
	d.guest.Get(tokenURL, asAdmin).Want(http.StatusOK)

	t.Log("the consent page of an MCP client promises no limit")
	const redirect = "http://127.0.0.1/callback"
	metadata := testserver.Decode[jsonObject](d.guest.Get(d.URL + "/.well-known/oauth-authorization-server").Want(http.StatusOK))
	registration := jsonObject{"client_name": "Editor", "redirect_uris": []string{redirect}, "token_endpoint_auth_method": "none"}
	editor := testserver.Decode[giteaClient](sendJSON(t, d.guest, http.MethodPost, metadata["registration_endpoint"].(string), registration))
	consent := testserver.NewClient(t).Get(fmt.Sprint(metadata["authorization_endpoint"], "?", url.Values{
		"client_id": {editor.ID}, "redirect_uri": {redirect}, "response_type": {"code"}, "resource": {d.URL + "/mcp"},
		"code_challenge": {strings.Repeat("A", 43)}, "code_challenge_method": {"S256"},
	}.Encode()), testserver.PageLoad).Want(http.StatusOK)
	if strings.Contains(consent.Body, "read:user") || !strings.Contains(consent.Body, "anything that you can do there") {
		t.Errorf("the consent page is %s", consent.Body)
	}

	t.Log("a user who is disabled is out")
	g.letRefreshTokensLast()
	d.guest.Get(tokenURL, asAdmin) // so that Ada's refusals begin meanwhile
	bob := testserver.NewClient(t)
	g.authorize(bob, "bob", d.URL)
	g.administer(http.MethodPatch, "/admin/users/bob", `{"login_name": "bob", "source_id": 0, "prohibit_login": true}`).Want(http.StatusOK)
	// Each request that begins after one token's life and the grace period must be refused.
	limit := time.Now().Add((realTokenSeconds + 5) * time.Second)
	testserver.Await(t, "Bob to be out", func() bool {
		d.guest.Get(tokenURL, asAdmin)
		ada.Get(d.URL)
		late := time.Now().After(limit)
		isIn := bob.Get(d.URL).Status == http.StatusOK
		if late && isIn {
			t.Fatal("Bob is still in")
		}
		return late
	})

	t.Log("expired refresh tokens lead to one sign-in, and to one consent")
	if refusal := d.awaitStatus(http.StatusConflict, tokenURL, asAdmin); !strings.Contains(refusal.Body, "needs_consent") {
		t.Errorf("the refusal is %s", refusal.Body)
	}
	d.awaitStatus(http.StatusUnauthorized, d.URL, ada.Cookies(d.URL))
	g.authorize(ada, "ada", d.URL+"/acme/")
	wantShown("Needs your consent again", `"needs_consent"`)
	g.authorize(ada, "ada", d.URL+"/auth/connect/code")
	wantShown("Connected as", `"connected"`)

	t.Log("both are refreshed, and their tokens can read but not write")
	token := func() string {
		return testserver.Decode[connection](d.guest.Get(tokenURL, asAdmin).Want(http.StatusOK)).AccessToken
	}
	wantReadOnly := func(token string) {
		t.Helper()
		bearer := "Authorization: Bearer " + token
		d.guest.Get(g.URL+"/api/v1/user", bearer).Want(http.StatusOK)
		d.guest.Do(http.MethodDelete, g.URL+"/api/v1/orgs/acme", "", bearer).Want(http.StatusForbidden)
	}
	first := token()
	d.useUntilRefreshed(ada, 1)
	wantReadOnly(d.app.token())
	testserver.Await(t, "the connection's refresh", func() bool { return token() != first })
	wantReadOnly(token())
}
