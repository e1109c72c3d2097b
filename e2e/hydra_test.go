package e2e

import (
	"crypto/rand"
	"crypto/rsa"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os/exec"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/coatcheck/coatcheck/internal/testing/testserver"
)

// hydra is Ory Hydra. It has no pages and no users, so it sends the browser to ours.
type hydra struct {
	d           *deployment
	public      string
	admin       string
	groups      atomic.Pointer[[]string]
	knewTheUser atomic.Bool // at the last login page
}

const hydraSettings = `
dsn: %q
serve:
  public: {host: 127.0.0.1, port: %d}
  admin: {host: 127.0.0.1, port: %d}
urls:
  self: {issuer: %q}
  login: %[5]s/login
  consent: %[5]s/consent
  logout: %[5]s/logout
  post_logout_redirect: %[5]s/done
oauth2:
  token_hook: %[5]s/claims
  hashers: {pbkdf2: {iterations: 1}}
secrets: {system: [a-secret-that-is-only-for-this-test]}
ttl: {access_token: %[6]ds}
`

func (d *deployment) useHydra() realProvider {
	program := testserver.Require(d, "hydra")
	publicPort, adminPort := testserver.FreePort(d), testserver.FreePort(d)
	h := &hydra{d: d, public: fmt.Sprint("http://127.0.0.1:", publicPort), admin: fmt.Sprint("http://127.0.0.1:", adminPort)}
	pages := httptest.NewServer(h)
	d.Cleanup(pages.Close)

	settings := writeFile(d.T, "hydra.yml",
		fmt.Sprintf(hydraSettings, testserver.Postgres(d).URL, publicPort, adminPort, h.public, pages.URL, realTokenSeconds))
	if output, err := exec.CommandContext(d.Context(), program, "migrate", "sql", "up", "-e", "-y", "-c", settings).CombinedOutput(); err != nil {
		d.Fatalf("hydra migrate: %v\n%s", err, output)
	}
	testserver.Run(d, strings.TrimPrefix(h.admin, "http://"), nil, "hydra", "serve", "all", "--dev", "--sqa-opt-out", "-c", settings)
	d.awaitStatus(http.StatusOK, h.public+"/.well-known/jwks.json") // the first request makes the keys
	sendJSON(d.T, d.guest, http.MethodPost, h.admin+"/admin/clients", jsonObject{
		"client_id": "app", "client_secret": "secret", "scope": "openid email profile offline_access",
		"grant_types":               []string{"authorization_code", "refresh_token"},
		"redirect_uris":             []string{d.URL + "/auth/callback"},
		"post_logout_redirect_uris": []string{d.URL + "/auth/logout"},
		"backchannel_logout_uri":    d.URL + "/auth/backchannel-logout",
	}).Want(http.StatusCreated)
	d.set("ISSUER", h.public, "CLIENT_ID", "app", "CLIENT_SECRET", "secret")
	return h
}

// Hydra takes only its token endpoint for the audience of an assertion.
func TestHydraWithAClientKey(t *testing.T) {
	t.Parallel()
	d := newDeployment(t, time.Hour)
	h := d.useHydra().(*hydra)
	h.setGroups()
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	must(t, err)
	private := jose.JSONWebKey{Key: key, KeyID: "k", Use: "sig", Algorithm: "RS256"}
	client := testserver.Decode[jsonObject](d.guest.Get(h.admin + "/admin/clients/app").Want(http.StatusOK))
	client["token_endpoint_auth_method"], client["jwks"] = "private_key_jwt", jsonObject{"keys": []any{private.Public()}}
	sendJSON(t, d.guest, http.MethodPut, h.admin+"/admin/clients/app", client).Want(http.StatusOK)
	text, err := private.MarshalJSON()
	must(t, err)

	d.set("CLIENT_SECRET", "", "CLIENT_KEY", string(text), "CLIENT_KEY_AUDIENCE", "token_endpoint", "ALLOW", "@example.com")
	d.start(1)
	c := testserver.NewClient(t)
	h.signIn(c, d.URL).Want(http.StatusOK)
	d.useUntilRefreshed(c, 1)
}

// ServeHTTP agrees to all that Hydra asks, and gives it the user's claims for each token.
func (h *hydra) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	kind := strings.TrimPrefix(r.URL.Path, "/")
	request := h.admin + "/admin/oauth2/auth/requests/" + kind
	var answer jsonObject
	switch kind {
	case "login":
		var login struct{ Skip bool }
		_ = json.Unmarshal([]byte(h.d.guest.Get(request+"?"+r.URL.RawQuery).Body), &login) // accepting it will fail too
		h.knewTheUser.Store(login.Skip)
		answer = jsonObject{"subject": "ada", "remember": true}
	case "consent":
		var consent struct {
			Scopes []string `json:"requested_scope"`
		}
		_ = json.Unmarshal([]byte(h.d.guest.Get(request+"?"+r.URL.RawQuery).Body), &consent) // likewise
		answer = jsonObject{"grant_scope": consent.Scopes}
	case "logout":
	case "claims":
		// The answer replaces all of the claims, and a logout needs the sid among them.
		var hook struct {
			Session struct {
				IDToken struct {
					Claims struct{ Ext struct{ SID string } } `json:"id_token_claims"`
				} `json:"id_token"`
			}
		}
		_ = json.NewDecoder(r.Body).Decode(&hook) // with no sid, the logout will fail
		claims := jsonObject{"sid": hook.Session.IDToken.Claims.Ext.SID, "email": "ada@example.com", "email_verified": true, "groups": *h.groups.Load()}
		_ = json.NewEncoder(w).Encode(jsonObject{"session": jsonObject{"id_token": claims}})
		return
	default:
		return
	}
	reply := sendJSON(h.d.T, h.d.guest, http.MethodPut, request+"/accept?"+r.URL.RawQuery, answer)
	var next struct {
		URL string `json:"redirect_to"`
	}
	if json.Unmarshal([]byte(reply.Body), &next) != nil || next.URL == "" {
		http.Error(w, reply.Body, http.StatusBadGateway)
		return
	}
	http.Redirect(w, r, next.URL, http.StatusFound)
}

func (h *hydra) setGroups(groups ...string) { h.groups.Store(&groups) }

func (h *hydra) signIn(c *testserver.Client, address string) testserver.Reply {
	return followRedirects(c, address, "")
}

func (h *hydra) signOut(c *testserver.Client, address string) testserver.Reply {
	return followRedirects(c, address, "")
}

func (h *hydra) endSession(c *testserver.Client) {
	followRedirects(c, h.public+"/oauth2/sessions/logout", "").Want(http.StatusOK)
}

func (h *hydra) remembers(c *testserver.Client) bool {
	query := url.Values{
		"client_id": {"app"}, "redirect_uri": {h.d.URL + "/auth/callback"}, "response_type": {"code"}, "scope": {"openid"}, "state": {"only-looking"},
	}
	c.Get(c.Get(h.public + "/oauth2/auth?" + query.Encode()).Header.Get("Location")).Want(http.StatusFound)
	return h.knewTheUser.Load()
}

// followRedirects loads pages until one is no redirect, or leads to an address that has stopAt in it.
func followRedirects(c *testserver.Client, address, stopAt string) (page testserver.Reply) {
	for range 20 { // as browsers allow
		page = c.Get(address, testserver.PageLoad)
		here, _ := url.Parse(address) // it has just been fetched
		next, err := here.Parse(page.Header.Get("Location"))
		if err != nil || page.Status/100 != 3 || stopAt != "" && strings.Contains(next.Path, stopAt) {
			break
		}
		address = next.String()
	}
	return page
}
